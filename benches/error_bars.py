"""The gain, cover and width of the default's error bars, on small targets whose means are known.

width  the median mcse over the real root mean squared error, as a geometric mean over the integrands
"""

import warnings

import numpy as np
import zerovar as zv
from scipy import linalg, special, stats

RUNS = 30


def log_gammas(z):
    shapes = np.resize([1.0, 3.0, 10.0], z.shape[1])
    x = np.log(stats.gamma.isf(stats.norm.sf(z), shapes))
    return (
        x,
        shapes - np.exp(x),
        np.c_[x[:, :2], np.exp(x[:, 2] / 2)],
        [*special.digamma([1, 3]), special.poch(10, 0.5)],
    )


def shares(z):
    """Logits of Beta variables, whose roots are the integrands."""
    a, b = np.resize([1.5, 8.0, 3.0], z.shape[1]), np.resize([4.0, 2.0, 20.0], z.shape[1])
    p = stats.beta.ppf(stats.norm.cdf(z), a, b)
    return special.logit(p), a - (a + b) * p, p[:, :3] ** 0.5, (special.poch(a, 0.5) / special.poch(a + b, 0.5))[:3]


def regression(z):
    """A Gaussian regression's log precision, and its coefficients."""
    precision = stats.gamma.isf(stats.norm.sf(z[:, :1]), 6.0) / 6
    beta = z[:, 1:] / precision**0.5
    slope = 6 + beta.shape[1] / 2 - 6 * precision - precision * (beta**2).sum(1, keepdims=True) / 2
    values = np.c_[precision**-0.5, beta[:, 0], beta[:, 1] ** 2]
    return (
        np.c_[np.log(precision), beta],
        np.c_[slope, -precision * beta],
        values,
        [6**0.5 / special.poch(5.5, 0.5), 0, 1.2],
    )


def curved(z):
    x, scores = z.copy(), -z
    x[:, 1] = 0.4 * z[:, 1] + np.exp(z[:, 0] / 2)
    scores[:, 1] /= 0.4
    scores[:, 0] -= scores[:, 1] * np.exp(z[:, 0] / 2) / 2
    return x, scores, np.c_[x[:, :2], special.expit(x[:, 0] + x[:, 2])], [0, np.exp(1 / 8), 0.5]


def heavy(z):
    x = stats.t.isf(stats.norm.sf(z), 5)
    return x, -6 * x / (5 + x * x), np.c_[x[:, 0], np.arctan(x[:, 1]), 1 / (1 + x[:, 2] ** 2 / 5)], [0, 0, 5 / 6]


def logistic(z):
    x = stats.logistic.isf(stats.norm.sf(z))
    return x, -np.tanh(x / 2), np.c_[x[:, 0], x[:, 1] ** 2, np.logaddexp(0, x[:, 2])], [0, np.pi**2 / 3, 1]


def bounded(rng, draws, dimension):
    """Logits of a correlated Gaussian that flat priors cut to the unit cube, and the means by quadrature."""
    centre, sd = np.resize([0.6, 0.85, 0.25], dimension), np.resize([0.15, 0.25, 0.15], dimension)
    law = stats.multivariate_normal(centre, np.outer(sd, sd) * linalg.toeplitz(0.5 ** np.arange(dimension)))
    nodes, weights = special.roots_sh_legendre(40)
    index = np.indices([40] * dimension).reshape(dimension, -1).T
    truth = np.average(nodes[index], axis=0, weights=weights[index].prod(1) * law.pdf(nodes[index]))
    runs = []
    for _ in range(RUNS):
        p = law.rvs(3 * draws, random_state=rng)
        p = p[((p > 0) & (p < 1)).all(1)][:draws]
        runs.append((special.logit(p), np.linalg.solve(law.cov, (centre - p).T).T * p * (1 - p) + 1 - 2 * p, p))
    return runs, truth


def gaussian_chain(rng, draws, dimension, correlation):
    z = rng.normal(size=(draws, dimension))
    for step in range(1, draws):
        z[step] = correlation * z[step - 1] + (1 - correlation**2) ** 0.5 * z[step]
    return z


def cases():
    for target in (log_gammas, shares, regression, curved, heavy, logistic):
        for draws, dimension, correlation in [(500, 3, 0.0), (1000, 4, 0.8), (700, 7, 0.3)]:
            rng = np.random.default_rng(draws)
            runs = [target(gaussian_chain(rng, draws, dimension, correlation)) for _ in range(RUNS)]
            yield f"{target.__name__} {draws} x {dimension}", [run[:3] for run in runs], runs[0][3]
    for draws, dimension in (1000, 4), (12_000, 3):
        yield f"bounded {draws} x {dimension}", *bounded(np.random.default_rng(draws), draws, dimension)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name, runs, truth in cases():
        results = [zv.estimate(*run) for run in runs]
        mean, mcse, plain = (np.array([getattr(r, field) for r in results]) for field in ("mean", "mcse", "plain_mean"))
        squared = ((mean - truth) ** 2).mean(0)
        gain, width = (
            stats.gmean(((plain - truth) ** 2).mean(0) / squared),
            stats.gmean(np.median(mcse, 0) / squared**0.5),
        )
        print(
            f"{name:22} gain {gain:8.3g}  cover {(abs(mean - truth) < 1.96 * mcse).mean():.2f}  width {width:.1f}",
            flush=True,
        )
