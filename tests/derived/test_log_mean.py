"""`log_mean` within a budget, and with draws that have no weight."""

import tracemalloc

import dask.array as da
import numpy as np
import pytest
import zerovar as zv
from numpy.testing import assert_allclose

X = np.random.default_rng(0).normal(size=(2, 250, 1))
SLOPES = np.linspace(0, 0.3, 3000)
#: 12 MB, whose log means are half the squared slopes.
VALUES = X * SLOPES


def peak_of(function):
    """Of NumPy's arrays and Python's objects. The core's own memory is not traced."""
    tracemalloc.start()
    try:
        return function(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("values", [VALUES, {"f": VALUES}], ids=["array", "named"])
def test_many_values_are_taken_in_parts(values):
    result, peak = peak_of(lambda: zv.log_mean(X, -X, values, method="zvcv", order=4, memory="8 MB"))
    whole = zv.log_mean(X, -X, values, method="zvcv", order=4)
    assert peak < 4e6
    assert (result.names, result.diagnostics["constant"]) == (whole.names, ["f[0]"])
    assert_allclose([result.mean, result.mcse], [whole.mean, whole.mcse], atol=1e-9)
    assert_allclose(result["f"].mean, SLOPES**2 / 2, atol=1e-4)


def test_a_named_methods_probabilities_are_taken_in_parts():
    result, peak = peak_of(lambda: zv.probability(X, -X, VALUES, above=0, method="zvcv", memory="8 MB"))
    assert peak < 8e6 and "parts" in result.method
    whole = zv.probability(X, -X, VALUES, above=0, method="zvcv")
    np.testing.assert_allclose([result.mean, result.mcse], [whole.mean, whole.mcse], atol=1e-9)


def test_a_warning_of_every_part_is_given_once():
    with pytest.warns(zv.ScoreWarning, match="flipped sign") as caught:
        result = zv.log_mean(X, X, VALUES[..., :400], method="zvcv", order=1, memory="4 MB")
    assert [str(own.message) for own in caught] == result.diagnostics["warnings"]
    assert sum("flipped sign" in message for message in result.diagnostics["warnings"]) == 1


def test_named_values_are_chosen_before_they_are_joined():
    chains = zv.Chains(X, -X, {"many": VALUES, "x": X}, digits=6)
    with pytest.raises(zv.InputError, match=r"Joining the named `values` needs 12\.0 MB"):
        zv.zvcv(chains, memory="8 MB")
    result, peak = peak_of(lambda: zv.zvcv(chains, var_names="many", order=1, memory="20 MB"))
    assert peak < 8e6
    assert_allclose(result.mean, 0, atol=1e-12)


@pytest.mark.parametrize("outlier", [1000, np.inf, np.nan])
@pytest.mark.parametrize("as_given", [np.asarray, da.from_array])
def test_a_draw_with_no_weight_changes_nothing(outlier, as_given):
    values, log_weights = X / 2, np.zeros(X.shape[:2])
    log_weights[1, 7] = -np.inf
    expected = zv.log_mean(X, -X, values, log_weights=log_weights, method="zvcv", order=5)
    values[1, 7] = outlier
    result = zv.log_mean(*map(as_given, (X, -X, values)), log_weights=as_given(log_weights), method="zvcv", order=5)
    assert_allclose([result.mean, expected.mean], 1 / 8, atol=1e-4)
    assert_allclose(result.plain_mean, expected.plain_mean, rtol=1e-9)
