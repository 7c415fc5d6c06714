"""Prepared chains give the answers of unprepared ones, whatever was asked or changed before."""

import copy
import dataclasses
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import zerovar as zv
from numpy.testing import assert_allclose, assert_array_equal


def log_gamma(shape=4.0, seed=0, size=(2, 150, 2)):
    x = np.log(np.random.default_rng(seed).gamma(shape, size=size))
    return x, shape - np.exp(x)


def named(x):
    return {"rate": np.exp(x), "wave": np.sin(x[..., 0] * x[..., 1])}


def assert_same(result, expected):
    assert (result.names, result.method) == (expected.names, expected.method)
    assert result.mean.shape == expected.mean.shape
    assert_allclose(result.mcse, expected.mcse, rtol=1e-3, atol=1e-11)
    assert (abs(result.mean - expected.mean) <= 1e-3 * expected.mcse + 1e-11).all()


@pytest.fixture
def asked():
    """Chains that have answered a question, so that there is something to go stale."""
    x, scores = log_gamma()
    chains = zv.prepare(x, scores, named(x))
    zv.summary(chains)
    return chains


def test_every_kind_of_question_gets_the_unprepared_answer(asked):
    plain = zv.Chains(asked.draws, asked.scores, asked.values)
    for ask in (
        zv.estimate,
        zv.sd,
        zv.correlation,
        zv.zvcv,
        lambda chains: zv.quantile(chains, probs=[0.2, 0.9]),
        lambda chains: zv.probability(chains.select("rate"), above=3),
        lambda chains: zv.estimate(chains.derive(total=lambda v: v["rate"].sum(-1)).select("total")),
        lambda chains: zv.estimate(chains, values=np.cos),
    ):
        assert_same(ask(asked), ask(plain))


def test_each_form_of_input_keeps_its_names_and_shape():
    x, scores = log_gamma()
    frames = [pd.DataFrame(own[0], columns=["a", "b"]) for own in (x, scores)]
    for arguments in (
        (x, scores),
        (x[0, :, 0], scores[0, :, 0]),
        (x[0, :, 0], scores[0, :, 0], np.exp),
        (x, scores, x[..., None] * x[..., None, :]),
        ([x[0], x[1, :90]], [scores[0], scores[1, :90]], {"first": [x[0, :, 0], x[1, :90, 0]]}),
        (frames[0], frames[1][["b", "a"]]),
        (zv.Chains(x, scores, named(x), dims={"rate": ["side"]}, coords={"side": ["left", "right"]}),),
    ):
        assert_same(zv.estimate(zv.prepare(*arguments)), zv.estimate(*arguments))


def test_changing_the_arrays_afterwards_changes_nothing():
    x, scores = log_gamma()
    values = named(x)
    expected = zv.estimate(x, scores, values)
    chains = zv.prepare(x, scores, values)
    for array in x, scores, *values.values():
        array[:] = 0
    assert_same(zv.estimate(chains), expected)
    with pytest.raises(ValueError, match="read-only"):
        chains.scores[0, 0, 0] = 1


def test_other_draws_and_scores_are_learned_afresh(asked):
    x, scores = log_gamma(2.0, seed=1)
    assert_same(zv.estimate(dataclasses.replace(asked, draws=x, scores=scores, values=None)), zv.estimate(x, scores))
    zv.estimate(asked)
    with pytest.warns(zv.ScoreWarning, match="sign"):
        zv.estimate(dataclasses.replace(asked, scores=-asked.scores))


def test_other_options_are_learned_afresh(asked):
    weights = np.random.default_rng(2).normal(0, 0.3, size=(2, 150))
    for options in {"log_weights": weights}, {"noisy_scores": True}, {"effort": "low"}, {"memory": "3 MB"}, {}:
        assert_same(zv.estimate(asked, **options), zv.estimate(asked.draws, asked.scores, asked.values, **options))


def test_reweighted_chains_have_the_new_target(asked):
    ratios = 0.5 * asked.draws[..., 0], np.broadcast_to([0.5, 0.0], asked.draws.shape)
    for chains in asked.reweight(*ratios), zv.prepare(asked.reweight(*ratios)):
        assert_allclose(zv.estimate(chains)["rate"].mean, [4.5, 4], atol=1e-6)


def test_a_pickle_holds_only_the_inputs(asked):
    stored = pickle.dumps(asked)
    assert len(stored) < 1.1 * len(pickle.dumps(zv.Chains(asked.draws, asked.scores, asked.values)))
    for again in pickle.loads(stored), copy.deepcopy(asked):
        assert type(again) is type(asked)
        assert_same(zv.estimate(again), zv.estimate(asked))


def test_threads_may_share_prepared_chains():
    x, scores = log_gamma()
    chains, efforts = zv.prepare(x, scores), ["low", "medium"] * 3
    with ThreadPoolExecutor(3) as pool:
        results = list(pool.map(lambda effort: zv.estimate(chains, effort=effort), efforts))
    for result, effort in zip(results, efforts, strict=True):
        assert_same(result, zv.estimate(x, scores, effort=effort))


def test_bad_scores_are_refused_at_once_but_bad_values_are_set_aside():
    x, scores = log_gamma()
    with pytest.raises(zv.InputError, match="`scores` is NaN at row 0 of chain 0"):
        zv.prepare(x, scores * np.nan)
    chains = zv.prepare(zv.Chains(x, scores, {"rate": np.exp(x), "log": np.where(x > 1, 0, -np.inf)}))
    assert_array_equal(chains.values["log"] == 0, x > 1)
    with pytest.warns(zv.ReliabilityWarning, match="log"):
        assert_array_equal(np.isnan(zv.estimate(chains).mean), [False, False, True, True])


def test_an_angle_is_kept_as_it_was_drawn():
    x = np.random.default_rng(0).vonmises(3.0, 6.0, (2, 200, 1))
    given = zv.Chains(x, -6 * np.sin(x - 3))
    chains = zv.prepare(given)
    assert_array_equal(chains.draws, x)
    assert_same(zv.estimate(chains), zv.estimate(given))
