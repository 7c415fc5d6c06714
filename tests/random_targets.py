"""Random posteriors, values and ways of sampling, for which every figure is known exactly.

A posterior is a map of independent standard Gaussians z, so its scores are exact and a stationary chain is an
autoregression. A value is a function of one Gaussian combination u of z, so its law is known.
"""

import warnings
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import zerovar as zv
from scipy import optimize, special, stats
from targets import autoregression

PROBS, FAR_PROBS = np.array([0.05, 0.3, 0.5, 0.95]), np.array([0.01, 0.985])
_GRID = np.linspace(-12, 12, 480_001)
_MASSES = stats.norm.pdf(_GRID) / stats.norm.pdf(_GRID).sum()


def _mixed(z, rng, least):
    """Each posterior gives draws, their scores, and the direction in z of some quantity of interest."""
    d = z.shape[1]
    turn = np.linalg.qr(rng.normal(size=(d, d)))[0]
    matrix = turn * np.geomspace(1, least, d) * 10 ** rng.uniform(-3, 3, (d, 1))
    return z @ matrix.T + rng.normal(size=d) * abs(matrix).sum(1), -z @ np.linalg.inv(matrix), matrix[rng.integers(d)]


def gaussian(z, rng):
    return _mixed(z, rng, 0.3)


def ridge(z, rng):
    return _mixed(z, rng, 10 ** rng.uniform(-6, -2))


def log_gammas(z, rng):
    """A chain of logarithms of Gamma variables, each added to a share of the one before."""
    shapes, pull = rng.uniform(1.5, 8, z.shape[1]), rng.uniform(0, 0.8)
    gammas = np.where(z < 0, stats.gamma.ppf(special.ndtr(z), shapes), stats.gamma.isf(special.ndtr(-z), shapes))
    links = np.eye(z.shape[1]) - pull * np.eye(z.shape[1], k=1)
    return np.log(gammas) @ np.linalg.inv(links), (shapes - gammas) @ links.T, np.eye(z.shape[1])[0]


def logistic(z, rng):
    x = special.log_ndtr(z) - special.log_ndtr(-z)
    return x, -np.tanh(x / 2), np.eye(z.shape[1])[rng.integers(z.shape[1])]


def hierarchy(z, rng):
    """A log scale and centred effects. The quantity is the scale, or an effect's standardised value."""
    rate = rng.uniform(0.2, 0.6)
    sd = np.exp(rate * z[:, :1])
    of_scale = -z[:, :1] + rate * (z[:, 1:] ** 2 - 1).sum(1, keepdims=True)
    return np.c_[z[:, :1], sd * z[:, 1:]], np.c_[of_scale, -z[:, 1:] / sd], np.eye(z.shape[1])[rng.integers(2)]


def banana(z, rng):
    """The quantity's level sets are curved in the draws."""
    bend = rng.uniform(0.1, 0.4)
    x, scores = z.copy(), -z
    x[:, 1] += bend * z[:, 0] ** 2
    scores[:, 0] += 2 * bend * z[:, 0] * z[:, 1]
    return x, scores, np.r_[rng.normal(size=2), np.zeros(z.shape[1] - 2)]


POSTERIORS = [gaussian, ridge, log_gammas, logistic, hierarchy, banana]


class Increasing:
    """The law of shape(u), for a shape that never falls."""

    def __init__(self, shape, has_density=True):
        self.shape, self.has_density = shape, has_density

    def quantile(self, prob):
        return self.shape(special.ndtri(prob))

    def level(self, value):
        low, high = -12.0, 12.0
        for _ in range(60):
            middle = (low + high) / 2
            low, high = (middle, high) if self.shape(middle) < value else (low, middle)
        return special.ndtr(low)

    def density(self, prob):
        u = special.ndtri(prob)
        return stats.norm.pdf(u) * 2e-6 / (self.shape(u + 1e-6) - self.shape(u - 1e-6))


