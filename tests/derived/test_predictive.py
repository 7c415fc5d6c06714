"""Predictive summaries, against conjugate models' closed forms."""

import numpy as np
import pytest
import zerovar as zv
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats
from targets import autoregression, coverage, gains

SHAPE = 6


def gamma_posterior(seed, draws=150, rho=0.3):
    """Draws and scores of a log rate, the rate, and a standard Gaussian function of it."""
    normal = autoregression(np.random.default_rng(seed), (4, draws, 1), rho)
    rate = stats.gamma.ppf(special.ndtr(normal), SHAPE)
    return np.log(rate), SHAPE - rate, rate[..., 0], normal[..., 0]


X, S, RATE, NORMAL = gamma_posterior(0)


def truths(law, probs=(0.05, 0.5, 0.95)):
    return {"mean": law.mean(), "sd": law.std(), "quantiles": law.ppf(np.array(probs)[:, None])}


def assert_right(table, law):
    for part, truth in truths(law, table.probs).items():
        result = getattr(table, part)
        assert (abs(result.mean - truth) <= 4 * result.mcse + 1e-12).all(), table


@pytest.mark.filterwarnings("ignore:Some values have a tail so heavy")
def test_continuous_outcomes_gain_and_cover():
    tables = []
    for seed in range(30):
        x, s, rate, _ = gamma_posterior(seed)
        tables.append(zv.predictive(x, s, distributions={"wait": stats.expon(scale=1 / rate)}, effort="low"))
    for part, truth in truths(stats.lomax(SHAPE)).items():
        results = [getattr(table, part) for table in tables]
        assert coverage(results, truth) >= 0.92
        assert gains(results, truth).min() > 1000


def test_counts_are_whole_and_their_bars_hold_near_a_step():
    exposures, results = np.geomspace(0.1, 30, 25), []
    law = stats.nbinom(SHAPE, 1 / (1 + exposures))
    for seed in range(4):
        x, s, rate, _ = gamma_posterior(seed)
        table = zv.predictive(x, s, distributions={"y": stats.poisson(rate[..., None] * exposures)}, effort="low")
        assert_right(table, law)
        results.append(table.quantiles)
    found = np.array([[result.mean, result.plain_mean] for result in results])
    assert_array_equal(found, found.round())
    right, plainly_right = (found == truths(law)["quantiles"]).mean(axis=(0, 2, 3))
    assert right > 0.95 > plainly_right
    assert np.mean([result.mcse == 0 for result in results]) > 0.7


def test_the_points_of_a_curve_share_components_and_keep_their_cover():
    slopes, results = np.r_[np.linspace(0, 0.6, 69), 30], []
    truth = stats.norm.ppf([[0.05], [0.5], [0.95]], scale=np.hypot(1, slopes))
    for seed in range(12):
        x = np.random.default_rng(seed).normal(size=(4, 150, 1))
        results.append(zv.predictive(x, -x, distributions={"y": stats.norm(x * slopes)}, effort="low").quantiles)
    errors, bars = np.array([[abs(result.mean - truth), result.mcse] for result in results]).swapaxes(0, 1)
    assert (errors < 1.96 * bars).mean() >= 0.92
    assert (errors < 5 * bars).all()
    assert np.median([result.variance_reduction[:, 1:-1] for result in results]) > 1000


def test_the_plain_figures_are_those_of_the_mixture():
    law = stats.t(5, NORMAL, RATE**-0.5)
    table = zv.predictive(X, S, distributions={"y": law}, probs=[0.9, 0.2], effort="low")
    assert table.mean.plain_mean == pytest.approx(NORMAL.mean())
    assert table.sd.plain_mean == pytest.approx((law.var().mean() + NORMAL.var()) ** 0.5, rel=1e-3)
    assert_allclose([law.cdf(own).mean() for own in table.quantiles.plain_mean], table.probs, atol=1e-4)
    assert_allclose(table.r_hat, zv.summary(X, S, NORMAL, probs=[], effort="low").r_hat)


