"""Whether more draws ever give a worse answer: `estimate` on ever longer parts of one chain.

usage: more_draws.py [MOST_DRAWS]

The integrands are three log-Gamma(2) coordinates, their squares, and the roots of their exponentials. Errors and bars
are root mean squares over those, in units of each one's sd.
"""

import sys
import time

import numpy as np
import zerovar as zv
from measuring import TRUTH, log_gamma
from scipy import special

DRAWS = [1000, 3000, 10_000, 30_000, 100_000, 300_000, 1_000_000, 3_000_000, 10_000_000]
TRUTHS = np.repeat([TRUTH, TRUTH**2 + special.polygamma(1, 2), special.gamma(2.5)], 3)

if __name__ == "__main__":
    most = int(float(sys.argv[1])) if sys.argv[1:] else DRAWS[-1]
    x, scores = log_gamma(most, 3)
    values = np.c_[x, x**2, np.exp(x / 2)]
    sds = values[:100_000].std(axis=0)
    for count in (count for count in DRAWS if count <= most):
        start = time.process_time()
        result = zv.estimate(x[:count], scores[:count], values[:count])
        error, bar = (np.sqrt(np.mean((own / sds) ** 2)) for own in (result.mean - TRUTHS, result.mcse))
        worst = max(abs(result.mean - TRUTHS) / result.mcse)
        seconds = time.process_time() - start
        print(f"{count:10,}: error {error:.1e}, mcse {bar:.1e}, worst miss {worst:.1f}, {seconds:.1f} s", flush=True)
