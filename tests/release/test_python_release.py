"""Programs and files from each release keep working. Additions pass; removals and changes do not."""

import csv
import inspect
import io
import json
import pickle
import re

import numpy as np
import pytest
import released
import zerovar as zv
from numpy.testing import assert_allclose
from scipy import stats

#: How many public classes each release has.
RELEASES = {"0.1.0": 13, "0.2.0": 14}
#: Each coordinate of the stored chains has this law.
LAW = stats.loggamma(5)
TOLERANCE = {"rtol": 1e-9, "atol": 1e-12}
#: Calls whose released `mcse` was wrong, each with the reason. Their estimates are held all the same.
CORRECTED_ERROR_BARS = {("0.1.0", "zvcv order 0"): "with no controls, the error bar is the plain one"}

pytestmark = pytest.mark.filterwarnings("ignore::zerovar.ReliabilityWarning")
every_release = pytest.mark.parametrize("release", RELEASES)


def stored(release, name):
    path = released.STORED / release / f"{name}.json"
    return json.loads(path.read_text()) if path.exists() else {}


def inputs(release):
    return dict(np.load(released.STORED / release / "inputs.npz"))


def every_entry(record, among=None):
    found = [(release, name) for release in RELEASES for name in stored(release, record) if not among or name in among]
    return pytest.mark.parametrize(("release", "name"), found)


@every_release
def test_every_released_call_is_still_accepted(release):
    today = released.signatures()
    for name, before in stored(release, "signatures").items():
        assert name in today
        if before is None:
            continue
        now = today[name]
        positional = [key for key, own in before.items() if own["kind"] == "POSITIONAL_OR_KEYWORD"]
        assert list(now)[: len(positional)] == positional, name
        for key, own in before.items():
            assert now[key]["kind"] == own["kind"], (name, key)
            assert own["default"] in (None, now[key]["default"]), (name, key)
        added = [own for key, own in now.items() if key not in before]
        assert all(own["default"] or own["kind"].startswith("VAR_") for own in added), name


@every_entry("estimates")
def test_named_methods_give_the_released_numbers(release, name):
    result = released.estimates(inputs(release))[name]()
    for column, before in stored(release, "estimates")[name].items():
        if column != "mcse" or (release, name) not in CORRECTED_ERROR_BARS:
            assert_allclose(getattr(result, column), before, **TOLERANCE, err_msg=column)
    assert set(stored(release, "diagnostics")[name]) <= set(result.diagnostics)


@every_entry("arrays")
def test_helpers_give_the_released_numbers(release, name):
    assert_allclose(released.arrays(inputs(release))[name](), stored(release, "arrays")[name], **TOLERANCE)


@every_entry("names")
def test_the_default_keeps_its_names_and_shapes_and_is_right(release, name):
    truth = {
        "estimate": np.full(2, LAW.mean()),
        "sd": np.full(2, LAW.std()),
        "covariance": LAW.var() * np.eye(2),
        "correlation": np.eye(2),
        "quantile": LAW.ppf([[0.25] * 2, [0.5] * 2]),
        "density": LAW.pdf([[1.25] * 2, [1.75] * 2]),
        "probability": np.full(2, LAW.sf(1.5)),
    }[name]
    result = released.defaults(inputs(release))[name]()
    assert result.names == stored(release, "names")[name]
    assert result.mean.shape == result.mcse.shape == truth.shape
    assert (abs(result.mean - truth) <= 5 * result.mcse + 1e-12).all()
    assert (result.mcse <= result.plain_mcse + 1e-12).all()


def unpickled(release):
    return pickle.loads((released.STORED / release / "objects.pickle").read_bytes())


@every_release
def test_a_pickle_of_every_released_class_opens(release):
    objects = unpickled(release)
    classes = [name for name in stored(release, "signatures") if inspect.isclass(getattr(zv, name, None))]
    assert len(classes) == RELEASES[release]
    for name in classes:
        assert type(objects[name]) is getattr(zv, name)
    assert [objects[type(kernel).__name__] for kernel in released.KERNELS] == released.KERNELS
    assert objects["ScoreCheck"].passed
    assert objects["InputError"].args == ("A message.",)
    assert isinstance(objects["refusal"], zv.InputError)
    assert all(function is getattr(zv, name) for name, function in objects["functions"].items())


