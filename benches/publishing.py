"""Cover, gain and time of `hdi`, `predictive` and `reweight`, against closed forms.

Run: python benches/publishing.py [gamma] [cover] [speed]
"""

import collections
import warnings

import numpy as np
import zerovar as zv
from measuring import processor_seconds, run_parts
from scipy import optimize, signal, special, stats

PROBS = np.array([0.05, 0.5, 0.95])


def shortest(law, prob):
    def excess(below):
        return law.pdf(law.ppf(below)) - law.pdf(law.ppf(below + prob))

    low, high = 1e-13, 1 - prob - 1e-13
    below = 0 if excess(low) >= 0 else 1 - prob if excess(high) <= 0 else optimize.brentq(excess, low, high, xtol=1e-15)
    return law.ppf([below, min(below + prob, 1)])


def uniforms(rng, draws, columns, rho):
    noise = rng.normal(size=(4, draws // 4, columns))
    noise[:, 1:] *= np.sqrt(1 - rho**2)
    return special.ndtr(signal.lfilter([1], [1, -rho], noise, axis=1))


def questions(shape, other, levels, prob, tilt):
    """Results and truths for a posterior of a Gamma rate, a Beta share and a Gaussian shift."""
    rate, share = stats.gamma.ppf(levels[..., 0], shape), stats.beta.ppf(levels[..., 1], shape, other)
    shift = special.ndtri(levels[..., 2])
    draws = np.stack([np.log(rate), special.logit(share), shift], axis=-1)
    scores = np.stack([shape - rate, shape - (shape + other) * share, -shift], axis=-1)
    chains = zv.prepare(draws, scores, {"rate": rate, "share": share, "factor": np.exp(shift / other)})
    laws = stats.gamma(shape), stats.beta(shape, other), stats.lognorm(1 / other)
    ends = zv.hdi(chains, prob=prob, effort="low")
    for name, law in zip(chains.values, laws, strict=True):
        yield f"hdi of the {name}", ends[name], shortest(law, prob)

    outcomes = {
        "wait": (stats.expon(scale=1 / rate), stats.lomax(shape)),
        "reading": (stats.norm(shift, other / 3), stats.norm(0, np.hypot(1, other / 3))),
        "count": (stats.poisson(other * rate), stats.nbinom(shape, 1 / (1 + other))),
    }
    new = zv.predictive(chains, distributions={name: given for name, (given, _) in outcomes.items()}, effort="low")
    for name, (_, law) in outcomes.items():
        yield f"predictive quantiles of a {name}", new.quantiles[name], law.ppf(PROBS)
        if name != "wait":  # whose moments may be infinite
            yield "predictive means", new.mean[name], law.mean()
            yield "predictive sds", new.sd[name], law.std()

    gradient = np.zeros_like(draws)
    gradient[..., 0] = tilt * (shape - 1 - rate)
    scaled = chains.select("rate").reweight(tilt * ((shape - 1) * np.log(rate) - rate), gradient)
    yield "reweighted mean", zv.estimate(scaled, effort="low"), (shape + tilt * (shape - 1)) / (1 + tilt)


def report(cases, typical):
    rows = collections.defaultdict(list)
    with warnings.catch_warnings(action="ignore"):
        for case in cases:
            for name, result, truth in questions(*case):
                rows[name].append(np.atleast_1d(result.mean - truth, result.mcse, result.plain_mean - truth))
    print(f"{'':34}cover  beyond 5 mcse  gain")
    for name, found in rows.items():
        errors, bars, plain = abs(np.array(found)).swapaxes(0, 1)
        with np.errstate(all="ignore"):
            gains = ", ".join(f"{gain:.3g}" for gain in typical(plain**2, axis=0) / typical(errors**2, axis=0))
        print(
            f"{name:34}{np.mean(errors <= 1.96 * bars):5.3f}  {np.mean(errors > 5 * bars):13.3f}  {gains}", flush=True
        )


def gamma(runs=20):
    """Ratios of mean squared errors, from 4,000 independent draws."""
    for shape in 1.5, 2, 5:
        print(f"shape {shape}")
        report(
            ((shape, 3, uniforms(np.random.default_rng(run), 4000, 3, 0), 0.89, 0.1) for run in range(runs)), np.mean
        )


def cover(runs=80):
    """Random shapes from 0.7 to 30, lengths, autocorrelations, probabilities and powers. Gains are of medians."""

    def case(rng):
        shape, other = np.exp(rng.uniform(np.log([0.7, 1.2]), np.log([30, 10])))
        levels = uniforms(rng, rng.choice([600, 1000, 2000]), 3, rng.uniform(0, 0.7))
        return shape, other, levels, rng.choice([0.5, 0.8, 0.89, 0.95]), rng.uniform(-0.15, 0.3)

    report((case(np.random.default_rng(run)) for run in range(runs)), np.median)


def speed():
    """A regression's curve at 500 points, from 4 × 1,000 draws."""
    rng = np.random.default_rng(0)
    precision, z = rng.gamma(20, size=(4, 1000, 1)), rng.normal(size=(4, 1000, 2))
    sigma = np.sqrt(20 / precision)
    beta = z * sigma / 5
    draws = np.concatenate([np.log(precision), beta], axis=-1)
    scores = np.concatenate([21 - precision - (z**2).sum(axis=-1, keepdims=True) / 2, -5 * z / sigma], axis=-1)
    mu = beta[..., :1] + beta[..., 1:] * np.linspace(-2, 2, 500)
    base = processor_seconds(lambda: zv.summary(draws, scores, mu))
    print(f"summary: {base:.1f} s", flush=True)
    for name, law in {"Gaussian": stats.norm(mu, sigma), "Poisson": stats.poisson(np.exp(1 + mu))}.items():
        seconds = processor_seconds(lambda law=law: zv.predictive(draws, scores, distributions={"y": law}))
        print(f"predictive, {name}: {seconds:.1f} s, {seconds / base:.1f} times as long", flush=True)


if __name__ == "__main__":
    run_parts(gamma, cover, speed)
