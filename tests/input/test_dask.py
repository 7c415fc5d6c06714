"""Dask arrays, on a real cluster of two worker processes."""

import os
import re
import tracemalloc
from collections import Counter
from functools import partial

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zerovar as zv
from dask.distributed import Client, LocalCluster
from hierarchies import SD_MEAN, centred
from numpy.testing import assert_allclose
from scipy import special, stats
from targets import boxed, boxed_means, log_gamma

X, S = log_gamma(0, 2, 4000, 3, rho=0.5)
F = np.sin(X[..., :2])
METHODS = {
    "estimate": partial(zv.estimate, effort="low"),
    "zvcv": partial(zv.zvcv, order=3),
    "cf": partial(zv.cf, rank=60),
    "secf": partial(zv.secf, kernel=zv.Gaussian(2), solver="low_rank", rank=60),
}


@pytest.fixture(scope="module", autouse=True)
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(processes=True, **options) as cluster, Client(cluster) as client:
        yield client


def lazy(*arrays, chunks=(1, 1500, -1)):
    return [da.from_array(array, chunks=chunks) for array in arrays]


def assert_same(result, expected):
    assert result.names == expected.names
    assert (abs(result.mean - expected.mean) < 0.01 * expected.mcse).all()
    assert_allclose(result.mcse, expected.mcse, rtol=0.02)
    assert_allclose([result.plain_mean, result.plain_mcse], [expected.plain_mean, expected.plain_mcse], rtol=1e-9)


@pytest.mark.parametrize("chunks", [(2, 1777, 2), (1, (1, 3, 3995, 0, 1), -1)], ids=str)
@pytest.mark.parametrize("name", METHODS)
def test_matches_the_result_in_memory_whatever_the_chunks(name, chunks):
    assert_same(METHODS[name](*lazy(X, S, F, chunks=chunks)), METHODS[name](X, S, F))


def test_arguments_may_differ_in_chunks_type_and_laziness():
    x, log_weights = X.astype(np.float32), np.random.default_rng(0).normal(scale=0.3, size=X.shape[:2])
    result = zv.zvcv(*lazy(x), S, *lazy(F, chunks=(2, 999, 1)), log_weights=da.from_array(log_weights))
    assert_same(result, zv.zvcv(x, S, F, log_weights=log_weights))


def test_a_function_of_the_draws_and_the_summaries():
    assert_same(zv.zvcv(*lazy(X, S), lambda x: {"sine": np.sin(x)}), zv.zvcv(X, S, lambda x: {"sine": np.sin(x)}))
    assert_same(zv.sd(*lazy(X, S), method=zv.zvcv), zv.sd(X, S, method=zv.zvcv))


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_a_zarr_trace_opened_by_xarray(tmp_path):
    axes = ("chain", "draw", "coordinate")
    xr.Dataset({"x": (axes, X), "score": (axes, S)}).chunk(draw=1300).to_zarr(tmp_path / "trace.zarr")
    trace = xr.open_zarr(tmp_path / "trace.zarr")
    assert_same(zv.zvcv(trace.x, trace.score, {"square": trace.x**2}), zv.zvcv(X, S, {"square": X**2}))


def test_survives_the_loss_of_a_worker(client, tmp_path):
    def die_once(chunk, block_id=None):
        # The fourth reading of this chunk comes in the middle of the work.
        if block_id == (1, 1, 0):
            with open(tmp_path / "readings", "a") as readings:
                readings.write(".")
            if (tmp_path / "readings").stat().st_size == 4:
                os._exit(1)
        return chunk

    before, (x, s) = set(client.run(os.getpid).values()), lazy(X, S)
    assert_same(zv.zvcv(x.map_blocks(die_once, meta=X[:0]), s), zv.zvcv(X, S))
    client.wait_for_workers(2, timeout=120)
    assert len(before - set(client.run(os.getpid).values())) == 1


def test_the_draws_never_reach_the_client():
    x = da.random.default_rng(0).normal(size=(6_000_000, 4), chunks=(1_000_000, 4))
    tracemalloc.start()
    result = zv.zvcv(x, -x, x[:, 0] ** 2)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert_allclose(result.mean, 1, rtol=1e-9)
    assert peak < x.nbytes / 4


def test_wrong_scores_are_named():
    with pytest.warns(zv.ScoreWarning, match="flipped sign"):
        assert_allclose(zv.estimate(*lazy(X, -S)).mean, X.mean((0, 1)))


def test_a_bad_number_is_located_as_in_memory():
    spoiled = S.copy()
    spoiled[1, 3210, 2] = np.inf
    with pytest.raises(zv.InputError) as in_memory:
        zv.zvcv(X, spoiled)
    with pytest.raises(zv.InputError, match=re.escape(str(in_memory.value))):
        zv.zvcv(*lazy(X, spoiled))


def test_a_workers_error_reaches_the_caller():
    def unreadable(_):
        raise OSError("the disk is gone")

    x, s = lazy(X, S)
    with pytest.raises(OSError, match="the disk is gone"):
        zv.zvcv(x, s.map_blocks(unreadable, meta=X[:0]))


