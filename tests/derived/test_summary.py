import pickle
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pytest
import zerovar as zv
from hierarchies import PRECISION, centred
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats
from targets import autoregression, correlated_gaussian, coverage, gains, log_gamma, two_modes

PROBS = np.array([0.01, 0.05, 0.5, 0.95, 0.99])
GAMMA = stats.gamma(2)


def test_a_hierarchys_table_gains_in_every_column():
    tables = []
    for seed in range(20):
        x, s = centred(seed, 1000, 20)
        tables.append(zv.summary(x, s, {"precision": np.exp(x[:, 1]), "offset": x[:, 2] - x[:, 0]}))
    laws = [PRECISION, stats.t(16)]
    for part, truth in [
        ("mean", [law.mean() for law in laws]),
        ("sd", [law.std() for law in laws]),
        ("quantiles", np.transpose([law.ppf([0.05, 0.5, 0.95]) for law in laws])),
    ]:
        results = [getattr(table, part) for table in tables]
        assert gains(results, truth).min() > 50, part
        assert coverage(results, truth) >= 0.9, part


def skewed_and_slow(rng):
    x, s = log_gamma(rng, 3000, 2, rho=0.8)
    return x, s, np.exp(x[:, 0]), GAMMA


def heavy_tails(rng):
    x = rng.standard_t(3, (1000, 2))
    return x, -4 * x / (3 + x * x), x[:, 0], stats.t(3)


def cusp(rng):
    x = rng.laplace(size=(1000, 2))
    return x, -np.sign(x), x[:, 0], stats.laplace()


def prediction(rng):
    x = autoregression(rng, (1000, 2), 0.3)
    return x, -x, rng.normal(x[:, 0], 0.3), stats.norm(0, np.hypot(1, 0.3))


def not_monotone(rng):
    x = rng.normal(size=(1000, 3))
    return x, -x, (x**2).sum(1), stats.chi2(3)


def bounded(rng):
    x = rng.normal(size=(1000, 2))
    return x, -x, special.ndtr(x.sum(1) / 2**0.5), stats.uniform()


@pytest.mark.filterwarnings("ignore::zerovar.ReliabilityWarning")
@pytest.mark.parametrize("target", [skewed_and_slow, heavy_tails, cusp, prediction, not_monotone, bounded])
def test_no_quantile_loses_and_intervals_hold(target):
    rng = np.random.default_rng(0)
    runs = [target(rng) for _ in range(100)]
    results, truth = [zv.quantile(*run[:3], probs=PROBS, effort="low") for run in runs], runs[0][3].ppf(PROBS)
    assert gains(results, truth).min() > 0.8
    assert coverage(results, truth) >= 0.9


def test_quantiles_never_cross_stay_among_the_draws_and_follow_a_monotone_change():
    x, s = log_gamma(1, 2000, 2)
    probs = np.linspace(0.02, 0.98, 97)
    logs, values = (zv.quantile(x, s, f, probs=probs) for f in (x[:, 0], np.exp(x[:, 0])))
    assert (np.diff(values.mean) >= 0).all()
    assert np.exp(x[:, 0]).min() <= values.mean[0]
    assert (abs(np.log(values.mean) - logs.mean) < 3 * np.hypot(logs.mcse, values.mcse / values.mean)).all()


def test_discrete_constant_and_far_out_quantiles_are_the_plain_ones():
    x = np.random.default_rng(2).normal(size=(1000, 2))
    values = {"count": np.floor(2 * x[:, 0]), "fixed": np.ones(1000), "smooth": x[:, 1]}
    with pytest.warns(zv.ReliabilityWarning, match="Too few effective draws lie beyond"):
        result = zv.quantile(x, -x, values, probs=[0.3, 0.9999])
    assert (result.diagnostics["tied_quantiles"], result.diagnostics["constant"]) == (["count"], ["fixed"])
    assert_array_equal(result.mean[:, :2], result.plain_mean[:, :2])
    assert result["count"].mean[0] == -2
    assert abs(result["smooth"].mean[1] - special.ndtri(0.9999)) < 2 * result["smooth"].mcse[1]
    assert "plain quantiles" in repr(result)


