import numpy as np
import pytest
import zerovar as zv
from numpy.testing import assert_array_equal


def poorly_served(seconds, values=2):
    """Few draws of many skewed coordinates, which a rotation ties together."""
    rng = np.random.default_rng(0)
    x, turn = np.log(rng.gamma(1.5, size=(300, 20))), np.linalg.qr(rng.normal(size=(20, 20)))[0]
    draws = x @ turn
    return zv.Chains(draws, (1.5 - np.exp(x)) @ turn, draws[:, :values], sampling_time=seconds)


def test_a_slow_fit_that_gains_little_gets_exactly_what_the_high_effort_gives():
    chosen, asked = zv.estimate(poorly_served(1000.0)), zv.estimate(poorly_served(None), effort="high")
    assert chosen.diagnostics["effort"] == "high"
    assert_array_equal(chosen.mean, asked.mean)
    assert zv.estimate(poorly_served(1000.0, values=1)).mean[0] == pytest.approx(chosen.mean[0], abs=1e-9)


@pytest.mark.parametrize("seconds", [None, 0.01])
def test_a_quick_or_untimed_fit_does_not(seconds):
    assert zv.estimate(poorly_served(seconds)).diagnostics["effort"] == "medium"


def test_nor_does_a_slow_fit_that_gains_much():
    x = np.log(np.random.default_rng(0).gamma(10.0, size=(300, 1)))
    assert zv.estimate(zv.Chains(x, 10 - np.exp(x), x, sampling_time=1000.0)).diagnostics["effort"] == "medium"


@pytest.mark.parametrize("effort", ["low", "medium"])
def test_an_effort_that_is_passed_is_obeyed_even_by_prepared_chains(effort):
    chains = zv.prepare(poorly_served(1000.0))
    assert zv.summary(chains).mean.diagnostics["effort"] == "high"
    assert zv.summary(chains, effort=effort).mean.diagnostics["effort"] == effort
