"""Targets with known means, and plain NumPy versions of the formulas under test."""

import itertools

import numpy as np
from scipy import signal, special, stats

LOG_GAMMA_MEAN = special.digamma(2.0)
BANANA_MEANS = np.array([0, 1, np.exp(-0.5)])


def autoregression(rng, shape, rho):
    """Stationary AR(1) series with unit variance, along the second-to-last axis."""
    noise = rng.normal(size=shape)
    noise[..., 1:, :] *= np.sqrt(1 - rho**2)
    return signal.lfilter([1], [1, -rho], noise, axis=-2)


def log_gamma(seed, *shape, rho=0.0):
    """Draws and scores of independent log-Gamma(2) coordinates, autocorrelated if `rho` is given."""
    rng = np.random.default_rng(seed)
    x = np.log(stats.gamma.ppf(special.ndtr(autoregression(rng, shape, rho)), 2) if rho else rng.gamma(2, size=shape))
    return x, 2 - np.exp(x)


def correlated_gaussian(seed, n, d):
    """Draws, scores, mean and covariance."""
    rng = np.random.default_rng(seed)
    root, mean = np.eye(d) + 0.5 * rng.normal(size=(d, d)), rng.normal(size=d)
    z = rng.normal(size=(n, d))
    return mean + z @ root, -z @ np.linalg.inv(root).T, mean, root.T @ root


def banana(seed, n):
    """Draws of (a, a² + noise), their scores, and three integrands."""
    a, noise = np.random.default_rng(seed).normal(scale=[1, 0.5], size=(n, 2)).T
    x = np.c_[a, a * a + noise]
    return x, np.c_[8 * a * noise - a, -4 * noise], np.c_[x, np.cos(a)]


def two_modes(rng, n, *, d=2, share=0.3, distance=8.0):
    """Unit Gaussians at the origin and, with weight `share`, at `distance` along the diagonal."""
    offset = np.full(d, distance / np.sqrt(d))
    x = rng.normal(size=(n, d)) + np.outer(rng.random(n) < share, offset)
    far = special.expit(x @ offset - distance**2 / 2 + special.logit(share))
    return x, np.outer(far, offset) - x, share * offset


def monomial_controls(x, s, order):
    """A column of ones, then Δp + ∇p·s for every monomial p."""
    columns = [np.ones(len(x))]
    for powers in map(np.array, itertools.product(range(order + 1), repeat=x.shape[1])):
        if 0 < powers.sum() <= order:
            lowered = [[(x ** (powers - k * unit).clip(0)).prod(1) for k in (1, 2)] for unit in np.eye(len(powers))]
            terms = zip(powers, lowered, s.T, strict=True)
            columns.append(sum(p * (once * score + (p - 1) * twice) for p, (once, twice), score in terms))
    return np.column_stack(columns)


def semi_exact_weights(gram, basis):
    solved = np.linalg.solve(gram, basis)
    return np.linalg.solve(basis.T @ solved, solved.T)[0]


def coverage(results, truth):
    errors = np.array([result.mean for result in results]) - truth
    return (np.abs(errors) < 1.96 * np.array([result.mcse for result in results])).mean()


def gains(results, truth):
    """The plain average's mean squared error over the estimate's, for each integrand."""
    plain, reduced = np.array([[result.plain_mean, result.mean] for result in results]).swapaxes(0, 1) - truth
    return (plain**2).mean(0) / (reduced**2).mean(0)


_BOX_CENTRE = np.array([0.6, 0.85, 0.25])
_BOX_COVARIANCE = np.outer([0.15, 0.25, 0.15], [0.15, 0.25, 0.15]) * 0.5 ** abs(np.subtract.outer(range(3), range(3)))


def boxed(seed, n):
    """A correlated Gaussian that flat priors cut to the unit cube: logits, their scores, and the parameters."""
    p = np.random.default_rng(seed).multivariate_normal(_BOX_CENTRE, _BOX_COVARIANCE, 2 * n + 100)
    p = p[((p > 0) & (p < 1)).all(1)][:n]
    slopes = np.linalg.solve(_BOX_COVARIANCE, (_BOX_CENTRE - p).T).T
    return np.log(p / (1 - p)), slopes * p * (1 - p) + 1 - 2 * p, p


def boxed_means():
    """By Gauss-Legendre quadrature."""
    nodes, weights = np.polynomial.legendre.leggauss(60)
    p = np.stack(np.meshgrid(*[(nodes + 1) / 2] * 3, indexing="ij"), axis=-1).reshape(-1, 3)
    squares = (np.linalg.solve(_BOX_COVARIANCE, (p - _BOX_CENTRE).T).T * (p - _BOX_CENTRE)).sum(1)
    return np.average(p, axis=0, weights=np.einsum("i,j,k", weights, weights, weights).ravel() * np.exp(-squares / 2))
