"""Values go through the default in blocks, on factorisations that they share. None may feel the others."""

import numpy as np
import pytest
import zerovar as zv
from numpy.testing import assert_allclose
from targets import log_gamma


def curve(x, count):
    return np.tanh(x @ np.random.default_rng(0).normal(0, 0.3, (x.shape[-1], count)))


@pytest.mark.parametrize(
    ("draws", "dimension", "is_weighted"),
    [(300, 2, False), (300, 2, True), (1200, 3, False), (5000, 7, False), (13_000, 2, False), (900, 25, True)],
)
def test_a_values_answer_does_not_depend_on_the_others(draws, dimension, is_weighted):
    x, scores = log_gamma(0, draws, dimension)
    weights = np.random.default_rng(1).normal(0, 0.3, draws) if is_weighted else None
    options = {"effort": "low", "log_weights": weights}
    # The score's answer is exact, and the last is beyond the first block.
    values = np.c_[scores[:, 0], x[:, 0] > 0, curve(x, 66)]
    together = zv.estimate(x, scores, values, **options)
    for column in 0, 1, -1:
        alone = zv.estimate(x, scores, values[:, column], **options)
        assert abs(alone.mean - together.mean[column]) <= 0.01 * alone.mcse + 1e-12
        assert_allclose(alone.mcse, together.mcse[column], rtol=0.01, atol=1e-12)
    assert_allclose(sum(together.diagnostics["candidate_weights"]), 1)


def test_a_covariance_matrix_that_spans_blocks_has_each_entry_in_its_place():
    rng = np.random.default_rng(0)
    x, loadings = rng.normal(size=(300, 3)), rng.normal(size=(3, 14))
    assert_allclose(zv.covariance(x, -x, x @ loadings).mean, loadings.T @ loadings, atol=1e-8)


def test_many_values_fit_a_budget_that_their_batch_sums_would_not():
    x, scores = log_gamma(0, 400, 2)
    values = curve(x, 300)
    tight, ample = zv.estimate(x, scores, values, memory="20 MB"), zv.estimate(x, scores, values[:, -1])
    assert 8 * values.size * len(ample.diagnostics["candidates"]) > 20e6
    assert "limited_by_memory" not in tight.diagnostics
    assert_allclose([tight.mean[-1], tight.mcse[-1]], [ample.mean, ample.mcse], rtol=0.01)


def test_a_sum_of_more_variables_than_an_expansion_has_terms_is_one_of_them():
    x = np.random.default_rng(0).normal(size=(3000, 130))
    chains = zv.prepare(x, -x, np.exp(x.sum(axis=1) / 130**0.5 / 2))
    mean = zv.estimate(chains)
    for result, truth in (mean, np.exp(1 / 8)), (zv.quantile(chains, probs=0.5), 1):
        assert abs(result.mean - truth) < 3 * result.mcse
        assert result.variance_reduction > 50
    assert not any("order 2" in name for name in mean.diagnostics["candidates"])


def test_polynomials_with_few_cross_terms_skip_a_value_that_needs_them_all():
    x, scores = log_gamma(0, 1500, 6)
    chains, name = zv.prepare(x, scores), "order 4 without cross terms"
    for values, is_tried in (x[:, 0], True), (np.cos(x.sum(axis=1) / 5), False):
        candidates = zv.estimate(chains, values=values, effort="low").diagnostics["candidates"]
        assert any(name in own for own in candidates) == is_tried