@pytest.mark.parametrize(
    ("given", "law"),
    [
        (stats.norm(0, RATE**-0.5), stats.t(2 * SHAPE, scale=SHAPE**-0.5)),
        (stats.norm(loc=1e6 + NORMAL, scale=1e-6), stats.norm(1e6, (1 + 1e-12) ** 0.5)),
        (stats.gamma(0.1, scale=1e-9 / RATE), stats.betaprime(0.1, SHAPE, scale=1e-9)),
        (stats.bernoulli(special.ndtr(NORMAL + 1)), stats.bernoulli(special.ndtr(0.5**0.5))),
        (stats.poisson(1e6 * RATE, -3), stats.nbinom(SHAPE, 1 / (1 + 1e6), -3)),
        (stats.norm(0 * RATE, 2), stats.norm(0, 2)),
    ],
    ids=["fixed mean", "no noise", "a pole", "binary", "large counts", "constant"],
)
@pytest.mark.filterwarnings("ignore::zerovar.ReliabilityWarning")
def test_awkward_likelihoods(given, law):
    assert_right(zv.predictive(X, S, distributions={"y": given}, effort="low"), law)


def test_a_likelihood_without_moments_keeps_its_quantiles():
    with pytest.warns(zv.ReliabilityWarning, match=r"no finite mean or variance.*Affected: y\[0\]\.$"):
        table = zv.predictive(X, S, distributions={"y": stats.t([1, 5], 0, RATE[..., None])}, probs=[0.75])
    assert_array_equal(np.isnan([table.mean.mean, table.sd.mean]), [[True, False]] * 2)
    rates = stats.gamma.ppf((np.arange(100_000) + 0.5) / 100_000, SHAPE)
    assert stats.cauchy.cdf(table.quantiles.mean[0, 0] / rates).mean() == pytest.approx(0.75, abs=1e-4)


def test_names_axes_and_blocks_within_the_memory():
    chains = zv.Chains(X, S, dims={"y": ["site", "day"]}, coords={"site": ["a", "b"]}, sampling_time=1.0)
    shifts = np.arange(24.0).reshape(2, 12)
    given = {"y": stats.norm(shifts, RATE**-0.5), "count": stats.poisson(mu=RATE)}
    table = zv.predictive(chains, distributions=given, probs=[0.9], memory="6 MB", effort="low")
    assert (table.names[12], table.names[-1]) == ("y[b,0]", "count")
    assert table.to_xarray()["y"].dims == ("summary", "site", "day")
    assert "cost:" in repr(table)
    assert "600 draws" in table.to_sentence()
    ends = table.quantiles["y"]
    assert (abs(ends.mean - shifts - stats.t.ppf(0.9, 2 * SHAPE) / SHAPE**0.5) < 4 * ends.mcse).all()
    with pytest.raises(zv.InputError, match="`memory`"):
        zv.predictive(chains, distributions=given, memory=1e4)


def test_weights_and_unequal_chains():
    x, rate = [X[0], X[1:].reshape(-1, 1)], RATE.ravel()
    chains = zv.Chains(x, [SHAPE - np.exp(own) for own in x]).reweight(x, [np.ones_like(own) for own in x])
    table = zv.predictive(chains, distributions={"y": stats.expon(0, 1 / rate)}, effort="low")
    assert_right(table, stats.lomax(SHAPE + 1))
    assert table.quantiles.variance_reduction.min() > 100


def test_wrong_scores_give_the_plain_figures_and_one_warning():
    with pytest.warns(zv.ScoreWarning) as warned:
        table = zv.predictive(X, -S, distributions={"y": stats.norm(NORMAL, RATE)})
    assert len(warned) == 1
    for result in table.mean, table.sd, table.quantiles:
        assert_array_equal([result.mean, result.mcse], [result.plain_mean, result.plain_mcse])


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        (stats.norm(RATE), "must be a dict"),
        ({"y": RATE}, "frozen SciPy"),
        ({"y": stats.norm}, "frozen SciPy"),
        ({"y": stats.norm(RATE.ravel())}, r"start with the axes \(4, 150\)"),
        ({"y": stats.norm(RATE[..., None] * [1, 2], [1, 2, 3])}, "broadcast together"),
        ({"y": stats.norm(0, NORMAL)}, "does not allow"),
        ({"y": stats.norm(np.where(NORMAL > 0, np.nan, 0))}, "does not allow"),
        ({"y": stats.poisson(RATE, 0.5)}, "not whole"),
    ],
)
def test_bad_distributions(given, cause):
    with pytest.raises(zv.InputError, match=cause):
        zv.predictive(X, S, distributions=given)


def test_a_parameter_that_could_be_by_draw_or_by_point_is_refused():
    with pytest.raises(zv.InputError, match="by draw or by point"):
        zv.predictive(X[0], S[0], distributions={"y": stats.norm(np.zeros((150, 150)), RATE[0])})
