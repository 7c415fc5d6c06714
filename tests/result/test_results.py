"""Tables, conversions and the account of what was gained."""

import pickle
import pickletools
import re
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import zerovar as zv
from zerovar._result.digits import with_error

X = np.random.default_rng(0).normal(size=(2, 200, 2))
GRID = np.sin(X[..., :, None] * [0.5, 1, 1.5])
CHAINS = zv.Chains(
    X,
    -X,
    {"grid": GRID, "wave": np.cos(X[..., 0]), "pair": np.exp(X)},
    dims={"grid": ["side", "day"]},
    coords={"side": pd.Index(["left", "right"]), "day": pd.date_range("2020-01-01", periods=3)},
)


@pytest.fixture(scope="module")
def result():
    return zv.zvcv(CHAINS)


@pytest.mark.parametrize(
    ("mean", "mcse", "shown"),
    [
        (1.23456, 0.0123, ("1.235", "0.012")),
        (1.5, 0.0002, ("1.50000", "0.00020")),
        (0.99996, 0.00996, ("1.000", "0.010")),
        (-0.0004, 0.03, ("0.000", "0.030")),
        (0.004, 0.03, ("0.004", "0.030")),
        (12345.6, 234, ("12350", "230")),
        (1.23456e20, 3e17, ("1.2346e+20", "3.0e+17")),
        (1 / 3, 1e-30, ("0.333333333333333", "1.0e-15")),
        (2.5, 0.0, ("2.5", "0")),
        (np.nan, np.nan, ("-", "-")),
    ],
)
def test_digits_follow_the_mcse(mean, mcse, shown):
    assert with_error(mean, mcse) == shown


def test_pandas(result):
    frame = result.to_pandas()
    assert list(frame) == ["mean", "mcse", "plain_mean", "plain_mcse", "variance_reduction", "ess"]
    assert frame.loc["grid[right,2020-01-02]", "plain_mean"] == pytest.approx(GRID[..., 1, 1].mean())
    np.testing.assert_array_equal(frame["mcse"], result.mcse)


def test_xarray(result):
    dataset = result.to_xarray()
    assert dataset["grid"].dims == ("summary", "side", "day")
    assert dataset["pair"].dims == ("summary", "pair_dim_0")
    np.testing.assert_allclose(dataset["grid"].sel(summary="plain_mean"), GRID.mean(axis=(0, 1)))
    assert dataset["grid"].sel(summary="mcse", side="right", day="2020-01-01") == result["grid"].mcse[1, 0]
    assert result["grid"].to_xarray()["grid"].identical(dataset["grid"])
    assert zv.zvcv(X, -X, GRID).to_xarray()["f"].shape == (6, 2, 3)
    with pytest.raises(zv.InputError, match="Rename summary"):
        zv.zvcv(X, -X, {"summary": X}).to_xarray()


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"dims": {"grid": ["side"]}}, "names 1 axes"),
        ({"coords": {"side": ["left"]}}, "1 labels for 'side'"),
        ({"digits": 0}, "`digits`"),
        ({"sampling_time": -1}, "`sampling_time`"),
    ],
)
def test_bad_descriptions_of_chains(change, cause):
    with pytest.raises(zv.InputError, match=cause):
        zv.zvcv(replace(CHAINS, **change))


def test_a_pickle_holds_only_the_public_class_and_opens_without_later_fields(result):
    data = pickle.dumps(result)
    words = {argument for _, argument, _ in pickletools.genops(data) if isinstance(argument, str)}
    assert {word for word in words if word.startswith(("zerovar", "pandas", "xarray"))} == {"zerovar"}
    copy = pickle.loads(data)
    assert repr(copy) == repr(result)
    for field in "_axes", "_quantity", "_draw_count":
        del vars(copy)[field]
    assert "gain:" in repr(copy)
    assert copy.to_xarray()["grid"].shape == (6, 2, 3)


@pytest.mark.parametrize("path", sorted((Path(__file__).parents[1] / "stored").glob("estimate-*.pickle")))
def test_results_stored_by_every_release_open(path):
    """Each file holds the fixture `result`. Never write one again."""
    stored = pickle.loads(path.read_bytes())
    assert stored.to_xarray()["grid"].dims == ("summary", "side", "day")
    assert abs(stored["wave"].mean - np.exp(-0.5)) < 3 * stored["wave"].mcse
    assert "grid[left," in repr(stored)


@pytest.mark.parametrize(
    ("reduction", "cost", "lines"),
    [
        (
            101,
            3,
            ["would need 100 times the draws, 40,000 more", "cost: 3 s, against 3.3 min to sample those draws: worth"],
        ),
        (2, 3, ["2 times the draws, 400 more", "cost: 3 s, against 2 s to sample those draws: not worth it"]),
        (1, 0.5, ["gain: none", "cost: 0.5 s: not worth it"]),
    ],
)
def test_gain_in_draws_and_seconds(result, reduction, cost, lines):
    times = {"sampling_time": 2.0, "control_variate_time": cost}
    text = repr(replace(result["wave"], variance_reduction=np.float64(reduction), diagnostics=times))
    assert [line for line in lines if line not in text] == []


def test_cost_includes_the_scores_and_needs_a_sampling_time(result):
    assert "cost:" not in repr(result)
    assert "not worth it" in repr(zv.zvcv(replace(CHAINS, sampling_time=1, score_time=1e6)))


def test_names_stay_text():
    result = zv.zvcv(X, -X, {"<b>$x$\x1b[0m\n": X[..., 0]})
    assert r"<b>$x$\x1b[0m\n" in repr(result)
    assert "&lt;b&gt;<span>$</span>x" in result._repr_html_()
    assert "<b>" not in result._repr_html_()


def test_a_long_table_is_shortened():
    text = repr(zv.zvcv(X, -X, np.sin(X[..., :1] * np.linspace(0.1, 1, 300))))
    assert re.findall(r"^f\[(\d+)\]", text, re.MULTILINE) == [str(i) for i in [*range(20), *range(280, 300)]]
    assert "300 rows" in text


def test_optional_packages_are_not_imported(result, monkeypatch):
    code = "import sys, zerovar; print(*{name.partition('.')[0] for name in sys.modules})"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert "zerovar" in loaded
    assert not {"pandas", "xarray", "matplotlib", "jax", "scipy", "pymc", "dask", "zarr"} & set(loaded)
    monkeypatch.setitem(sys.modules, "xarray", None)
    with pytest.raises(ModuleNotFoundError, match="pip install xarray"):
        result.to_xarray()
