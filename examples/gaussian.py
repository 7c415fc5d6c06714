"""The running example of South and Sutton's chapter: E[x₁] = 0 for a correlated Gaussian, from 100 random-walk steps.

usage: gaussian.py [PLOT.png]
"""

import sys
import warnings

import matplotlib.pyplot as plt
import numpy as np
import zerovar as zv

COVARIANCE = np.array([[1, 0.99 * np.sqrt(10)], [0.99 * np.sqrt(10), 10]])
PRECISION = np.linalg.inv(COVARIANCE)


def sample(rng, n=100):
    """The draws, and the proposal, log ratio and decision of each move between them."""
    draws, moves = [np.array([0.5, 0.5])], []
    for step in rng.multivariate_normal([0, 0], COVARIANCE, size=n - 1):
        x, y = draws[-1], draws[-1] + step
        log_ratio = (x @ PRECISION @ x - y @ PRECISION @ y) / 2
        moves.append((y, log_ratio, np.log(rng.random()) < log_ratio))
        draws.append(y if moves[-1][2] else x)
    return np.array(draws), *map(np.array, zip(*moves, strict=True))


def estimates(rng):
    x, proposals, log_ratios, accepted = sample(rng)
    f, scores, moves = x[:, 0], -x @ PRECISION, (proposals[:, 0], log_ratios, accepted)
    textbook = {"kernel": zv.Gaussian(), "whiten": False}
    return {
        "plain": f.mean(),
        "Hammer–Tjelmeland": zv.metropolis(f, *moves, kind="accept").mean,
        "Delmas–Jourdain": zv.metropolis(f, *moves, kind="waste_recycling").mean,
        "CF": zv.cf(x, scores, f, **textbook).mean,
        "Gibbs h − Ph": zv.poisson(f, x, zv.gaussian_gibbs_ph(x, [0, 0], COVARIANCE)).mean,
        "ZV-CV": zv.zvcv(x, scores, f, order=1).mean,
        "SECF": zv.secf(x, scores, f, **textbook).mean,
    }


def compare(runs, truth, path):
    """Print how many times less squared error each method has than the first, and draw their box plots."""
    by_method = {name: np.array([run[name] for run in runs]) for name in runs[0]}
    errors = {name: np.mean((values - truth) ** 2) for name, values in by_method.items()}
    for name, error in errors.items():
        print(f"{name:20} mean squared error {error:8.2g}   gain {errors['plain'] / error:8.3g}")
    _, axes = plt.subplots(figsize=(1.4 * len(errors) + 1, 3.5), layout="constrained")
    axes.axhline(truth, color="grey", linewidth=0.8)
    axes.boxplot(list(by_method.values()), tick_labels=list(by_method))
    axes.set_ylabel(f"estimates from {len(runs)} runs")
    plt.savefig(path, dpi=110)


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)  # 100 draws are too few for the error bars, which are not used here
    rng = np.random.default_rng(0)
    compare([estimates(rng) for _ in range(100)], 0.0, sys.argv[1] if sys.argv[1:] else "gaussian.png")