@pytest.mark.parametrize(
    "call",
    [
        partial(zv.cf, solver="exact"),
        partial(zv.zvcv, penalty="lasso"),
        lambda x, s: zv.zvcv(x[0][x[0, :, 0] > 0], s[0][x[0, :, 0] > 0]),
    ],
)
def test_work_that_would_gather_the_draws_is_refused(call):
    with pytest.raises(zv.InputError, match="compute"):
        call(*lazy(X, S))


@pytest.fixture
def long_chain(monkeypatch):
    monkeypatch.setattr("zerovar._input.inputs._SMALL_BYTES", 0)
    with dask.config.set(scheduler="synchronous"):
        yield log_gamma(2, 2, 150_000, 2)


def counting(*arrays):
    """The arrays in chunks, and the number of times that each chunk has been read."""
    readings = Counter()

    def counted(chunk, index, block_id=None):
        readings[index, block_id] += 1
        return chunk

    chunked = [da.from_array(array, chunks=(1, 50_000, -1)[: array.ndim]) for array in arrays]
    return [own.map_blocks(counted, index, meta=own._meta) for index, own in enumerate(chunked)], readings


@pytest.mark.parametrize("chains", [1, 3])
def test_a_long_chain_is_read_twice(long_chain, chains):
    x, s = (array.reshape(chains, -1, 2) for array in long_chain)
    arrays, readings = counting(x, s, np.sin(x))
    result = zv.estimate(*arrays, effort="low")
    assert set(readings.values()) == {2}
    assert result.variance_reduction.min() > 1e4
    assert (abs(result.mean - special.gamma(2 + 1j).imag) < 4 * result.mcse).all()
    assert_allclose(result.plain_mean, np.sin(x).mean((0, 1)), rtol=1e-9)


def test_weights_and_modes_take_no_further_pass(long_chain):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(2, 150_000, 1)) + rng.choice([-5, 5], size=(2, 150_000, 1))
    (draws, scores, log_weights), readings = counting(x, 5 * np.tanh(5 * x) - x - 0.1, -0.1 * x[..., 0])
    table = zv.summary(draws, scores, draws**2, log_weights=log_weights, effort="low")
    assert max(readings.values()) == 3
    assert table.mean.diagnostics["modes"] == 2
    assert abs(table.mean.mean - (26.01 + np.tanh(0.5))) < 4 * table.mean.mcse
    assert_allclose(table.mean.plain_mean, np.average(x.ravel() ** 2, weights=np.exp(-0.1 * x.ravel())), rtol=1e-9)


def test_elimination_on_the_subsample_serves_what_no_polynomial_can(long_chain):
    x, s = centred(3, 270_000, 22)
    result = zv.estimate(*lazy(x, s, np.exp(-x[:, 1:2] / 2), chunks=(90_000, -1)), effort="low")
    assert "Stein elimination" in result.method
    assert result.variance_reduction.min() > 1e3
    assert (abs(result.mean - SD_MEAN) < 4 * result.mcse).all()


def test_workers_draw_in_the_tails_as_the_client_did(long_chain):
    result = zv.estimate(*lazy(*boxed(0, 270_000), chunks=(100_000, -1)), effort="low")
    assert "tails drawn in" in result.method
    assert (abs(result.mean - boxed_means()) < 4 * result.mcse).all()
    assert result.variance_reduction.min() > 1e3


def test_what_the_subsample_misses_is_not_lost(long_chain):
    x, s = long_chain
    values = np.stack([np.zeros(x.shape[:2]), x[..., 0]], axis=-1)
    # Row 1 lies between the subsample's first two.
    values[0, 1] += 3000
    result = zv.estimate(*lazy(x, s, values, chunks=(1, 50_000, -1)), effort="low")
    assert_allclose(result.mean, [0.01, special.digamma(2) + 0.01], atol=0.003)


def test_the_warnings_of_the_subsample_and_of_the_whole_chain_both_stay(long_chain):
    x, s = long_chain
    values = np.stack([x[..., 0], x[..., 1] + [[0], [1]]], axis=-1)
    with pytest.warns(zv.ReliabilityWarning) as caught:
        table = zv.summary(*lazy(x, s, values, chunks=(1, 50_000, -1)), probs=[1e-6], effort="low")
    messages = " ".join(str(warning.message) for warning in caught)
    assert "chains disagree" in messages and "beyond some quantiles" in messages
    assert table.mean.mcse[1] > 0.3


