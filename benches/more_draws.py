"""Whether more draws ever give a worse answer: `estimate` on ever longer parts of some chains.

usage: more_draws.py [MOST_DRAWS [CHAINS]]

The integrands are three log-Gamma(2) coordinates, their squares, and the roots of their exponentials. Errors and bars
are root mean squares over those and over the chains, in units of each integrand's sd.
"""

import sys
import time

import numpy as np
import zerovar as zv
from measuring import TRUTH, log_gamma
from scipy import special

DRAWS = [1000, 3000, 10_000, 30_000, 100_000, 300_000, 1_000_000, 3_000_000, 10_000_000]
TRUTHS = np.repeat([TRUTH, TRUTH**2 + special.polygamma(1, 2), special.gamma(2.5)], 3)


def integrands(x):
    return np.c_[x, x**2, np.exp(x / 2)]


def error_and_bar(count, seed):
    x, scores = log_gamma(count, 3, seed=seed)
    result = zv.estimate(x, scores, integrands(x))
    return result.mean - TRUTHS, result.mcse


if __name__ == "__main__":
    most, chains = (int(float(own)) for own in sys.argv[1:] + ["1e7", "4"][len(sys.argv) - 1 :])
    sds = integrands(log_gamma(100_000, 3)[0]).std(axis=0)
    for count in (count for count in DRAWS if count <= most):
        start = time.process_time()
        errors, bars = np.swapaxes([error_and_bar(count, seed) for seed in range(chains)], 0, 1) / sds
        error, bar = (np.sqrt(np.mean(own**2)) for own in (errors, bars))
        worst, seconds = np.max(abs(errors) / bars), (time.process_time() - start) / chains
        print(f"{count:10,}: error {error:.1e}, mcse {bar:.1e}, worst miss {worst:.1f}, {seconds:.1f} s", flush=True)
