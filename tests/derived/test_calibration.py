"""Error bars in every column, against exact truths."""

import warnings

import numpy as np
import pytest
import zerovar as zv
from numpy.testing import assert_allclose
from random_targets import draw_case, figures
from scipy import special, stats
from targets import coverage, gains


def gaussians(count, shape=1000):
    return [np.random.default_rng(seed).normal(size=shape) for seed in range(count)]


def test_every_column_covers_on_random_targets():
    found = [own for seed in range(66) for own in figures(draw_case(seed, most_draws=1200), effort="low")]
    silent = [own for own in found if not own.warned]
    misses = np.array([own.miss for own in silent])
    assert len(silent) > 0.75 * len(found)
    assert np.mean(misses < 1.96) > 0.94
    assert np.mean(misses > 5) < 0.005
    for column in {own.column for own in silent}:
        assert np.mean([own.miss < 1.96 for own in silent if own.column == column]) > 0.88, column
    for column, least in {"mean": 200, "sd": 50, "quantile": 50, "probability": 50, "density": 10}.items():
        assert np.median([own.gain for own in silent if own.column == column]) > least, column


@pytest.mark.filterwarnings("ignore:Too few effective draws lie beyond")
def test_the_bars_of_a_gaussian_hold_down_to_the_rounding():
    probs, points = [0.5, 0.95, 0.995], [0, 1, 3.5]
    for call, truth in [
        (lambda x: zv.quantile(x, -x, probs=probs), special.ndtri(probs)),
        (lambda x: zv.density(x, -x, at=points), stats.norm.pdf(points)),
        (lambda x: zv.probability(x, -x, above=3.5), stats.norm.sf(3.5)),
    ]:
        results = [call(x) for x in gaussians(30)]
        assert coverage(results, truth) >= 0.95
        assert np.median([result.mcse for result in results], axis=0).max() < 3e-5


@pytest.mark.filterwarnings("ignore:The check of `scores` is borderline")  # in one run, whose variances are far off
def test_a_regression_on_years_that_are_not_centred_gains_in_its_quantiles():
    root = np.linalg.qr(np.c_[np.ones(21), np.arange(2000, 2021)])[1]
    inverse = np.linalg.inv(root)
    results = [zv.quantile(z @ inverse.T, -z @ root, probs=[0.05, 0.95]) for z in gaussians(20, (1000, 2))]
    truth = np.outer(special.ndtri([0.05, 0.95]), np.linalg.norm(inverse, axis=1))
    assert gains(results, truth).min() > 1000
    assert coverage(results, truth) >= 0.9


def test_a_density_beside_a_bound():
    at, results = np.array([1e-4, 1e-3, 0.01, 0.1]), []
    for seed in range(15):
        x = np.log(abs(np.random.default_rng(seed).standard_cauchy(2000)))
        results.append(zv.density(x, -np.tanh(x), np.exp(x), at=at, effort="low"))
    assert coverage(results, 2 / np.pi / (1 + at**2)) >= 0.9


def test_the_sd_of_a_wide_log_normal_has_a_warning_and_a_wide_bar():
    with pytest.warns(zv.ReliabilityWarning, match="variance beyond the outermost draws") as caught:
        results = [zv.sd(x, -x, np.exp(2 * x), effort="low") for x in gaussians(10, 4000)]
    assert len(caught) >= 10
    assert coverage(results, np.sqrt(np.exp(8) - np.exp(4))) >= 0.9


def test_linear_scores_do_not_hide_a_bound_or_a_jump():
    rng = np.random.default_rng(0)
    mixing, z = np.array([[1, 0.5], [0.4, 1]]), rng.normal(size=(6000, 2))
    x, scores = z @ mixing, -z @ np.linalg.inv(mixing).T
    sd = np.linalg.norm(mixing[:, 0])
    for cause, kept in [
        ("a boundary", x[:, 0] < 2.5 * sd),
        ("a jump", (abs(x[:, 0]) > sd / 2) | (rng.random(6000) < 0.82)),
    ]:
        with pytest.warns(zv.ScoreWarning, match=cause):
            result = zv.estimate(x[kept], scores[kept])
        assert_allclose(result.mean, result.plain_mean)


def test_a_bound_is_found_where_a_polynomial_is_exact():
    rate = np.random.default_rng(1).gamma(5, size=4000)
    rate = rate[rate < stats.gamma.ppf(0.993, 5)]
    with pytest.warns(zv.ReliabilityWarning, match="above every draw of rate, as at a bound"):
        result = zv.estimate(np.log(rate), 5 - rate, {"rate": rate})
    assert abs(result.mean - 5 * stats.gamma.cdf(stats.gamma.ppf(0.993, 5), 6) / 0.993) < 2 * result.mcse


def test_exact_gaussian_draws_are_seldom_doubted():
    with warnings.catch_warnings(action="ignore"):
        results = [zv.estimate(x, -x) for x in gaussians(200, (500, 2))]
    assert sum(bool(result.diagnostics["warnings"]) for result in results) <= 3
    assert sum(result.mcse.max() > 1e-9 for result in results) <= 8


def test_an_exponential_of_one_of_nearly_as_many_coordinates_as_draws():
    results = [zv.estimate(x, -x, np.exp(x[:, 0] / 2), effort="low") for x in gaussians(40, (200, 180))]
    assert coverage(results, np.exp(1 / 8)) >= 0.9


def test_a_value_with_a_few_infinite_draws_keeps_the_quantiles_that_exist():
    (x,) = gaussians(1, 2000)
    with pytest.warns(zv.ReliabilityWarning, match="but for quantiles.*Affected: odds"):
        table = zv.summary(zv.Chains(x, -x, {"odds": np.where(x > 2, np.inf, np.exp(x))}), probs=[0.1, 0.9, 0.99])
    assert np.isnan([table.mean.mean, table.sd.mean, table.quantiles.mean[2]]).all()
    assert (
        abs(table.quantiles.mean[:2, 0] - np.exp(special.ndtri([0.1, 0.9]))) < 3 * table.quantiles.mcse[:2, 0]
    ).all()


def test_a_smooth_value_is_not_trusted_where_its_surrogate_levels_off():
    for x in gaussians(4, 1200):
        result = zv.probability(x, -x, np.sinh(0.4 * x), below=np.sinh(0.4 * special.ndtri(3e-4)), effort="low")
        assert abs(result.mean - 3e-4) < 3 * result.mcse
