"""The chapter's Bayesian variable selection: the inclusion probability of one of two nearly equal predictors.

usage: variable_selection.py [PLOT.png]
"""

import sys

import numpy as np
import zerovar as zv
from gaussian import compare

PREDICTORS, G = 5, 1000
#: Row m says which predictors model m has: the binary digits of m.
MODELS = (np.arange(2**PREDICTORS)[:, None] >> np.arange(PREDICTORS)) & 1


def simulate(rng, n=70):
    x = rng.normal(size=(n, PREDICTORS))
    x[:, 1] = 0.99 * x[:, 0] + np.sqrt(1 - 0.99**2) * x[:, 1]
    return x[:, 0] + rng.normal(size=n), x


def posterior(y, x):
    """Each model's probability, under Zellner's g-prior and a prior inclusion probability of 1/p."""
    logs = []
    for model in MODELS.astype(bool):
        explained = y @ x[:, model] @ np.linalg.lstsq(x[:, model], y)[0]
        per_predictor = -np.log(1 + G) / 2 - np.log(PREDICTORS - 1)
        logs.append(model.sum() * per_predictor - len(y) / 2 * np.log(y @ y - G / (1 + G) * explained))
    weights = np.exp(logs - np.max(logs))
    return weights / weights.sum()


def conditionals(probabilities):
    """For each model and predictor, the chance of including it, given the others."""
    index, bits = np.arange(len(MODELS))[:, None], 1 << np.arange(PREDICTORS)
    return probabilities[index | bits] / (probabilities[index | bits] + probabilities[index & ~bits])


def sample(rng, inclusion, runs=100, n=10_000):
    """The models that random-scan Gibbs samplers visit, as (runs, n)."""
    models = np.zeros((n, runs), dtype=int)
    for t in range(1, n):
        j = rng.integers(PREDICTORS, size=runs)
        models[t] = np.where(
            rng.random(runs) < inclusion[models[t - 1], j], models[t - 1] | 1 << j, models[t - 1] & ~(1 << j)
        )
    return models.T


def estimates(models, inclusion):
    h, chances = MODELS[models, :2], inclusion[models, :2]
    f, ph = h[:, 0], zv.gibbs_ph(h, chances, probabilities=1 / PREDICTORS)
    return {
        "plain": f.mean(),
        "Rao–Blackwell": chances[:, 0].mean(),
        "CV1": zv.poisson(f, h[:, 0], ph[:, 0], mcse=False).mean,
        "CV2": zv.poisson(f, h, ph, mcse=False).mean,
    }


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    probabilities = posterior(*simulate(rng))
    inclusion = conditionals(probabilities)
    runs = [estimates(models, inclusion) for models in sample(rng, inclusion)]
    compare(runs, probabilities @ MODELS[:, 0], sys.argv[1] if sys.argv[1:] else "variable_selection.png")