class Squared:
    """The law of (u + shift)², which is not monotone."""

    has_density = True

    def __init__(self, shift):
        self.shape, law = (lambda u: (u + shift) ** 2), stats.ncx2(1, shift**2)
        self.quantile, self.level, self.density = law.ppf, law.cdf, lambda prob: law.pdf(law.ppf(prob))


def _draw_values(rng):
    at, size, rate = rng.uniform(-1.5, 1.5), rng.uniform(0.2, 0.8), rng.uniform(5, 30)
    step = 10 ** rng.uniform(-3.5, -1.3)
    return {
        "linear": Increasing(lambda u: 3 - at + u / size),
        "log-normal": Increasing(lambda u: np.exp(2 * size * u)),
        "bounded": Increasing(lambda u: 5 + 20 * special.expit(3 * size * u + at)),
        "power": Increasing(lambda u: (u - at) ** 3 + size * u / 4),
        "kinked": Increasing(lambda u: u + 3 * size * np.maximum(u - at, 0)),
        "rippled": Increasing(lambda u: u + size / rate * np.sin(rate * u + at)),
        "gapped": Increasing(lambda u: u + size * (u > at)),
        "flat": Increasing(lambda u: u - np.clip(u - at, 0, size / 2), has_density=False),
        "rounded": Increasing(lambda u: step * np.round(u / step), has_density=False),
        "squared": Squared(2 * at),
        "heavy": Increasing(lambda u: np.sinh(size * u + at / 3)),
    }


VALUES = list(_draw_values(np.random.default_rng(0)))
SAMPLINGS = ["four chains", "unequal chains", "weights", "float32", "few draws", "rejections", "one chain"]


@dataclass
class Case:
    labels: dict
    #: The draws and the scores, each as a list of chains.
    points: tuple
    values: list
    #: Two Gaussian values with this correlation.
    pair: list
    correlation: float
    #: The first of them has this mean once the density is tilted by exp(x₀/4), where that is known.
    tilted_mean: float | None
    law: Increasing | Squared
    options: dict


def draw_case(seed, most_draws=4000):
    rng = np.random.default_rng([seed, 20])
    posterior, value = POSTERIORS[seed % len(POSTERIORS)], VALUES[seed % len(VALUES)]
    sampling = SAMPLINGS[seed % len(SAMPLINGS)]
    d, total = rng.choice([2, 4, 8, 30]), 240 if sampling == "few draws" else rng.choice([1200, most_draws])
    shares = {"unequal chains": [0.1, 0.3, 0.6], "one chain": [1]}.get(sampling, [0.25] * 4)
    memory = rng.choice([-0.2, 0, 0.4, 0.7])
    chains = [autoregression(rng, (round(share * total), d), memory) for share in shares]
    if sampling == "rejections":
        chains = [z[np.cumsum(rng.random(len(z)) < 0.5) - 1] for z in chains]
    ends, z, options = np.cumsum([len(z) for z in chains])[:-1], np.concatenate(chains), {}
    if sampling == "weights":
        proposed, z = z[:, :2].copy(), np.c_[0.2 + 1.15 * z[:, :2], z[:, 2:]]
        options["log_weights"] = np.split((proposed**2 - z[:, :2] ** 2).sum(1) / 2, ends)
    x, scores, direction = posterior(z, rng)
    law, direction = _draw_values(rng)[value], direction / np.linalg.norm(direction)
    # Single precision cannot hold a ridge's draws, so its scores would be wrong for them.
    dtype = np.float32 if sampling == "float32" and posterior is not ridge else np.float64
    u, other = z @ direction, np.r_[0.6, 0.8, np.zeros(d - 2)]
    x, scores, f, pair = (np.split(a.astype(dtype), ends) for a in (x, scores, law.shape(u), np.c_[u, z @ other]))
    labels = {"posterior": posterior.__name__, "value": value, "sampling": sampling, "seed": seed}
    tilted_mean = direction[0] / 4 if posterior in (hierarchy, banana) and not options else None
    return Case(labels, (x, scores), f, pair, direction @ other, tilted_mean, law, options)


