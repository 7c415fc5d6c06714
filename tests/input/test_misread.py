"""Ordinary inputs that could be misread in silence."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zerovar as zv
from numpy.testing import assert_allclose
from scipy import special, stats
from targets import LOG_GAMMA_MEAN, autoregression, log_gamma

SHAPES = np.array([2.0, 5.0])
X = np.log(np.random.default_rng(0).gamma(SHAPES, size=(600, 2)))
S = SHAPES - np.exp(X)
DRAWS, SCORES = pd.DataFrame(X, columns=["a", "b"]), pd.DataFrame(S, columns=["a", "b"])


def labelled(array):
    return xr.DataArray(array.reshape(2, 300, 2), dims=("chain", "draw", "name"), coords={"name": ["a", "b"]})


@pytest.mark.parametrize(
    ("draws", "scores"),
    [
        (DRAWS, SCORES[["b", "a"]]),
        (DRAWS, SCORES[["b", "a"]].add_prefix("grad_")),
        (DRAWS, SCORES.sample(frac=1, random_state=0)),
        ([DRAWS[:300], DRAWS[["b", "a"]][300:]], [SCORES[["b", "a"]][:300], SCORES[300:]]),
        ({"a": X[:, 0], "b": X[:, 1]}, {"b": S[:, 1], "a": S[:, 0]}),
        ({"both": X.reshape(2, 300, 2)}, {"both": S.reshape(2, 300, 2)}),
        (labelled(X).transpose("name", "draw", "chain"), labelled(S).sel(name=["b", "a"])),
        (labelled(X).to_dataset("name").transpose("draw", "chain"), labelled(S).to_dataset("name")[["b", "a"]]),
    ],
)
def test_labels_decide_what_belongs_together(draws, scores):
    assert_allclose(zv.zvcv(draws, scores).mean, zv.zvcv(X, S).mean)


def test_labels_that_partly_differ_are_refused():
    with pytest.raises(zv.InputError, match="labelled differently"):
        zv.zvcv(DRAWS, SCORES.rename(columns={"a": "c"}))


def test_reserved_columns_order_and_weight_a_frame():
    extra = {".chain": np.repeat([1, 2], 300), ".iteration": np.tile(np.arange(300), 2), ".log_weight": X[:, 0] / 10}
    order = np.random.default_rng(1).permutation(600)
    result = zv.zvcv(DRAWS.assign(**extra).iloc[order], (SCORES + np.array([0.1, 0])).iloc[order])
    expected = zv.zvcv(
        X.reshape(2, 300, 2), (S + np.array([0.1, 0])).reshape(2, 300, 2), log_weights=X[:, 0].reshape(2, 300) / 10
    )
    assert result.names == ["a", "b"]
    assert_allclose([result.mean, result.mcse], [expected.mean, expected.mcse])
    with pytest.raises(zv.InputError, match="weights"):
        zv.cf(DRAWS.assign(**extra), SCORES)


def test_warnings_use_the_coordinates_names():
    with pytest.warns(zv.ScoreWarning, match="flipped sign, in coordinate b"):
        zv.estimate(DRAWS, SCORES * [1, -1])
    with pytest.warns(zv.ReliabilityWarning, match="fixed is constant"):
        zv.zvcv(DRAWS.assign(fixed=1.0), SCORES.assign(fixed=0.0))


@pytest.mark.filterwarnings("ignore::zerovar.ReliabilityWarning")
@pytest.mark.parametrize(
    ("law", "least", "most"),
    [
        (stats.pareto(1.1), 45, 50),
        (stats.pareto(1.5), 40, 50),
        (stats.cauchy(), 45, 50),
        (stats.lognorm(1.0), 0, 0),
        (stats.lognorm(1.5), 0, 2),
        (stats.t(5), 0, 0),
    ],
)
def test_only_tails_without_a_variance_are_named(law, least, most):
    runs = np.random.default_rng(2).normal(size=(50, 2000))
    said = [zv.zvcv(x, -x, law.ppf(special.ndtr(x)), order=1).diagnostics["warnings"] for x in runs]
    assert least <= sum("tail so heavy" in " ".join(own) for own in said) <= most


def test_heavy_weights_are_named():
    x = np.random.default_rng(3).normal(size=20_000)
    with pytest.warns(zv.ReliabilityWarning) as caught:
        zv.zvcv(x, -x / 8, log_weights=7 * x**2 / 16, order=1)
    assert any("`log_weights`" in str(warning.message) for warning in caught)


def test_chains_that_share_a_seed_are_named():
    with pytest.warns(zv.ReliabilityWarning, match=r"copies \(2 repeats 0\)"):
        zv.zvcv([X[:300], X[300:], X[:250]], [S[:300], S[300:], S[:250]])


def test_interleaved_walkers_are_named():
    x = autoregression(np.random.default_rng(4), (12, 500, 2), 0.8).swapaxes(0, 1).reshape(-1, 2)
    with pytest.warns(zv.ReliabilityWarning, match="12 rows before it"):
        zv.mcse(x)


def test_many_short_stationary_chains_keep_their_gain():
    x, s = log_gamma(5, 40, 50, 2, rho=0.95)
    result = zv.estimate(x, s, effort="low")
    assert (abs(result.mean - LOG_GAMMA_MEAN) < 4 * result.mcse).all()
    assert result.variance_reduction.min() > 1000


@pytest.mark.parametrize("row", [0, 17])
def test_a_draw_without_weight_may_hold_anything(row):
    x, s, values, log_weights = X.copy(), S.copy(), X[:, 0].copy(), np.zeros(600)
    log_weights[row] = -np.inf
    expected = zv.zvcv(x, s, values, log_weights=log_weights)
    x[row], s[row], values[row] = np.nan, 1e300, np.inf
    assert_allclose(zv.zvcv(x, s, values, log_weights=log_weights).mean, expected.mean)


def test_an_unseen_event_has_an_error_bar():
    x = np.random.default_rng(6).normal(size=500)
    # The controls reach beyond the draws for a smooth value, but not for a count.
    result = zv.probability(x, -x, np.ceil(2 * x), above=7)
    assert result.mean == 0
    assert stats.norm.sf(3.5) < 1.96 * result.mcse < 0.02


def test_coarse_rounding_is_named_in_place_of_the_scores():
    x = np.random.default_rng(7).normal(size=(2000, 1)) * 2e-3
    rounded = np.char.mod("%.6g", 1234.5 + x).astype(float)
    chains = zv.Chains(rounded, -x / 4e-6, {"level": rounded[:, 0]}, parameter_names=["level"], digits=6)
    with pytest.warns(zv.ScoreWarning, match="Rounding to 6 digits is too coarse for the draws of level"):
        zv.estimate(chains)


@pytest.mark.parametrize("count", [3, 5000])
def test_a_push_that_would_spoil_a_stream_changes_nothing(count):
    accumulator, (x, s) = zv.Accumulator(), log_gamma(8, 2, 500 + count, 2)
    accumulator.push(x[:, :500], s[:, :500])
    before = accumulator.estimate().mean
    s[1, -1] = 1e200
    with pytest.raises(zv.InputError):
        accumulator.push(x[:, 500:], s[:, 500:])
    assert (accumulator.estimate().mean == before).all()


@pytest.mark.parametrize("draws", [X.reshape(2, 300, 2), [X[:200], X[200:]]])
def test_derived_values_see_the_named_ones(draws):
    scores, rates = ([function(chain) for chain in draws] for function in (lambda x: SHAPES - np.exp(x), np.exp))
    chains = zv.Chains(draws, scores, {"rate": rates})
    result = zv.zvcv(chains.derive(total=lambda v: v["rate"].sum(-1)))
    assert result["total"].mean == pytest.approx(7)
    assert "unconstrained" in repr(zv.zvcv(chains, values=np.exp))
    with pytest.raises(zv.InputError, match="The values are rate"):
        chains.derive(total=lambda v: v["speed"])


def test_a_result_says_that_it_does_not_iterate():
    with pytest.raises(TypeError, match="not iterable"):
        list(zv.zvcv(X, S))


def test_xarrays_values_and_weights_are_matched_by_chain_and_draw():
    x = np.random.default_rng(0).normal(size=(2, 100, 1))
    draws = xr.DataArray(x, {"chain": [0, 1], "draw": range(100)}, ("chain", "draw", "k"))
    turned = draws.isel(chain=[1, 0], draw=slice(None, None, -1), k=0)
    result = zv.zvcv(draws, 0.1 - draws, {"x": turned}, log_weights=0.1 * turned)
    weighted = np.average(x, weights=np.exp(0.1 * x))
    np.testing.assert_allclose([result.mean[0], result.plain_mean[0]], [0.1, weighted])


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_an_entry_that_is_fixed_but_for_its_last_bits_is_a_constant(dtype):
    x, scores = log_gamma(0, 2, 150, 3)
    roots = (x / np.linalg.norm(x, axis=-1, keepdims=True)).astype(dtype)
    values = {"diagonal": (roots**2).sum(axis=-1), "narrow": 1 + 100 * np.finfo(dtype).eps * roots[..., 0]}
    assert np.ptp(values["diagonal"]) > 0
    table = zv.summary(x, scores, values, probs=[], effort="low")
    assert table.diagnostics["constant"] == ["diagonal"]
    assert (table.mean.mean[0], table.sd.mean[0], np.isnan(table.r_hat).tolist()) == (1, 0, [True, False])
    assert np.ptp(values["diagonal"]) > 0