def test_a_warning_that_only_the_subsample_gives_is_passed_on(long_chain):
    x, s = long_chain
    # The chains have the same mean, but not in the subsample's rows, which give R-hat and the far quantiles.
    is_fetched = np.isin(np.arange(x[..., 0].size), np.arange(2**17) * x[..., 0].size // 2**17).reshape(x.shape[:2])
    values = x[..., 0] + [[1], [-1]] * (is_fetched - is_fetched.mean(1, keepdims=True))
    with pytest.warns(zv.ReliabilityWarning) as caught:
        zv.summary(*lazy(x, s, values[..., None], chunks=(1, 50_000, -1)), probs=[], effort="low")
    (message,) = (str(warning.message) for warning in caught if "chains disagree" in str(warning.message))
    assert "in a subsample of 131072 draws" in message


def test_a_long_chains_summary_takes_three_passes_and_loses_nothing(long_chain):
    x, s = long_chain
    noisy = x[..., 0] / 1e6 + np.random.default_rng(0).normal(size=x.shape[:2])
    values = np.stack([np.exp(x[..., 0]), noisy, np.floor(np.exp(x[..., 1])), 0 * noisy + 7], axis=-1)
    arrays, readings = counting(x, s, values)
    table = zv.summary(*arrays, probs=[0.9, 0.1], effort="low")
    assert {(array, count) for (array, _), count in readings.items()} == {(0, 2), (1, 2), (2, 3)}
    assert table.mean.diagnostics["subsample"] == 2**17
    laws = [stats.gamma(2), stats.norm()]
    truths = [[law.mean(), law.std(), *law.ppf([0.9, 0.1])] for law in laws]
    frame, columns = table.to_pandas(), ["mean", "sd", "q90", "q10"]
    errors = frame[[f"mcse_{column}" for column in columns]].to_numpy()
    assert (abs(frame[columns][:2].to_numpy() - truths) < 4 * errors[:2]).all()
    assert_allclose(errors[1] * noisy.size**0.5, [1, 0.5**0.5, 1.71, 1.71], rtol=0.25)
    assert table.quantiles.variance_reduction[:, 0].min() > 20
    # The plain quantiles are interpolated, with a noise of their own that is a part of their mcse.
    misses = table.quantiles.plain_mean - np.quantile(values, [0.9, 0.1], axis=(0, 1))
    assert (abs(misses) <= 1.5 * table.quantiles.plain_mcse).all()
    assert_allclose(table.sd.plain_mean, values.std((0, 1)), atol=1e-9)
    assert_allclose([table.ess_bulk[:2], table.ess_tail[:2]], 300_000, rtol=0.25)


def test_a_long_chains_sds_take_one_call(long_chain):
    arrays, readings = counting(*long_chain)
    result = zv.sd(*arrays, effort="low")
    assert max(readings.values()) == 3
    assert (abs(result.mean - special.polygamma(1, 2) ** 0.5) < 4 * result.mcse).all()
    assert result.variance_reduction.min() > 1e3


def test_a_long_chains_wrong_scores_leave_its_summary_plain(long_chain):
    with pytest.warns(zv.ScoreWarning, match="flipped sign"):
        table = zv.summary(*lazy(long_chain[0], -long_chain[1], chunks=(1, 50_000, -1)), effort="low")
    for part in table.mean, table.sd, table.quantiles:
        assert_allclose(part.mean, part.plain_mean)


def test_weights_stay_on_the_workers(long_chain, monkeypatch):
    x, s = long_chain
    log_weights = 700 - np.exp(x[..., 0]) / 2
    log_weights[0, :10] = -np.inf
    s = s - np.exp(x) * [0.5, 0]
    expected = zv.zvcv(x, s, log_weights=log_weights)
    monkeypatch.setattr("zerovar._input.inputs.one_for_each_draw", None)
    arrays, weights = lazy(x, s, chunks=(1, 40_000, -1)), da.from_array(log_weights, chunks=(1, 33_333))
    assert_same(zv.zvcv(*arrays, log_weights=weights), expected)
    table = zv.summary(*arrays, np.exp(arrays[0][..., 0]), log_weights=weights, effort="low")
    law = stats.gamma(2, scale=1 / 1.5)
    assert (abs(table.quantiles.mean - law.ppf([0.05, 0.5, 0.95])) < 4 * table.quantiles.mcse).all()
    assert abs(zv.sd(*arrays, np.exp(arrays[0][..., 0]), log_weights=weights, method="zvcv").mean - law.std()) < 0.01


@pytest.mark.parametrize(
    ("where", "entry", "message"),
    [(np.s_[1, 2500], np.nan, "is NaN at .*2500"), (np.s_[:], -np.inf, "-inf everywhere")],
)
def test_bad_weights_are_named_by_the_workers(where, entry, message):
    log_weights = np.zeros(X.shape[:2])
    log_weights[where] = entry
    with pytest.raises(zv.InputError, match=message):
        zv.zvcv(*lazy(X, S), log_weights=da.from_array(log_weights, chunks=(1, 900)))


@pytest.mark.parametrize("scheduler", ["threads", "distributed"])
def test_a_pass_shows_its_progress(monkeypatch, scheduler):
    shares = []
    monkeypatch.setattr("zerovar._runtime.progress.Progress.show", lambda _, share: shares.append(share))
    with dask.config.set(scheduler=scheduler):
        result = zv.zvcv(*lazy(X, S, chunks=(1, 1000, -1)), progress=True)
    assert_same(result, zv.zvcv(X, S))
    assert set(np.arange(1, 9) / 8) <= set(shares)
