"""The further Stein estimators against those before them, over replicate runs. Name parts to run only those."""

import math
from functools import partial
from pathlib import Path

import numpy as np
import zerovar as zv
from measuring import TRUTH, compare, log_gamma, run_parts, timed_with_memory
from scipy import special

CHAINS = Path(__file__).resolve().parents[2] / "shared/chains"
#: Of x and of x², for a log-Gamma(2) coordinate.
MOMENTS = np.array([TRUTH, TRUTH**2 + special.polygamma(1, 2.0)])


def minibatch():
    """A quadratic form with every cross term, in 200 log-Gamma(50) coordinates: 20,300 controls."""
    dimension, shape = 200, 50.0
    form = np.random.default_rng(0).normal(size=(dimension, dimension))

    def problem(seed):
        x = np.log(np.random.default_rng(seed).gamma(shape, size=(60_000, dimension)))
        centred = x - special.digamma(shape)
        return x, shape - np.exp(x), ((centred @ form) * centred).sum(1)

    stepwise = partial(zv.zvcv, solver="minibatch")
    seconds, megabytes, result = timed_with_memory(partial(stepwise, *problem(0)))
    print(f"{result.diagnostics['epochs']} epochs in {seconds:.0f} s, {megabytes:.0f} MB")
    methods = {"estimate": zv.estimate, "zvcv, minibatch": stepwise}
    compare("d = 200", [problem(seed) for seed in range(1, 7)], methods, np.trace(form) * special.polygamma(1, shape))


def minibatch_kernels():
    methods = {
        "secf, 1,000 columns, low-rank": partial(zv.secf, order=2, solver="low_rank"),
        "secf, 4,000 columns, minibatch": partial(zv.secf, order=2, solver="minibatch", rank=4000),
    }
    problems = [(x, s, x[:, 0]) for x, s in (log_gamma(10_000, 10, seed=seed) for seed in range(8))]
    compare("10,000 draws, d = 10", problems, methods, TRUTH)


def banana(seed, count=5000):
    a, e = np.random.default_rng(seed).normal(scale=[1, 0.5], size=(count, 2)).T
    x = np.c_[a, a * a + e]
    return x, np.c_[8 * a * e - a, -4 * e], np.c_[x, np.cos(a)]


def neural():
    methods = {"estimate": zv.estimate, "neural": zv.neural}
    compare("banana, 5,000 draws", [banana(seed) for seed in range(30)], methods, [0, 1, math.exp(-0.5)])
    waves = [(x, -x, np.cos(x.sum(1) / 3)) for x in np.random.default_rng(0).normal(size=(12, 5000, 36))]
    compare("a wave along the diagonal of a Gaussian, 5,000 draws, d = 36", waves, methods, math.exp(-2))


def neural_posteriors():
    for name, runs in ("eight_schools.nuts", 20), ("radon.nuts", 6):
        saved = np.load(CHAINS / f"{name}.npz")
        problems = list(zip(saved["x"], saved["score"], saved["f"], strict=True))[:runs]
        compare(name, problems, {"estimate": zv.estimate, "neural": zv.neural}, saved["truth"])


def vector():
    """The mean of exp(∫₀¹ sin(x₀ + x₁t) dt) under a Gaussian, by Euler's rule with 2 steps and with 200."""

    def model(x, steps):
        return np.exp(np.sin(x[..., :1] + x[..., 1:] * np.arange(steps) / steps).mean(-1))

    def problem(seed):
        cheap, dear = np.split(np.random.default_rng(seed).normal(size=(225, 2)), [200])
        return [cheap, dear], [-cheap, -dear], [model(cheap, 2), model(dear, 200)]

    def alone(method):
        return lambda *arguments: method(*(tasks[1] for tasks in arguments))

    nodes, weights = special.roots_hermitenorm(80)
    truth = weights @ model(np.stack(np.meshgrid(nodes, nodes), -1), 200) @ weights / (2 * np.pi)
    methods = {
        "cf": alone(zv.cf),
        "estimate": alone(zv.estimate),
        "vector_cf, correlation 0.99": lambda *own: zv.vector_cf(*own, task_covariance=[[1, 0.99], [0.99, 1]])["f[1]"],
        "vector_cf, learned": lambda *own: zv.vector_cf(*own)["f[1]"],
    }
    compare("25 expensive draws, 200 cheap ones", [problem(seed) for seed in range(100)], methods, truth)


