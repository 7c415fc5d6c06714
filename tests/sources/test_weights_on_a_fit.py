"""Weights change the target, and a fit's own scores do not follow."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
import zerovar as zv
from stan_writer import write_run


@pytest.fixture
def fit(tmp_path):
    """With mu ~ N(3, 1), which the weights exp(mu/50) move by 0.02."""
    return zv.read_stan(write_run(tmp_path, samples=400).output)


@pytest.mark.parametrize("function", [zv.estimate, zv.zvcv, zv.summary, zv.sd, zv.covariance, zv.log_mean])
def test_they_are_refused_with_the_way_out(fit, function):
    derived = fit.derive(twice=lambda v: 2 * v["mu"])
    for chains in fit, fit.select("mu"), derived, pickle.loads(pickle.dumps(fit)), zv.prepare(fit):
        with pytest.raises(zv.InputError, match=r"undo the weights.*reweight"):
            function(chains, log_weights=fit.values["mu"] / 50)


def test_scores_that_the_user_supplies_keep_their_meaning(fit):
    scores, log_weights = fit.scores + np.array([0.02, 0]), fit.values["mu"] / 50
    for chains in replace(fit, scores=scores), zv.Chains(fit.draws, scores, fit.values):
        assert zv.zvcv(chains, log_weights=log_weights)["mu"].mean == pytest.approx(3.02, abs=1e-9)


def test_equal_weights_change_nothing(fit):
    assert zv.zvcv(fit, log_weights=np.full((1, 400), 2.0))["mu"].mean == pytest.approx(3, abs=1e-9)
