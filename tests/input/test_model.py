"""A model stays with its chains through pickles, copies, selections and derived values."""

import copy
import importlib.util
import pickle
import subprocess
import sys
import threading
from dataclasses import replace

import numpy as np
import pytest
import zerovar as zv
from numpy.testing import assert_allclose, assert_array_equal
from zerovar._input.model import Record

X = np.random.default_rng(0).normal(size=(2, 100, 2))
POINTS = np.random.default_rng(1).normal(size=(7, 2))


def log_density(x):
    return -(x**2).sum(-1) / 2


def named(x):
    return {"a": np.exp(x[..., 0]), "pair": x**2}


def gaussian(draws=X):
    ragged = isinstance(draws, list)
    values = {name: [named(own)[name] for own in draws] for name in ("a", "pair")} if ragged else named(draws)
    scores = [-own for own in draws] if ragged else -draws
    model = zv.Model(log_density, lambda x: -x, named)
    return zv.Chains(draws, scores, values, dims={"pair": ["side"]}, coords={"side": ["l", "r"]}, model=model)


@pytest.fixture
def without_cloudpickle(monkeypatch):
    find = importlib.util.find_spec
    monkeypatch.setattr(importlib.util, "find_spec", lambda name, *more: name != "cloudpickle" and find(name, *more))


@pytest.mark.parametrize("again", [copy.copy, copy.deepcopy, lambda own: pickle.loads(pickle.dumps(own))])
def test_copies_keep_the_model_and_the_record(again):
    chains = zv.prepare(replace(gaussian(), _record=Record(log_density(X))).derive(b=lambda v: 2 * v["a"]))
    copied = again(again(again(chains)).select("b"))
    assert_array_equal(copied._record.log_densities, log_density(X))
    assert_array_equal(copied.model._density_and_scores(POINTS)[1], -POINTS)
    assert_allclose(copied.model.values(POINTS)["b"], 2 * np.exp(POINTS[:, 0]))


def test_functions_of_a_module_need_no_cloudpickle(without_cloudpickle):
    model = pickle.loads(pickle.dumps(zv.Model(log_density, values=named)))
    assert model.scores is None
    assert_array_equal(model.log_density(POINTS), log_density(POINTS))
    with pytest.raises(zv.InputError, match="install cloudpickle"):
        pickle.loads(pickle.dumps(gaussian())).model.scores(POINTS)


def test_a_model_that_cannot_be_pickled_leaves_the_rest_whole():
    lock = threading.Lock()
    copied = pickle.loads(pickle.dumps(replace(gaussian(), model=zv.Model(lambda x: lock))))
    assert_array_equal(copied.values["a"], np.exp(X[..., 0]))
    with pytest.raises(zv.InputError, match=r"left out when it was pickled \(TypeError"):
        pickle.loads(pickle.dumps(copied)).model.log_density(POINTS)


def test_the_record_serves_where_the_model_cannot_be_loaded():
    lock = threading.Lock()
    chains = replace(gaussian(), model=zv.Model(lambda x: lock), _record=Record(log_density(X)))
    result = zv.log_marginal_likelihood(pickle.loads(pickle.dumps(chains)), evaluations=0)
    assert result.mean == pytest.approx(np.log(2 * np.pi), abs=0.01)


def test_a_pickle_opens_without_the_models_module(tmp_path):
    (tmp_path / "chains").write_bytes(pickle.dumps(gaussian()))
    script = """
import pickle, zerovar as zv
chains = pickle.load(open("chains", "rb"))
pickle.dump(chains.select("a"), open("selected", "wb"))
print(zv.zvcv(chains)["pair"].mean.round(6))
try:
    chains.model.log_density(chains.draws[0])
except zv.InputError as error:
    print(error)
"""
    printed = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, check=True)
    assert printed.stdout.startswith("[1. 1.]\n`model` cannot be loaded from its pickle (ModuleNotFoundError")
    assert list(pickle.loads((tmp_path / "selected").read_bytes()).model.values(POINTS)) == ["a"]


@pytest.mark.parametrize("draws", [X, X[0], [X[0], X[1, :70]]], ids=["chains", "one", "ragged"])
def test_values_follow_select_and_derive(draws):
    axes = 2 if draws is X else 1
    chains = gaussian(draws).derive(total=lambda v: v["pair"].sum(axis=axes), more=lambda v: v["total"] + v["a"])
    values = chains.select("more", "pair[r]").model.values(POINTS)
    assert list(values) == ["more", "pair[r]"]
    assert_allclose(values["more"], (POINTS**2).sum(1) + np.exp(POINTS[:, 0]))
    assert_array_equal(values["pair[r]"], POINTS[:, 1] ** 2)


def test_chains_whose_values_are_their_draws():
    chains = zv.Chains(X[0, :, 0], -X[0, :, 0], model=zv.Model(log_density)).derive(cube=lambda v: v["x"] ** 3)
    assert_array_equal(chains.model.values(POINTS[:, :1])["cube"], POINTS[:, 0] ** 3)


def test_a_derived_value_that_would_mean_something_else_is_absent():
    noise, rng, power = X[..., 1], np.random.default_rng(2), 2
    chains = replace(gaussian(), values=named(X) | {"extra": noise}).derive(
        centred=lambda v: v["a"] - v["a"].mean(),
        noisy=lambda v: v["a"] + noise,
        of_extra=lambda v: v["extra"] + 1,
        power=lambda v: v["a"] ** power,
        simulated=lambda v: rng.normal(v["a"]),
    )
    assert list(chains.model.values(POINTS)) == ["a", "pair", "power", "simulated"]
    power = 3
    assert "power" not in chains.model.values(POINTS)


def test_other_values_and_other_targets():
    chains = replace(gaussian(), _record=Record(log_density(X)))
    assert zv.prepare(chains, values={"a": X[..., 1]}).model.values is None
    assert_array_equal(zv.prepare(chains, values=np.sin).model.values(POINTS), np.sin(POINTS))
    shifted = chains.reweight(0.01 * X[..., 0], np.broadcast_to([0.01, 0], X.shape))
    assert shifted.model is None and shifted._record is None


def test_what_is_no_model_is_refused():
    with pytest.raises(zv.InputError, match=r"`model` is function\. Pass a zerovar\.Model"):
        zv.Chains(X, -X, model=log_density)
