import warnings

import numpy as np
import pytest
import zerovar as zv
from numpy.testing import assert_array_equal
from scipy import special
from targets import autoregression, correlated_gaussian, log_gamma, two_modes


def quietly(*arguments):
    with warnings.catch_warnings(action="ignore"):
        return zv.check_scores(*arguments)


def gaussian(seed, shape=(1000, 3), rho=0.5):
    x = autoregression(np.random.default_rng(seed), shape, rho)
    return x, -x


def flipped_in_one(seed):
    x, s = log_gamma(seed, 1000, 3, rho=0.5)
    return x, s * [1, -1, 1]


def flipped_in_high_dimension(seed):
    x = gaussian(seed, (100, 300))[0]
    return x, x


def shifted_in_a_slow_chain(seed):
    x, s = gaussian(seed, (2000, 3), rho=0.97)
    return x[1:], s[:-1]


def shuffled_rows(seed):
    x, s = log_gamma(seed, 1000, 3)
    return x, s[::-1]


def swapped_with_different_scales(seed):
    x, s = log_gamma(seed, 1000, 3)
    return x * [1, 100, 0.01], (s / [1, 100, 0.01])[:, [0, 2, 1]]


def averaged_over_the_data(seed):
    x, s = log_gamma(seed, 1000, 3)
    return x, s / 200


def slightly_too_large_under_correlation(seed):
    x, s, *_ = correlated_gaussian(seed, 4000, 3)
    return x, 1.25 * s


def without_the_log_jacobian(seed):
    x, s = log_gamma(seed, 4, 500, 3, rho=0.5)
    return x, s - [0, 0, 1]


def exponential_on_its_own_scale(seed):
    x = np.random.default_rng(seed).exponential(size=(500, 1))
    return x, -np.ones_like(x)


def uniform_on_its_own_scale(seed):
    x = np.random.default_rng(seed).uniform(size=(500, 1))
    return x, 0 * x


def still_drifting(seed):
    x = gaussian(seed, (4, 500, 2))[0]
    x[..., 0] += np.linspace(20, 10, 500)
    return x, -x


def with_burn_in(seed):
    x = gaussian(seed, (1000, 2))[0] + np.outer(0.99 ** np.arange(1000), [30, 0])
    return x, -x


def ignoring_a_correlation(seed):
    x = gaussian(seed, (1000, 3))[0]
    x[:, 2] = 0.6 * x[:, 0] + 0.8 * x[:, 2]
    return x, -x


@pytest.mark.parametrize(
    ("mistake", "cause", "coordinates"),
    [
        (flipped_in_one, "flipped sign", [1]),
        (flipped_in_high_dimension, "flipped sign", None),
        (shifted_in_a_slow_chain, "rows out of step", [0, 1, 2]),
        (shuffled_rows, "rows out of step", [0, 1, 2]),
        (swapped_with_different_scales, "columns out of order", [1, 2]),
        (averaged_over_the_data, "wrong scale", [0, 1, 2]),
        (slightly_too_large_under_correlation, "wrong scale", None),
        (without_the_log_jacobian, "a missing Jacobian", [2]),
        (exponential_on_its_own_scale, "a boundary", [0]),
        (uniform_on_its_own_scale, "a boundary", [0]),
        (still_drifting, "a chain that has not converged", [0]),
        (with_burn_in, "a chain that has not converged", [0]),
        (ignoring_a_correlation, "scores of another density, or a biased sampler", [0, 2]),
    ],
)
def test_each_mistake_is_caught_and_named(mistake, cause, coordinates):
    checks = [quietly(*mistake(seed)) for seed in range(20)]
    assert not any(checks)
    named = [list(check.causes) == [cause] and coordinates in (None, check.causes[cause]) for check in checks]
    assert sum(named) >= 18, [check.causes for check in checks]


def cauchy(rng):
    x = np.tan(np.pi * (special.ndtr(autoregression(rng, (500, 2), 0.5)) - 0.5))
    return x, -2 * x / (1 + x * x)


def funnel(rng):
    z = autoregression(rng, (500, 5), 0.5)
    v, z = 3 * z[:, :1], z[:, 1:]
    return np.c_[v, z * np.exp(v / 2)], np.c_[-v / 9 - 2 + (z * z).sum(1, keepdims=True) / 2, -z * np.exp(-v / 2)]


VALID = {
    "skewed": lambda rng: log_gamma(rng, 300, 5),
    "slow": lambda rng: log_gamma(rng, 1000, 2, rho=0.97),
    "antithetic": lambda rng: gaussian(rng, (4, 100, 3), rho=-0.8),
    "short": lambda rng: log_gamma(rng, 12, 3),
    "wide": lambda rng: log_gamma(rng, 50, 200),
    "barely whitened": lambda rng: log_gamma(rng, 160, 30),
    "cauchy": cauchy,
    "funnel": funnel,
    "modes": lambda rng: two_modes(rng, 300)[:2],
}


@pytest.mark.parametrize("name", VALID)
def test_valid_chains_rarely_fail(name):
    rng = np.random.default_rng(0)
    assert sum(not quietly(*VALID[name](rng)) for _ in range(300)) <= 3


def test_real_chains_rarely_fail(shared):
    files = [np.load(path) for path in sorted((shared / "chains").glob("*.npz"))]
    checks = [quietly(*run) for file in files for run in zip(file["x"], file["score"], strict=True)]
    assert len(checks) > 100
    assert sum(not check for check in checks) <= len(checks) / 100


def test_estimate_falls_back_and_says_so():
    with pytest.warns(zv.ScoreWarning, match="flipped sign, in coordinate 1.*plain average") as caught:
        result = zv.estimate(*flipped_in_one(0))
    assert caught[0].filename == __file__
    assert result.method.startswith("plain average")
    assert_array_equal([result.mean, result.mcse], [result.plain_mean, result.plain_mcse])


@pytest.mark.parametrize("method", [zv.zvcv, zv.cf, zv.secf])
@pytest.mark.parametrize("mcse", [True, False])
def test_named_methods_warn_and_still_compute(method, mcse):
    x = gaussian(0, (500, 1))[0]
    with pytest.warns(zv.ScoreWarning):
        result = method(x + 1, -x - 1, mcse=mcse)
    assert result.mean == pytest.approx(0, abs=0.05)


def test_an_estimate_far_from_the_plain_average_is_not_trusted():
    # Symmetric about zero and with the right E[ψ s], so only the higher moments give the scores away.
    x = np.random.default_rng(1).uniform(-1, 1, size=(4000, 2))
    x = x[:, :1] + x[:, 1:]
    damping = (1 + x**2 / x.var() / 4) ** -0.5
    scores = -x * (damping**3).mean() / (x**2 * damping).mean()
    scores += 1e-3 * x**3  # exactly linear ones would be tested against their Gaussian
    assert zv.check_scores(x, scores)
    with pytest.warns(zv.ScoreWarning, match="further from the plain average"):
        assert zv.estimate(x, scores, x**4).method.startswith("plain average")


def test_weights_count():
    x = np.random.default_rng(2).normal(size=3000)
    assert not quietly(x, 0.5 - x)
    assert zv.check_scores(x, 0.5 - x, log_weights=0.5 * x)
