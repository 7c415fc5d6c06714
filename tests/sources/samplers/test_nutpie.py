import numpy as np
import pytest
import zerovar as zv
from model_checks import check_at_draws
from recipes import check_means, need, run_recipe

nutpie = need("nutpie")
pm = need("pymc")


def test_recipe():
    result = run_recipe("nutpie")["result"]
    check_means(result)
    assert result.names == ["rate", "weights[red]", "weights[green]", "weights[blue]"]


def test_gradients_that_were_not_stored_are_computed_from_the_model():
    names = run_recipe("nutpie")
    bare = nutpie.sample(names["compiled"], chains=2, seed=1, progress_bar=False)
    with pytest.raises(zv.InputError, match="store_gradient=True"):
        zv.from_nutpie(bare)
    computed, stored = zv.from_nutpie(bare, names["model"]), zv.from_nutpie(names["trace"])
    np.testing.assert_allclose(computed.draws, stored.draws, atol=1e-9)
    np.testing.assert_allclose(computed.scores, stored.scores, atol=1e-9)


def test_stored_gradients_keep_a_model_that_is_passed_or_in_context():
    names = run_recipe("nutpie")
    bare, passed = zv.from_nutpie(names["trace"]), zv.from_nutpie(names["trace"], names["model"])
    check_at_draws(passed)
    assert bare.model is None and bare._record.doubt is None
    np.testing.assert_array_equal(bare._record.log_densities, passed._record.log_densities)
    with names["model"]:
        assert zv.prepare(names["trace"]).model is not None


def test_another_model_is_refused_only_when_it_is_used():
    trace = run_recipe("nutpie")["trace"]
    with pm.Model() as other:
        pm.Gamma("rate", 4, 2)
        assert zv.from_nutpie(trace).model is None
    with pytest.raises(zv.InputError, match="lacks the trace's weights"):
        zv.from_nutpie(trace, other).model.scores(np.zeros((1, 3)))
    with other:
        pm.Dirichlet("weights", [2, 3, 5])
        chains = zv.from_nutpie(trace)
    with pytest.raises(zv.InputError, match="no longer the one that was sampled"):
        chains.model.scores(np.zeros((1, 3)))