def test_wrong_scores_leave_every_column_plain():
    x, s = log_gamma(3, 1000, 2)
    with pytest.warns(zv.ScoreWarning, match="flipped sign"):
        frame = zv.summary(x, -s).to_pandas()
    assert_allclose(frame[["mean", "sd", "q5"]].T, [x.mean(0), x.std(0), np.quantile(x, 0.05, axis=0)])


def test_separated_modes_keep_their_weights():
    x, s, _ = two_modes(np.random.default_rng(4), 1000, d=1)
    result = zv.quantile(x, s, probs=[0.35, 0.85])
    assert (abs(result.mean[:, 0] - [0, 8]) < 3 * result.mcse[:, 0]).all()


def test_weights_and_unequal_chains():
    x = np.random.default_rng(5).normal(0.2, 1.3, size=4000)
    log_weights = 2 * x - np.exp(x) - stats.norm.logpdf(x, 0.2, 1.3)
    draws, scores, values, weights = (np.split(a, [1500]) for a in (x, 2 - np.exp(x), np.exp(x), log_weights))
    row = zv.summary(draws, scores, values, log_weights=weights).to_pandas().iloc[0].to_numpy()
    assert (abs(row[:5] - [2, 2**0.5, *GAMMA.ppf([0.05, 0.5, 0.95])]) < 4 * row[5:10]).all()
    assert row[5:10].max() < 0.02


def test_probabilities_use_the_kinked_controls():
    results = [zv.probability(*log_gamma(seed, 1000, 2), above=0, below=1, effort="low") for seed in range(30)]
    truth = GAMMA.cdf(np.e) - GAMMA.cdf(1)
    assert gains(results, truth).min() > 100
    assert coverage(results, truth) >= 0.9


def test_covariances_and_correlations_match_a_closed_form():
    mixing = np.array([[1, 0.5, 0], [0, 1, -1], [0, 0, 0.3]])
    truth = special.polygamma(1, 2) * mixing.T @ mixing
    sds = np.sqrt(np.diag(truth))
    runs = [log_gamma(seed, 500, 3) for seed in range(20)]
    for function, exact in (zv.covariance, truth), (zv.correlation, truth / np.outer(sds, sds)):
        results = [function(x, s, x @ mixing, effort="low") for x, s in runs]
        errors = np.array([[r.mean - exact, r.plain_mean - exact, r.mcse] for r in results])[..., [0, 0, 1], [1, 2, 2]]
        assert np.mean(errors[:, 1] ** 2) > 100 * np.mean(errors[:, 0] ** 2)
        assert np.mean(abs(errors[:, 0]) < 1.96 * errors[:, 2]) >= 0.9


def test_a_singular_covariance_stays_symmetric_and_positive_semi_definite():
    x, s = log_gamma(6, 300, 2)
    waves = np.sin(3 * x)
    result = zv.covariance(x, s, np.c_[waves, waves.sum(1), waves[:, 0] - waves[:, 1], np.ones(300)])
    assert_array_equal(result.mean, result.mean.T)
    assert np.linalg.eigvalsh(result.mean).min() > -1e-12
    assert result.names[1] == "covariance[f[0],f[1]]"


def test_a_density_integrates_to_one_and_beats_the_kernel_estimate():
    errors = []
    for seed in range(10):
        x, s = log_gamma(seed, 1000, 2)
        result = zv.density(x, s, np.exp(x[:, 0]))
        at = result.diagnostics["at"]
        assert result.mean.min() >= 0
        assert np.trapezoid(result.mean, at) == pytest.approx(1)
        kernel_estimate = stats.gaussian_kde(np.exp(x[:, 0]))(at)
        errors.append([np.trapezoid((own - GAMMA.pdf(at)) ** 2, at) for own in (result.mean, kernel_estimate)])
    assert np.divide(*np.sum(errors, axis=0)) < 0.1


def test_a_discrete_value_has_no_density():
    x = np.random.default_rng(7).normal(size=500)
    with pytest.warns(zv.ReliabilityWarning, match="no density.*Affected: count"):
        result = zv.density(x, -x, {"count": np.round(x), "x": x}, at=[0.0, 9.0])
    assert np.isnan(result["count"].mean).all()
    assert_allclose(result["x"].mean, [stats.norm.pdf(0), 0], atol=1e-3)


