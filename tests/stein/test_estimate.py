import warnings

import numpy as np
import pytest
import zerovar as zv
from numpy.testing import assert_allclose
from scipy import special, stats
from targets import (
    BANANA_MEANS,
    LOG_GAMMA_MEAN,
    autoregression,
    banana,
    boxed,
    boxed_means,
    coverage,
    gains,
    log_gamma,
    two_modes,
)


def cauchy(rng):
    x = rng.standard_cauchy((400, 2))
    return x, -2 * x / (1 + x * x), np.c_[np.arctan(x[:, 0]), np.exp(-abs(x[:, 1]))], [0, 0.3956271183189225]


def student(rng):
    x = rng.normal(size=(400, 3)) / np.sqrt(rng.chisquare(2.5, (400, 1)) / 2.5)
    return x, -5.5 * x / (2.5 + (x * x).sum(1, keepdims=True)), np.c_[x[:, 0], x[:, 1] > 0], [0, 0.5]


def deep_funnel(rng):
    v, z = rng.normal(0, 3, (400, 1)), rng.normal(size=(400, 5))
    x = z * np.exp(v / 2)
    scores = np.c_[-v / 9 - 2.5 + (z * z).sum(1, keepdims=True) / 2, -x * np.exp(-v)]
    return np.c_[v, x], scores, np.c_[v, np.tanh(x[:, 0]), v < -2], [0, 0, special.ndtr(-2 / 3)]


def modes_along_a_diagonal(rng):
    x, s, mean = two_modes(rng, 400, d=8, share=0.45)
    return x, s, np.c_[x[:, 0], x[:, 1] - x[:, 2]], [mean[0], 0]


def a_small_mode(rng):
    x, s, mean = two_modes(rng, 400, d=1, share=0.02, distance=10)
    return x, s, x, mean


def modes_that_barely_touch(rng):
    x, s, mean = two_modes(rng, 400, share=0.35, distance=5.5)
    return x, s, x, mean


def three_modes_of_different_widths(rng):
    centres, widths, shares = np.array([[0, 0], [9, 0], [0, 12]]), np.array([1, 0.3, 1.5]), np.array([0.5, 0.3, 0.2])
    mode = rng.choice(3, 400, p=shares)
    x = centres[mode] + widths[mode, None] * rng.normal(size=(400, 2))
    pulls = (centres - x[:, None]) / widths[:, None] ** 2
    belief = special.softmax(np.log(shares / widths**2) - (pulls**2).sum(2) * widths**2 / 2, axis=1)
    return x, (belief[..., None] * pulls).sum(1), x, shares @ centres


def concentric_rings(rng):
    """Normal distances from the origin, about 6 and about 14."""
    is_outer = rng.random(400) < 0.4
    radius, angle = rng.normal(np.where(is_outer, 14, 6)), rng.uniform(0, 2 * np.pi, 400)
    unit = np.c_[np.cos(angle), np.sin(angle)]
    outer = special.expit(8 * radius - 80 + special.logit(0.4))
    return radius[:, None] * unit, (6 + 8 * outer - radius - 1 / radius)[:, None] * unit, radius[:, None], [9.2]


def rare_events(rng):
    x = autoregression(rng, (600, 4), 0.3)
    return x, -x, np.c_[x[:, 0] > 2.3, x.sum(1) < -4.5], stats.norm.sf([2.3, 2.25])


def more_coordinates_than_draws(rng):
    x, s = log_gamma(rng, 60, 100)
    return x, s, x[:, :3], [LOG_GAMMA_MEAN] * 3


def unrelated_noise(rng):
    x, s = log_gamma(rng, 300, 3)
    return x, s, rng.exponential(size=(300, 2)), [1, 1]


def a_slow_chain(rng):
    x, s = log_gamma(rng, 500, 3, rho=0.95)
    return x, s, np.c_[x[:, 0], x[:, 1] > 0], [LOG_GAMMA_MEAN, 2 / np.e]


@pytest.mark.parametrize(
    "target",
    [
        cauchy,
        student,
        deep_funnel,
        modes_along_a_diagonal,
        a_small_mode,
        modes_that_barely_touch,
        three_modes_of_different_widths,
        concentric_rings,
        rare_events,
        more_coordinates_than_draws,
        unrelated_noise,
        a_slow_chain,
    ],
)
def test_does_no_harm(target):
    rng = np.random.default_rng(0)
    runs = [target(rng) for _ in range(50)]
    with warnings.catch_warnings(action="ignore"):
        results = [zv.estimate(*run[:3]) for run in runs]
    assert gains(results, runs[0][3]).min() > 0.8
    assert coverage(results, runs[0][3]) >= 0.90
    assert sum(result.method.startswith("plain") for result in results) <= 1


def test_gains_much_on_a_smooth_target_with_error_bars_that_are_not_idle():
    results = [zv.estimate(*log_gamma(seed, 2, 200, 3, rho=0.5)) for seed in range(30)]
    errors, bars = np.array([[result.mean - LOG_GAMMA_MEAN, result.mcse] for result in results]).swapaxes(0, 1)
    assert gains(results, LOG_GAMMA_MEAN).min() > 1e4
    assert coverage(results, LOG_GAMMA_MEAN) >= 0.9
    assert np.median(bars) < 3.5 * np.sqrt((errors**2).mean())