@every_release
def test_unpickled_objects_are_whole(release):
    objects = unpickled(release)
    expected = stored(release, "estimates")["zvcv order 2"]["mean"]
    chains, accumulator = objects["Chains"], objects["Accumulator"]
    for result in objects["Estimate"], zv.zvcv(chains), accumulator.estimate():
        assert_allclose(result.mean, expected, **TOLERANCE)
        assert list(result.to_pandas().index) == ["wave[left]", "wave[right]"]
        assert result.to_xarray()["wave"].dims == ("summary", "side")
        assert "A doubt." in repr(result["wave"])
    assert chains.select("wave[left]").shapes == {"wave[left]": ()}
    accumulator.push(chains)
    assert len(accumulator) == 1200


def test_an_unpickled_summary_is_whole():
    objects = unpickled("0.2.0")
    table = objects["Summary"]
    assert list(table.to_pandas()) == summary_columns("q5", "q50", "q95")
    assert table.names == ["wave[left]", "wave[right]"]
    assert table.probs == (0.05, 0.5, 0.95)
    assert table.to_xarray()["wave"].dims == ("summary", "side")
    assert "A doubt." in repr(table)
    assert "wave[left]" in table._repr_html_()
    assert objects["quantiles"].to_xarray()["wave"].dims == ("summary", "prob", "side")
    assert objects["densities"]["wave[left]"].diagnostics["at"].tolist() == [0.9]
    assert objects["covariances"].to_xarray()["covariance"].dims == ("summary", "row", "column")


def summary_columns(*quantiles):
    figures = ["mean", "sd", *quantiles]
    return [*figures, *(f"mcse_{figure}" for figure in figures), "ess_bulk", "ess_tail", "r_hat"]


def test_public_classes_pickle_under_their_public_names():
    classes = [kind for name in zv.__all__ if inspect.isclass(kind := getattr(zv, name))]
    assert {kind.__module__ for kind in classes} == {"zerovar"}


def flags(text):
    """Each flag in a help text, with its choices."""
    found = {}
    for flag, choices in re.findall(r"(?:^  |, )(--?[a-z-]+)(?: \{(.*?)\})?", text, re.MULTILINE):
        found.setdefault(flag, set()).update(filter(None, choices.split(",")))
    return found


@every_release
def test_the_command_keeps_its_flags_and_their_choices(release):
    before, now = flags((released.STORED / release / "help.txt").read_text()), flags(released.command("--help"))
    assert len(before) > 20
    for flag, choices in before.items():
        # From Python 3.13 the choices follow only a flag's long form.
        assert flag in now
        assert choices <= now[flag] or not flag.startswith("--")


def rows_of(text, name):
    if name.endswith(".csv"):
        return list(csv.DictReader(io.StringIO(text), quoting=csv.QUOTE_NONNUMERIC))
    document = json.loads(text)
    assert isinstance(document["method"], str)
    assert isinstance(document["warnings"], list)
    return document["estimates"]


@every_entry("outputs", released.COMMANDS)
def test_the_command_writes_the_released_columns(release, name):
    written = released.command(released.STORED / release / "command.npz", *released.COMMANDS[name])
    follow_mcse = ("mcse", "variance_reduction", "ess") if (release, "zvcv order 2") in CORRECTED_ERROR_BARS else ()
    for now, before in zip(rows_of(written, name), rows_of(stored(release, "outputs")[name], name), strict=True):
        assert list(now)[: len(before)] == list(before)
        assert now["name"] == before["name"]
        for column in before.keys() - {"name", *follow_mcse}:
            assert now[column] == pytest.approx(before[column], rel=1e-9)


@every_entry("outputs", released.SUMMARIES)
def test_the_command_writes_the_released_summary(release, name):
    written = released.command(released.STORED / release / "command.npz", *released.SUMMARIES[name])
    for now, before in zip(rows_of(written, name), rows_of(stored(release, "outputs")[name], name), strict=True):
        assert list(now)[: len(before)] == list(before)
        assert now["name"] == before["name"]
        for column in "ess_bulk", "ess_tail", "r_hat":
            assert now[column] == pytest.approx(before[column], rel=1e-9)
        quantiles = {column: LAW.ppf(float(column[1:]) / 100) for column in before if column.startswith("q")}
        for column, truth in {"mean": LAW.mean(), "sd": LAW.std(), **quantiles}.items():
            error = f"mcse_{column}"
            assert abs(now[column] - truth) <= 5 * now[error]
            # An error bar may be corrected upwards, but not to the plain ones, which are 0.03 and more.
            assert now[error] < max(0.02, 2 * before[error])