def test_the_mean_of_logarithms_does_not_overflow():
    x, s = log_gamma(8, 1000, 1)
    result = zv.log_mean(x, s, np.c_[x + 5000, x - 5000])
    assert_allclose(result.mean, np.log(2) + np.array([5000, -5000]), atol=1e-6, rtol=0)


@pytest.fixture(scope="module")
def chains():
    x, s, _, _ = correlated_gaussian(0, 1200, 50)
    x, s = x.reshape(2, 600, 50), s.reshape(2, 600, 50)
    values = {"effect": x[..., 2:], "<b>$a$\x1b": 1e-9 * x[..., 0], "n" * 90: 1e12 + 1e6 * x[..., 1]}
    return zv.Chains(x, s, values, dims={"effect": ["group"]}, coords={"group": [f"g{k}" for k in range(48)]})


def test_the_table_prints_converts_and_pickles(chains):
    table = pickle.loads(pickle.dumps(zv.summary(chains, probs=np.linspace(0.1, 0.9, 9), effort="low")))
    lines = repr(table).splitlines()
    assert max(map(len, lines)) <= 100
    assert "\x1b" not in repr(table)
    assert "<b>" not in table._repr_html_()
    assert [line.split()[0] for line in lines[1:6]] == ["effect[g0]", "effect[g1]", "effect[g2]", "...", "effect[g47]"]
    assert sum(line.startswith("gain:") for line in lines) == 1
    assert (
        table.to_xarray()["effect"].sel(summary="mcse_q90", group="g3") == table.to_pandas()["mcse_q90"]["effect[g3]"]
    )
    assert table.quantiles.to_xarray()["effect"].dims == ("summary", "prob", "group")
    assert table.quantiles["effect"].mean.shape == (9, 48)


def test_var_names_choose_and_order_the_rows(chains):
    assert zv.summary(chains, var_names=["effect[g5]", "n" * 90], effort="low").names == ["effect[g5]", "n" * 90]
    assert len(zv.summary(chains, var_names="~effect", probs=[], effort="low").names) == 2
    with pytest.raises(zv.InputError, match=r"`var_names` has beta\. Choose from effect"):
        zv.summary(chains, var_names=["beta"])


@pytest.mark.parametrize("probs", [[0.0], [5, 95], [0.5, 0.5], [np.nan], [[0.5]], "half"])
def test_bad_probs_are_refused(chains, probs):
    with pytest.raises(zv.InputError, match="`probs`"):
        zv.summary(chains, probs=probs)


def test_the_plots_draw_the_results_own_numbers():
    plt.switch_backend("agg")
    x, s = log_gamma(9, 500, 2)
    table, curves = zv.summary(x, s), zv.density(x, s)
    with warnings.catch_warnings(action="error"):
        forest, curve = zv.plot_forest(table), zv.plot_density(curves, name="x[1]")
    assert any(np.array_equal(line.get_xdata(), table.quantiles.mean[2]) for line in forest.lines)
    assert_array_equal(curve.lines[1].get_ydata(), curves.mean[:, 1])
    plt.close("all")


def test_a_scale_with_mass_at_zero_keeps_its_cover_there():
    tails, curves = [], []
    for rng in map(np.random.default_rng, range(30)):
        scale, z = abs(rng.normal(size=1000)), rng.normal(size=1000)
        arrays = np.c_[np.log(scale), z], np.c_[1 - scale**2, -z], scale
        tails.append(zv.quantile(*arrays, probs=[0.01, 0.05]))
        curve = zv.density(*arrays)
        at = curve.diagnostics["at"]
        curves.append((abs(curve.mean - stats.halfnorm.pdf(at)) < 1.96 * curve.mcse)[at < 0.2].mean())
    assert coverage(tails, stats.halfnorm.ppf([[0.01], [0.05]]).reshape(tails[0].mean.shape)) >= 0.9
    assert np.mean(curves) >= 0.9
