"""Each family's gain over the plain average, and its intervals' coverage, over replicate runs.

usage: gradient_free.py [gibbs | random_walk | slow | langevin | independent | queue | lasso]...
`lasso` reads ../shared/chains/radon.nuts.npz, and needs scikit-learn.
"""

import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import zerovar as zv
from measuring import run_parts, timed
from scipy import special

ROOT = Path(__file__).resolve().parents[1]
sys.path.append(str(ROOT / "examples"))

RUNS, DRAWS = 100, 5000
OBJECTIVES = ("least_squares", "batch_means", "spectral", "reversible")
#: The target of the Metropolis samplers: independent log-Gamma coordinates, skewed but not far from Gaussian.
SHAPE = 5.0
MEAN, VARIANCE = special.digamma(SHAPE), float(special.polygamma(1, SHAPE))


def report(name, results, truth):
    mean, plain, mcse = np.array([np.ravel([r.mean, r.plain_mean, r.mcse]) for r in results]).T
    gain = np.mean((plain - truth) ** 2) / np.mean((mean - truth) ** 2)
    print(f"  {name:55} gain {gain:8.3g}  cover {np.mean(abs(mean - truth) < 1.96 * mcse):.2f}", flush=True)


def gibbs():
    print("random-scan Gibbs on a Gaussian with correlation 0.99; f = P(x₁ > 0.5), h = x")
    rng, covariance, x = np.random.default_rng(0), [[1, 0.99], [0.99, 1]], np.empty((4 * DRAWS, RUNS, 2))
    x[0] = rng.multivariate_normal([0, 0], covariance, RUNS)
    for t in range(1, len(x)):
        redrawn = 0.99 * x[t - 1, :, ::-1] + np.sqrt(1 - 0.99**2) * rng.normal(size=(RUNS, 1))
        x[t] = np.where(rng.integers(2, size=(RUNS, 1)) == [0, 1], redrawn, x[t - 1])
    runs = [(run[:, 0] > 0.5, run, zv.gaussian_gibbs_ph(run, [0, 0], covariance)) for run in x.swapaxes(0, 1)]
    for objective in OBJECTIVES:
        report(f"poisson, {objective}", [zv.poisson(*run, objective=objective) for run in runs], special.ndtr(-0.5))


def move(x, rng, centre, spread):
    """One Metropolis–Hastings move from each row, with proposals N(centre(x), spread²)."""
    y = centre(x) + spread * rng.normal(size=x.shape)
    backwards = ((y - centre(x)) ** 2 - (x - centre(y)) ** 2) / (2 * spread**2)
    log_ratio = (SHAPE * (y - x) - np.exp(y) + np.exp(x) + backwards).sum(1)
    accepted = np.log(rng.random(len(x))) < log_ratio
    return np.where(accepted[:, None], y, x), y, log_ratio, accepted


def sample(centre, spread, d=2):
    """For each run: draws, proposals, log ratios and decisions."""
    rng, history = np.random.default_rng(1), []
    x = np.log(rng.gamma(SHAPE, size=(RUNS, d)))
    for _ in range(DRAWS):
        following, *record = move(x, rng, centre, spread)
        history.append((x, *record))
        x = following
    return list(zip(*(np.swapaxes(column, 0, 1) for column in zip(*history, strict=True)), strict=True))


def proposal_controls(runs, kinds, **options):
    for kind in kinds:
        for objective in ("least_squares", "spectral"):
            method = partial(zv.metropolis, kind=kind, objective=objective, **options)
            report(f"metropolis, {kind}, {objective}", [method(x[:, 0], y[:, 0], *rest) for x, y, *rest in runs], MEAN)


def one_step_controls(runs, step, centre=None):
    def approximated(x, y, log_ratios):
        options = {"step": step, "covariance": VARIANCE * np.eye(2), "mean": x.mean(0)}
        return zv.gaussian_metropolis_ph(x, y, log_ratios, **options, proposal_means=centre and centre(x))

    for name, ph in (("metropolis_ph", zv.metropolis_ph), ("gaussian_metropolis_ph", approximated)):
        results = [zv.poisson(run[0][:, 0], run[0], ph(*run[:3]), objective="spectral") for run in runs]
        report(f"poisson, {name}, spectral", results, MEAN)


def random_walk():
    print("random-walk Metropolis, d = 2")
    spread = 1.7 * np.sqrt(VARIANCE)
    runs = sample(lambda x: x, spread)
    proposal_controls(runs, ["barker", "accept", "waste_recycling", ["barker", "accept", "waste_recycling"]])
    one_step_controls(runs, 1.7)
    options = {
        "cell": lambda x: np.digitize(x[:, 0], np.linspace(0, 2.4, 15)),
        "transition": lambda x, rng: move(x, rng, lambda x: x, spread)[0],
    }
    results = [zv.poisson(x[:, 0], *zv.partition_ph(x, x[:, 0], **options), objective="spectral") for x, *_ in runs]
    report("poisson, partition_ph, spectral", results, MEAN)
    report("zvcv, which needs gradients", [zv.zvcv(x, SHAPE - np.exp(x), x[:, 0]) for x, *_ in runs], MEAN)


def slow():
    print("random-walk Metropolis with steps that are far too short, d = 2")
    options = {"step": 0.3, "covariance": VARIANCE * np.eye(2)}
    runs = [
        (x[:, 0], x, zv.gaussian_metropolis_ph(x, y, log_ratios, mean=x.mean(0), **options))
        for x, y, log_ratios, _ in sample(lambda x: x, 0.3 * np.sqrt(VARIANCE))
    ]
    for objective in OBJECTIVES:
        results = [zv.poisson(*run, objective=objective) for run in runs]
        report(f"poisson, gaussian_metropolis_ph, {objective}", results, MEAN)


def langevin():
    print("MALA, d = 2")

    def centre(x):
        return x + 1.2**2 / 2 * VARIANCE * (SHAPE - np.exp(x))

    one_step_controls(sample(centre, 1.2 * np.sqrt(VARIANCE)), 1.2, centre)


def independent():
    print("independence sampler, d = 2")
    runs = sample(lambda x: np.full_like(x, 1.45), 0.6)
    proposal_controls(runs, ["independent", ["independent", "barker", "accept"]], proposal_means=1.45)


def queue():
    import two_servers

    print("a queue with two servers, and h from one with a single server")
    runs = zip(*two_servers.sample(np.random.default_rng(2), RUNS), strict=True)
    report("jump_process, least_squares", [two_servers.estimate(*run) for run in runs], two_servers.exact_mean())


def lasso():
    from sklearn.linear_model import LassoCV

    data = np.load(ROOT.parent / "shared/chains/radon.nuts.npz")
    x, s, f = data["x"][0], data["score"][0], data["f"][0][:, :3]
    (i, j), z, t = np.triu_indices(x.shape[1]), (x - x.mean(0)), s
    basis = np.c_[t, z[:, i] * t[:, j] + z[:, j] * t[:, i] + 2 * (i == j)]
    standardised = basis / basis.std(0)
    theirs, _ = timed(lambda: [LassoCV(cv=5, n_jobs=-1).fit(standardised, column) for column in f.T])
    ours, _ = timed(partial(zv.zvcv, x, s, f, penalty="lasso"))
    print(f"{basis.shape[1]} controls, 3 integrands: LassoCV {theirs:.1f} s, zerovar {ours:.1f} s")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run_parts(gibbs, random_walk, slow, langevin, independent, queue, lasso)