@pytest.mark.parametrize(("name", "least_gain"), [("eight_schools.rwm", 120), ("gp_regr.rwm", 24_000)])
@pytest.mark.filterwarnings("ignore::zerovar.ReliabilityWarning")
def test_real_chains(shared, name, least_gain):
    data = np.load(shared / "chains" / f"{name}.npz")
    results = [zv.estimate(*run) for run in zip(data["x"], data["score"], data["f"], strict=True)]
    assert stats.gmean(gains(results, data["truth"])) > least_gain
    assert coverage(results, data["truth"]) >= 0.9


def test_importance_weights_change_the_target():
    x = np.random.default_rng(1).normal(0.2, 1.3, size=1500)
    log_weights = 2 * x - np.exp(x) - stats.norm.logpdf(x, 0.2, 1.3)
    result = zv.estimate(x, 2 - np.exp(x), log_weights=log_weights)
    assert abs(result.mean - LOG_GAMMA_MEAN) < 3 * result.mcse < 0.1 * result.plain_mcse


def test_chains_in_different_modes_widen_the_error_bar():
    x = np.random.default_rng(2).normal(size=(4, 300, 1))
    centres = np.reshape([-6, 6, 6, 6], (4, 1, 1))
    with pytest.warns(zv.ReliabilityWarning, match="chains disagree"):
        result = zv.estimate(x + centres, -x)
    assert result.mcse > 2.9


def test_a_scale_parameter_is_found_in_high_dimension():
    rng = np.random.default_rng(3)
    v, z = rng.normal(0, 0.3, (1200, 1)), rng.normal(size=(1200, 110))
    x = z * np.exp(v / 2)
    scores = np.c_[-x * np.exp(-v), -v / 0.09 - 55 + (z * z).sum(1, keepdims=True) / 2]
    result = zv.estimate(np.c_[x, v], scores, x[:, :20])
    assert np.median(result.variance_reduction) > np.median(zv.zvcv(np.c_[x, v], scores, order=1).variance_reduction)


def test_accuracy_does_not_drop_where_the_plan_changes():
    # At low effort: exact on all draws, exact on some, with low-rank fits, and after a second pilot run.
    x, s = log_gamma(4, 26_000, 5)
    results = [zv.estimate(x[:n], s[:n], np.sin(x[:n]), effort="low") for n in (1000, 1050, 1950, 2050, 24_000, 26_000)]
    errors = np.array([stats.gmean(result.mcse) for result in results])
    assert (errors[1:] < 2 * np.minimum.accumulate(errors)[:-1]).all()
    assert ["low-rank" in " ".join(r.diagnostics["candidates"]) for r in results[2:5]] == [False, True, True]
    truth = (special.gamma(2 + 1j)).imag
    assert all((abs(result.mean - truth) < 4 * result.mcse).all() for result in results)


def test_a_small_budget_lowers_the_effort_and_says_so():
    x, s = log_gamma(5, 3000, 3)
    result = zv.estimate(x, s, memory="20 MB")
    assert result.diagnostics["limited_by_memory"]
    assert_allclose(result.mean, LOG_GAMMA_MEAN, atol=1e-3)
    with pytest.raises(zv.InputError, match="budget is 10 kB"):
        zv.estimate(x, s, memory="10 kB")


@pytest.mark.filterwarnings("ignore::zerovar.ReliabilityWarning")
def test_noisy_scores_in_a_curved_tail_are_not_taken_for_modes():
    problems = (banana(seed, 5000) for seed in range(40))
    results = [zv.cf(*problem, kernel=zv.Gaussian(1), rank=4) for problem in problems]
    assert sum("modes" in " ".join(result.diagnostics["warnings"]) for result in results) <= 2


@pytest.mark.filterwarnings("ignore::zerovar.ReliabilityWarning")
@pytest.mark.parametrize("draws", [1000, 1300], ids=["every draw is a knot", "beyond the knots"])
def test_the_error_bar_holds_when_one_kernel_takes_all_the_weight(draws):
    results = [zv.estimate(*banana(seed, draws), effort="low") for seed in range(100)]
    assert coverage(results, BANANA_MEANS) > 0.93
    assert np.max([abs(result.mean - BANANA_MEANS) / result.mcse for result in results]) < 5


@pytest.mark.filterwarnings("ignore::zerovar.ReliabilityWarning")
@pytest.mark.parametrize("distance", [3.5, 4.0])
def test_a_minor_mode_with_hardly_a_valley_loses_nothing(distance):
    results = []
    for rng in map(np.random.default_rng, range(100, 140)):
        x = rng.normal(size=(400, 2))
        x[:, 0] += distance * (rng.random(400) < 0.05)
        minor_share = 1 / (1 + 19 * np.exp(distance * (distance / 2 - x[:, 0])))
        results.append(zv.estimate(x, np.outer(minor_share, [distance, 0]) - x, x[:, 0]))
    assert gains(results, 0.05 * distance) > 1
    assert coverage(results, 0.05 * distance) >= 0.9


def test_drawing_in_the_tails_of_bounded_parameters_pays():
    results = [zv.estimate(*boxed(seed, 500)) for seed in range(20)]
    assert sum("tails drawn in" in result.method for result in results) >= 15
    assert np.min(gains(results, boxed_means())) > 1500
    assert coverage(results, boxed_means()) >= 0.9


@pytest.mark.filterwarnings("error::zerovar.ReliabilityWarning")
def test_a_tail_that_levels_off_is_no_mode():
    for rng in map(np.random.default_rng, range(10)):
        x = rng.standard_t(3, size=4000)
        assert zv.estimate(x, -4 * x / (3 + x**2), np.zeros(4000)).diagnostics["modes"] == 1
