"""Chains moved to another target, against closed forms."""

import pickle

import numpy as np
import pytest
import zerovar as zv
from numpy.testing import assert_allclose
from scipy import stats
from targets import correlated_gaussian, coverage, gains, log_gamma
from zerovar._input.ratios import pareto_k


def gamma_chains(seed, draws=250):
    x, s = log_gamma(seed, 4, draws, 1, rho=0.5)
    return zv.Chains(x, s, {"rate": np.exp(x[..., 0])}, parameter_names=["log_rate"])


def tilted(chains, shape, rate):
    """Adds to the Gamma's shape and rate."""
    x = np.asarray(chains.draws)
    return chains.reweight((shape * x - rate * np.exp(x))[..., 0], shape - rate * np.exp(x))


def test_a_small_shift_is_measured_far_below_the_plain_error():
    results = [zv.estimate(tilted(gamma_chains(seed), 0.1, 0.02), effort="low") for seed in range(40)]
    assert gains(results, 2.1 / 1.02) > 1000
    assert coverage(results, 2.1 / 1.02) >= 0.92


def test_the_weights_reach_every_quantity_and_outlast_derive_select_and_a_pickle():
    chains = tilted(tilted(gamma_chains(0, 1000), 0.5, 0), 0.5, 0.5)
    chains = pickle.loads(pickle.dumps(chains.derive(double=lambda v: 2 * v["rate"]).select("double")))
    law, table = stats.gamma(3, scale=2 / 1.5), zv.summary(chains, effort="low")
    for result, truth in [
        (table.mean, law.mean()),
        (table.sd, law.std()),
        (table.quantiles, law.ppf([[0.05], [0.5], [0.95]])),
        (zv.probability(chains, above=4, effort="low"), law.sf(4)),
        (zv.sd(chains, method="zvcv"), law.std()),
    ]:
        assert (abs(result.mean - truth) < 4 * result.mcse + 1e-9).all()
        assert (result.mcse < 0.1).all()


def test_unequal_chains_and_one_axis():
    x, s = (array[:, 0] for array in log_gamma(0, 500, 1))
    split = [[array[:200], array[200:]] for array in (x, s, 0.1 * x, np.full(500, 0.1))]
    whole = zv.Chains(x, s).reweight(0.1 * x, np.full(500, 0.1))
    expected = zv.zvcv(x, s + 0.1, log_weights=0.1 * x).mean
    assert_allclose([zv.zvcv(whole).mean, zv.zvcv(zv.Chains(*split[:2]).reweight(*split[2:])).mean], expected)


def test_methods_without_weights_refuse_them():
    chains = tilted(gamma_chains(0), 0.1, 0)
    for call in zv.cf, zv.secf, zv.plot_running, zv.Accumulator().push:
        with pytest.raises(zv.InputError, match="weights"):
            call(chains)
    with pytest.raises(zv.InputError, match="has its own"):
        zv.estimate(chains, log_weights=chains.log_weights)


def prior_of_a_hierarchy(x):
    """The log density of effects about zero whose log scale is the first coordinate, and its gradient."""
    squares = (x[:, 1:] ** 2).sum(axis=1) * np.exp(-2 * x[:, 0])
    count = x.shape[1] - 1
    return -squares / 2 - count * x[:, 0], np.c_[squares - count, -x[:, 1:] * np.exp(-2 * x[:, :1])]


@pytest.mark.filterwarnings("ignore:The weights from `log_ratios` have Pareto k")
@pytest.mark.parametrize("dimension", [2, 30, 400])
@pytest.mark.parametrize("size", [1e-8, 1e-3])
def test_a_wrong_gradient_is_refused_however_small_the_change(dimension, size):
    scales = np.r_[0.2, np.ones(dimension - 1)]
    x = np.random.default_rng(0).normal(scale=scales, size=(2000, dimension))
    chains = zv.Chains(x, -x / scales**2)
    ratios, gradient = (size * part for part in prior_of_a_hierarchy(x))
    chains.reweight(ratios.astype(np.float32), gradient.astype(np.float32))
    for wrong in -gradient, 2 * gradient, 0 * gradient, gradient[:, ::-1], gradient[::-1]:
        with pytest.raises(zv.InputError, match="not the gradient"):
            chains.reweight(ratios, wrong)


def test_a_jacobian_in_one_of_many_coordinates_is_named():
    x, s, _, _ = correlated_gaussian(0, 2000, 20)
    chains = zv.Chains(x, s, parameter_names=list("abcdefghijklmnopqrst"))
    with pytest.raises(zv.InputError, match="most clearly in d"):
        chains.reweight(-0.01 * (x**2).sum(axis=1) / 2, 0.01 * (np.eye(20)[3] - x))


def test_a_missing_chain_rule_is_refused():
    chains = gamma_chains(0)
    with pytest.raises(zv.InputError, match="unconstrained draws"):
        chains.reweight(-0.1 * chains.values["rate"], np.full_like(chains.draws, -0.1))


@pytest.mark.parametrize("shape", [0.2, 0.5, 0.9])
def test_pareto_k_is_the_tails_shape(shape):
    found = [pareto_k(np.log(stats.genpareto(shape).rvs(100_000, random_state=seed))) for seed in range(10)]
    assert np.mean(found) == pytest.approx(shape, abs=0.05)


def test_a_target_far_wider_than_the_chains_is_warned_of_under_every_table():
    x = np.random.default_rng(0).normal(size=4000)
    assert not zv.Chains(x, -x).reweight(0.1 * x**2, 0.2 * x).warnings
    with pytest.warns(zv.ReliabilityWarning, match="Pareto k"):
        wide = zv.Chains(x, -x).reweight(0.49 * x**2, 0.98 * x)
    assert "Pareto k" in wide.warnings[0]
    assert not zv.Chains(x, -x).reweight(0 * x, 0 * x).warnings


@pytest.mark.parametrize(
    ("ratios", "gradient", "cause"),
    [
        (np.zeros(1000), np.zeros((4, 250, 1)), "`log_ratios` has shape"),
        (np.zeros((4, 250)), np.zeros((4, 250, 2)), "`ratio_scores` has 2 columns"),
        (np.full((4, 250), np.nan), np.zeros((4, 250, 1)), "`log_ratios` is nan"),
        (np.zeros((4, 250)), np.full((4, 250, 1), np.inf), "`ratio_scores` is inf"),
        (np.full((4, 250), -np.inf), np.zeros((4, 250, 1)), "a bound"),
    ],
)
def test_bad_arguments(ratios, gradient, cause):
    with pytest.raises(zv.InputError, match=cause):
        gamma_chains(0).reweight(ratios, gradient)
