"""Credible intervals, against the roots of their closed forms."""

import numpy as np
import pytest
import zerovar as zv
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, special, stats
from targets import autoregression, coverage, gains, two_modes


def shortest(law, prob=0.89):
    def excess(below):
        return law.pdf(law.ppf(below)) - law.pdf(law.ppf(below + prob))

    below = 0 if excess(1e-12) > 0 else optimize.brentq(excess, 1e-12, 1 - prob - 1e-12, xtol=1e-15)
    return law.ppf([below, below + prob])


def gamma_draws(seed, shape, draws=1000, rho=0.3):
    rate = stats.gamma.ppf(special.ndtr(autoregression(np.random.default_rng(seed), (4, draws, 1), rho)), shape)
    return np.log(rate), shape - rate, rate[..., 0]


def plain_of(result):
    return zv.Estimate(**vars(result) | {"mean": result.plain_mean, "mcse": result.plain_mcse})


def test_the_ends_gain_and_cover():
    results, truth = [zv.hdi(*gamma_draws(seed, 5), effort="low") for seed in range(30)], shortest(stats.gamma(5))
    assert gains(results, truth).min() > 100
    assert coverage(results, truth) >= 0.92
    assert coverage(list(map(plain_of, results)), truth) >= 0.9


@pytest.mark.parametrize("sign", [1, -1])
def test_an_end_with_few_draws_beyond_it_gains_from_the_shape_of_the_tail(sign):
    runs = [gamma_draws(seed, 2, rho=0) for seed in range(5)]
    results = [zv.hdi(x, s, 3 + sign * rate, effort="low") for x, s, rate in runs]
    truth = 3 + sign * shortest(stats.gamma(2))[::sign]
    assert gains(results, truth).min() > 20
    assert coverage(results, truth) >= 0.9


def test_an_end_at_a_bound_has_a_bar_that_reaches_it():
    results, (_, end) = [], shortest(stats.expon())
    for seed in range(20):
        x, s, rate = gamma_draws(seed, 1, draws=500)
        results.append(zv.hdi(x, s, np.stack([rate, 3 - rate], axis=-1), effort="low"))
    truth = [[0, 3 - end], [end, 3]]
    assert np.mean([result.mean[0, 0] == 0 for result in results]) >= 0.9
    assert coverage(results, truth) >= 0.92
    assert np.median([result.mcse[0, 0] for result in results]) < 0.005
    assert min(gains(results, truth)[1, 0], gains(results, truth)[0, 1]) > 20


def test_a_flat_density_leaves_the_place_open():
    x = special.logit(np.random.default_rng(0).random(4000))
    result = zv.hdi(x, 1 - 2 * special.expit(x), special.expit(x), prob=0.5, effort="low")
    assert np.diff(result.mean) == pytest.approx(0.5, abs=0.005)
    assert (result.mcse > 0.1).all()


def test_the_plain_interval_is_the_shortest_window():
    x, s, rate = gamma_draws(0, 3, draws=251)
    ordered, inside = np.sort(rate.ravel()), int(np.ceil(0.8 * rate.size))
    start = np.argmin(ordered[inside - 1 :] - ordered[: len(ordered) - inside + 1])
    with pytest.warns(zv.ScoreWarning) as warned:
        result = zv.hdi(x, -s, rate, prob=0.8)
    assert len(warned) == 1
    assert_array_equal([result.mean, result.plain_mean], [ordered[[start, start + inside - 1]]] * 2)


def test_weights_move_the_interval():
    x, s, rate = gamma_draws(0, 5)
    result = zv.hdi(zv.Chains(x, s, {"rate": rate}).reweight(x, np.ones_like(x)), effort="low")["rate"]
    assert (abs(result.mean - shortest(stats.gamma(6))) < 4 * result.mcse).all()
    assert (result.mcse < 0.03).all()


def test_several_modes_are_named():
    x, s, _ = two_modes(np.random.default_rng(0), 4000, share=0.4, distance=4.0)
    with pytest.warns(zv.ReliabilityWarning) as warned:
        zv.hdi(x, s, {"along": x.sum(axis=1), "across": x[:, 0] - x[:, 1]}, effort="low")
    (message,) = (str(own.message) for own in warned if "highest-density" in str(own.message))
    assert message.endswith("Affected: along.")


def test_discrete_and_constant_values_and_too_few_draws():
    x, s, rate = gamma_draws(0, 3)
    result = zv.hdi(x, s, {"fixed": 0 * rate + 2, "whole": np.floor(rate / 2)}, prob=0.9, effort="low")
    assert_array_equal(result.mean, [[2, 0], [2, 2]])
    assert_array_equal(result["fixed"].mcse, 0)
    with pytest.warns(zv.ReliabilityWarning, match="outside the highest-density interval"):
        zv.hdi(x, s, prob=0.9995, effort="low")


def test_the_summary_adds_arvizs_columns():
    x, s, rate = gamma_draws(0, 5)
    chains = zv.prepare(x, s, {"rate": rate})
    row = zv.summary(chains, ci_prob=0.9, probs=[0.05], effort="low").to_pandas().loc["rate"]
    assert list(row.index[:5]) == ["mean", "sd", "q5", "eti90_lb", "eti90_ub"]
    assert row["eti90_lb"] == pytest.approx(row["q5"])
    assert abs(row["eti90_ub"] - stats.gamma.ppf(0.95, 5)) < 4 * row["mcse_eti90_ub"] < 0.1
    table = zv.summary(chains, ci_kind="hdi", probs=[], effort="low")
    assert_allclose(table.to_pandas()[["hdi89_lb", "hdi89_ub"]].T, zv.hdi(chains, effort="low").mean)
    assert table.ci.to_xarray()["rate"].dims == ("summary", "ci_bound")
    assert all("hdi89_ub" in text for text in (repr(table), table.to_markdown()))


@pytest.mark.parametrize(
    ("function", "options"),
    [(zv.hdi, {"prob": 89}), (zv.hdi, {"prob": 1.0}), (zv.summary, {"ci_prob": 0}), (zv.summary, {"ci_kind": "hpd"})],
)
def test_bad_options(function, options):
    with pytest.raises(zv.InputError, match=f"`{next(iter(options))}`"):
        function(*gamma_draws(0, 3, draws=10), **options)