class Figure(NamedTuple):
    column: str
    #: In its own error bars.
    miss: float
    #: As it was reported.
    gain: float
    warned: bool


def _questions(case, rng):
    """Each column's name, the function that gives it with its options, and its truth."""
    law, on_grid = case.law, case.law.shape(_GRID)
    mean, probs = _MASSES @ on_grid, rng.uniform(0.03, 0.97, 3)
    sd = np.sqrt(_MASSES @ (on_grid - mean) ** 2)
    yield (
        (zv.summary, case.values, {"probs": PROBS}),
        {"mean": ("mean", mean), "sd": ("sd", sd), "quantile": ("quantiles", law.quantile(PROBS))},
    )
    yield (zv.quantile, case.values, {"probs": FAR_PROBS}), {"far quantile": (None, law.quantile(FAR_PROBS))}
    far = rng.choice([3e-4, 1 - 3e-4])
    for column, prob in ("probability", probs[0]), ("far probability", far):
        limit = float(law.quantile(prob)) + 1e-5 * sd * (not law.has_density)
        yield (zv.probability, case.values, {"below": limit}), {column: (None, law.level(limit))}
    for column, own in [("density", probs), ("far density", np.array([far]))] if law.has_density else []:
        yield (zv.density, case.values, {"at": law.quantile(own)}), {column: (None, law.density(own))}
    yield (zv.covariance, case.pair, {}), {"covariance": (None, case.correlation)}
    if case.labels["value"] in ("linear", "log-normal", "heavy"):
        yield (zv.hdi, case.values, {"prob": 0.8}), {"hdi": (None, _shortest(law, 0.8))}
    if case.tilted_mean is not None:
        yield (_tilted, [own[:, 0] for own in case.pair], {}), {"reweighted mean": (None, case.tilted_mean)}
    if case.labels["sampling"] == "four chains":
        ends = special.ndtri([0.05, 0.5, 0.95]) * np.hypot(1, 0.7)
        yield (_predicted, np.array(case.pair)[..., 0], {}), {"predictive quantile": ("quantiles", ends)}


def _shortest(law, mass):
    low = optimize.brentq(lambda low: law.density(low) - law.density(low + mass), 1e-12, 1 - mass - 1e-12)
    return law.quantile(np.array([low, low + mass]))


def _tilted(chains, values, **options):
    draws = list(chains.draws)
    slopes = [np.broadcast_to(np.eye(x.shape[1])[0] / 4, x.shape) for x in draws]
    return zv.estimate(chains.reweight([x[:, 0] / 4 for x in draws], slopes), values=values, **options)


def _predicted(chains, values, **options):
    return zv.predictive(chains, distributions={"y": stats.norm(values, 0.7)}, **options)


def figures(case, **options):
    """Every figure of one case. Each function is called alone, so that a warning excuses only its own figures."""
    chains = zv.prepare(*case.points)
    for (function, values, own), columns in _questions(case, np.random.default_rng(case.labels["seed"])):
        with warnings.catch_warnings(record=True, action="always") as caught:
            whole = function(chains, values=values, **own, **case.options, **options)
        for column, (part, truth) in columns.items():
            result = getattr(whole, part) if isinstance(part, str) else whole
            index = (0, 1) if column == "covariance" else ...
            found, mcse, plain = (np.ravel(np.asarray(a)[index]) for a in (result.mean, result.mcse, result.plain_mcse))
            # The truths come from a grid, and single precision moves the target itself.
            mcse = np.hypot(mcse, 1e-5 * plain + 1e-7 * abs(found) + 1e-300)
            for miss, gain in zip(abs(found - truth) / mcse, (plain / mcse) ** 2, strict=True):
                yield Figure(column, miss, gain, bool(caught))
