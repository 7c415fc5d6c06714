"""Combinations of estimates get their error bar from the batch sums that results keep."""

import pickle

import numpy as np
import pytest
import zerovar as zv
from numpy.testing import assert_allclose, assert_array_equal
from zerovar._result.batch_sums import combined


def noisy_pair(seed):
    """Two values with equal laws, whose noise no control removes, and which share most of it."""
    rng = np.random.default_rng(seed)
    x, noise = rng.normal(size=(2, 200, 1)), rng.normal(size=(2, 200, 1))
    return x, -x, x + noise + 0.5 * rng.normal(size=(2, 200, 2))


def test_the_bars_of_a_sum_and_of_a_difference_follow_their_real_errors():
    signs, errors, bars = np.array([[1, 1], [1, -1]]), [], []
    for seed in range(40):
        result = zv.estimate(*noisy_pair(seed), effort="low")
        errors.append(signs @ result.mean)
        bars.append(combined(signs * result.mcse, result._batch_sums)[0])
    assert (np.mean(np.abs(errors) < 1.96 * np.array(bars), axis=0) >= 0.9).all()
    of_sum, of_difference = np.median(bars, axis=0)
    assert 1 < of_sum / (4.5 / 400) ** 0.5 < 1.6
    assert (0.5 / 400) ** 0.5 < of_difference < 0.75 * of_sum


def test_every_column_keeps_them_for_each_name():
    x, scores, pair = noisy_pair(0)
    values = {"one": pair[..., 0], "mirrored": 5 - 100 * pair[..., 0]}
    table = zv.summary(x, scores, values, probs=[0.5], effort="low")
    for result, sign in (table.mean, -1), (table.sd, 1), (table.quantiles, -1):
        (one,), (mirrored,) = (result[name]._batch_sums for name in values)
        assert one.any() == (result["one"].mean != result["one"].plain_mean)
        assert_allclose(mirrored, sign * one, atol=0.02)
    assert_array_equal(pickle.loads(pickle.dumps(table)).mean._batch_sums, table.mean._batch_sums)


@pytest.mark.parametrize("method", [zv.zvcv, zv.secf])
def test_a_named_method_keeps_them_too(method):
    x, scores, _ = noisy_pair(0)
    result = method(x, scores, np.concatenate([abs(x), 5 - 100 * abs(x)], axis=-1))
    one, mirrored = result._batch_sums
    assert 0 < one @ one <= 1
    assert_allclose(mirrored, -one, atol=0.02)
