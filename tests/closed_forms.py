"""Data for models that every sampler's tests fit, and their exact answers.

rate ~ Gamma(3, 2) for Poisson counts; chance ~ Beta(2, 3) for successes in 5 trials; shares ~ Dirichlet(2, 3, 5) for
choices; and Σ ~ InverseWishart(6, I) for Gaussian pairs with mean zero. In the hierarchy, tau ~ HalfNormal(1),
effect ~ N(0, tau²) and y ~ N(effect, 1).
"""

import numpy as np
from scipy import optimize, special, stats

COUNTS, SUCCESSES, CHOICES = np.array([2, 0, 3, 1]), np.array([4, 2, 5, 3]), np.array([0, 0, 2, 1])
PAIRS = np.array([[0.3, 0.1], [-0.8, -0.5], [0.2, 0.6], [0.5, 0.4]])
Y = np.array([0.9, -0.4, 0.2, -1.3, 0.6])


def log_evidences():
    """By Bayes's rule at one point: the likelihood times the prior, over the conjugate posterior."""
    shares, unit, alpha = np.array([0.2, 0.3, 0.5]), np.eye(2), np.array([2, 3, 5])
    return {
        "positive": stats.poisson.logpmf(COUNTS, 1).sum()
        + stats.gamma.logpdf(1, 3, scale=1 / 2)
        - stats.gamma.logpdf(1, 3 + COUNTS.sum(), scale=1 / (2 + len(COUNTS))),
        "bounded": stats.binom.logpmf(SUCCESSES, 5, 0.5).sum()
        + stats.beta.logpdf(0.5, 2, 3)
        - stats.beta.logpdf(0.5, 2 + SUCCESSES.sum(), 3 + (5 - SUCCESSES).sum()),
        "simplex": np.log(shares[CHOICES]).sum()
        + stats.dirichlet.logpdf(shares, alpha)
        - stats.dirichlet.logpdf(shares, alpha + np.bincount(CHOICES)),
        "covariance": stats.norm.logpdf(PAIRS).sum()
        + stats.invwishart.logpdf(unit, 6, unit)
        - stats.invwishart.logpdf(unit, 6 + len(PAIRS), unit + PAIRS.T @ PAIRS),
    }


def hierarchy():
    """By quadrature: log Z; and the mean, the sd and the 5%, 50% and 95% quantiles of tau and of the first effect."""
    step = 0.001
    tau = np.arange(step / 2, 8, step)
    logs = stats.halfnorm.logpdf(tau) + stats.norm.logpdf(Y[:, None], 0, np.hypot(1, tau)).sum(axis=0)
    weights = special.softmax(logs)
    probs, shrunk = [0.05, 0.5, 0.95], tau**2 / (1 + tau**2)

    def row(means, variances, quantiles):
        return [weights @ means, np.sqrt(weights @ (means**2 + variances) - (weights @ means) ** 2), *quantiles]

    def below(level):
        return weights @ stats.norm.cdf(level, shrunk * Y[0], np.sqrt(shrunk))

    levels = [optimize.brentq(lambda level, p=p: below(level) - p, -9, 9) for p in probs]
    of_tau = row(tau, 0, np.interp(probs, np.cumsum(weights) - weights / 2, tau))
    return special.logsumexp(logs) + np.log(step), np.array([of_tau, row(shrunk * Y[0], shrunk, levels)])