def log_density():
    import emcee

    def density(x):
        """Log-Gamma(2) coordinates, mixed so that they are correlated."""
        z = np.diff(x, prepend=0)
        return (2 * z - np.exp(z)).sum(-1)

    def problem(seed, dimension):
        sampler = emcee.EnsembleSampler(32, dimension, density, vectorize=True)
        sampler.random_state = np.random.RandomState(seed).get_state()
        sampler.run_mcmc(log_gamma(32, dimension, seed=seed)[0].cumsum(1), 500)
        return sampler.get_chain().swapaxes(0, 1), sampler.get_log_prob().T

    def with_gradients(x, _):
        slopes = 2 - np.exp(np.diff(x, prepend=0))
        return zv.estimate(x, -np.diff(slopes, append=0), effort="low")

    def gaussian(x):
        scores = -np.linalg.solve(np.cov(x.T), (x - x.mean(0)).T).T
        return (scores * (x - x.mean(0))).sum(1) / 2, scores

    methods = {
        "zvcv": lambda *own: zv.zvcv(zv.from_log_density(*own)),
        "cf, 300 columns": lambda *own: zv.cf(zv.from_log_density(*own), rank=300),
        "estimate": lambda *own: zv.estimate(zv.from_log_density(*own), effort="low"),
        "estimate, Gaussian surrogate": lambda *own: zv.estimate(
            zv.from_log_density(*own, surrogate=gaussian), effort="low"
        ),
        "estimate, true gradients": with_gradients,
    }
    for dimension in 3, 8:
        problems = [problem(seed, dimension) for seed in range(20)]
        compare(
            f"emcee, 32 walkers of 500 steps, d = {dimension}", problems, methods, TRUTH * np.arange(1, dimension + 1)
        )


def noisy():
    rng = np.random.default_rng(0)

    def exact(noise):
        x = np.log(rng.gamma(2, size=(500, 2)))
        return x, 2 - np.exp(x) + rng.normal(scale=noise, size=x.shape), np.c_[x[:, 0], x[:, 0] ** 2]

    def langevin(noise, step, runs=60):
        x, draws, scores = np.log(rng.gamma(2, size=(runs, 2))), [], []
        for _ in range(5300):
            draws.append(x)
            scores.append(2 - np.exp(x) + rng.normal(scale=noise, size=x.shape))
            x = x + step / 2 * scores[-1] + rng.normal(scale=math.sqrt(step), size=x.shape)
        chains = zip(np.swapaxes(draws[300:], 0, 1), np.swapaxes(scores[300:], 0, 1), strict=True)
        return [(x, s, np.c_[x[:, 0], x[:, 0] ** 2]) for x, s in chains]

    default = partial(zv.estimate, effort="low")
    both = {"estimate": default, "estimate, noisy_scores": partial(default, noisy_scores=True)}
    kernels = {"cf": zv.cf, "cf, noisy_scores": partial(zv.cf, noisy_scores=True)}
    for noise in 0.1, 1.0:
        problems = [exact(noise) for _ in range(100)]
        compare(f"500 exact draws, noise {noise}", problems, {"zvcv": zv.zvcv} | kernels | both, MOMENTS)
    polynomials = {"zvcv": zv.zvcv, "zvcv, spectral": partial(zv.zvcv, objective="spectral")}
    for noise, step in (1, 0.02), (4, 0.02), (4, 0.1):
        compare(f"5,000 steps of SGLD, noise {noise}, step {step}", langevin(noise, step), polynomials | both, MOMENTS)


def evidence():
    """A Poisson rate with a Gamma(2, 1) prior, on the log scale, after 30 events in 10 units of time."""
    ladder = np.linspace(0, 1, 10) ** 3
    truth = special.gammaln(32) - 32 * np.log(11)

    def problem(seed):
        t = ladder[:, None]
        x = np.log(np.random.default_rng(seed).gamma(2 + 30 * t, 1 / (1 + 10 * t), size=(len(ladder), 200)))
        return x, 30 * x - 10 * np.exp(x), 30 - 10 * np.exp(x), 2 - np.exp(x), ladder

    problems = [problem(seed) for seed in range(50)]
    for rule in "trapezoid", "corrected", "ratios":
        methods = {method: partial(zv.log_evidence, rule=rule, method=method) for method in ("zvcv", "auto")}
        compare(rule, problems, methods, truth)
        results = [methods["auto"](*own) for own in problems[:10]]
        biases = [(own.mean - truth, own.diagnostics["quadrature_bias"]) for own in results]
        print("  with auto, the mean error is {:.2g} and the estimated bias {:.2g}".format(*np.mean(biases, axis=0)))


if __name__ == "__main__":
    run_parts(minibatch, minibatch_kernels, neural, neural_posteriors, vector, log_density, noisy, evidence)
