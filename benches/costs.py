"""What the default costs as the model grows, and what the other quantities cost and gain.

usage: costs.py [dimensions] [values] [moments] [densities]    the last needs ArviZ
"""

import time
import warnings

import numpy as np
import zerovar as zv
from measuring import log_gamma, run_parts, timed, timed_with_memory
from scipy import stats


def hierarchy(dimension):
    """4 × 1,000 exact draws of a mean, a log precision, and Gaussian effects about that mean."""
    rng, groups = np.random.default_rng(0), dimension - 2
    mean, precision = rng.normal(size=(4, 1000, 1)), rng.gamma(8, 1 / 8, (4, 1000, 1))
    offsets = rng.normal(size=(4, 1000, groups)) / np.sqrt(precision)
    of_mean = precision * offsets.sum(-1, keepdims=True) - mean
    of_precision = 8 + groups / 2 - precision * (8 + (offsets**2).sum(-1, keepdims=True) / 2)
    parts = [mean, np.log(precision), mean + offsets], [of_mean, of_precision, -precision * offsets]
    return [np.concatenate(part, axis=-1) for part in parts]


def dimensions():
    warnings.filterwarnings("ignore", ".*more columns than draws")
    for dimension in 2000, 20_000:
        draws, scores = hierarchy(dimension)
        seconds, megabytes, result = timed_with_memory(lambda x=draws, s=scores: zv.estimate(x, s))
        reductions = f"{result.variance_reduction[1]:.3g} for the scale, {np.median(result.variance_reduction):.3g}"
        print(f"d = {dimension:6,}: {seconds:5.1f} s, {megabytes:4.0f} MB; reduction {reductions} in the median")


def values():
    """Points on a curve, within a budget; and one more of them from prepared chains."""
    x, scores = log_gamma(4, 1000, 10)
    for count in 500, 5000, 50_000:
        curve = x @ np.random.default_rng(0).normal(0, 0.1, (10, count))
        np.tanh(curve, out=curve)
        start = time.process_time()
        _, megabytes, table = timed_with_memory(lambda f=curve: zv.summary(x, scores, f, memory="1GB"))
        cost = f"{time.process_time() - start:5.1f} processor seconds, {megabytes:4.0f} MB"
        reduction = np.median(table.mean.variance_reduction)
        print(f"{count:6,} values: {cost}; reduction {reduction:.3g} in the median", flush=True)
    chains = zv.prepare(x, scores)
    first, second = (timed(lambda k=k: zv.summary(chains, values=curve[..., k]))[0] for k in range(2))
    print(f"prepared chains: {first:.2f} s for the first value, {second:.3f} s for the second")


def moments():
    targets = {"1,000 × 10": log_gamma(1000, 10), "4,000 × 10": log_gamma(4000, 10), "hierarchy": hierarchy(200)}
    for name, target in targets.items():
        base, *others = (timed(lambda f=f, t=target: f(*t), repeats=5)[0] for f in (zv.estimate, zv.sd, zv.summary))
        print(f"{name}: estimate {base:.2f} s; sd {others[0] / base:.2f} times that, summary {others[1] / base:.2f}")


def densities():
    """The mean integrated squared error over that of ArviZ's kernel estimate, in 20 runs of 1,000 draws."""
    import arviz

    laws = {"rate": stats.gamma(5), "share": stats.beta(5, 8), "total": stats.gamma(19), "noisy": stats.gamma(7)}
    errors = np.zeros((len(laws), 2))
    for rng in map(np.random.default_rng, range(20)):
        g = rng.gamma([5.0, 8.0, 6.0], size=(1000, 3))
        values = [g[:, 0], g[:, 0] / g[:, :2].sum(1), g.sum(1), g[:, 0] + rng.gamma(2, size=1000)]
        result = zv.density(np.log(g), [5, 8, 6] - g, np.transpose(values))
        for k, law in enumerate(laws.values()):
            curves = (result.diagnostics["at"][:, k], result.mean[:, k]), arviz.kde(values[k])[:2]
            grid = np.linspace(values[k].min(), values[k].max(), 1000)
            errors[k] += [((np.interp(grid, *curve) - law.pdf(grid)) ** 2).mean() for curve in curves]
    print({name: f"{own / kernel:.2g}" for name, (own, kernel) in zip(laws, errors, strict=True)})


if __name__ == "__main__":
    run_parts(dimensions, values, moments, densities)
