"""The recipes of docs/publishing.md, against quadrature of their regression."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import zerovar as zv
from numpy.testing import assert_allclose
from recipes import need, recipe
from scipy import stats


@pytest.fixture(autouse=True)
def figures():
    plt.switch_backend("agg")
    yield
    plt.close("all")


def regression(x, y, power):
    """Sigmas, their weights, and the coefficients' means and covariances, with the priors raised to `power`."""
    sigmas, design = np.linspace(0.02, 1.5, 1500), np.vander(x, 3, increasing=True)
    covariances = np.linalg.inv(design.T @ design / sigmas[:, None, None] ** 2 + power * np.eye(3))
    means = covariances @ design.T @ y / sigmas[:, None] ** 2
    marginals = design @ design.T / power + sigmas[:, None, None] ** 2 * np.eye(len(y))
    logs = -(np.linalg.slogdet(marginals)[1] + np.linalg.inv(marginals) @ y @ y + power * (sigmas / 0.5) ** 2) / 2
    weights = np.exp(logs - logs.max())
    return sigmas, weights / weights.sum(), means, covariances


@pytest.mark.parametrize("sampler", ["NumPyro", "PyMC"])
def test_predictions_and_power_scaling(sampler):
    need(sampler.lower())
    names = {}
    exec(recipe(f"Predictions in {sampler}", page="publishing"), names)
    sigmas, weights, means, covariances = regression(names["x"], names["y"], 1)
    design = np.vander(np.linspace(0, 3.5, 15), 3, increasing=True)
    spreads = np.sqrt(np.einsum("pi,sij,pj->sp", design, covariances, design) + sigmas[:, None] ** 2)
    law, ends = stats.norm(means @ design.T, spreads), names["new"].quantiles
    for prob, end, error in zip([0.05, 0.95], ends.mean, ends.mcse, strict=True):
        assert (weights @ law.cdf(end - 4 * error) < prob).all()
        assert (weights @ law.cdf(end + 4 * error) > prob).all()
    assert np.median(ends.variance_reduction) > 30
    if sampler == "NumPyro":
        exec(recipe("Predictions in NumPyro", 1, page="publishing"), names)

    exec(recipe(f"Power-scaling in {sampler}", page="publishing"), names)
    _, scaled_weights, scaled_means, _ = regression(names["x"], names["y"], 1.05)
    before, after = weights @ np.c_[means, sigmas], scaled_weights @ np.c_[scaled_means, sigmas]
    found = names["shifted"].mean
    assert (abs(found.mean - after) < 4 * found.mcse).all()
    assert (abs(found.mean - before)[:3] > 10 * found.mcse[:3]).all()


def test_arvizs_plots_draw_our_figures():
    arviz = need("arviz")
    if arviz.__version__ < "1":
        pytest.skip("these plots came with ArviZ 1")
    x = np.random.default_rng(0).normal(size=(2, 300, 3))
    values = {"beta": x[..., :2] + [0, 3], "sigma": np.exp(x[..., 2] / 4)}
    labels = {"dims": {"beta": ["side"]}, "coords": {"side": ["left", "right"]}}
    names = {"zv": zv, "chains": zv.Chains(x, -x, values, **labels)}
    names["trace"] = arviz.from_dict({"posterior": values}, **labels)
    exec(recipe("In ArviZ", page="publishing"), names)

    def drawn(plot, visual):
        return names[plot].viz[visual]["beta"].sel(side="right").item()

    points, heights = drawn("densities", "dist").get_data()
    assert_allclose(heights, stats.norm.pdf(points, 3), atol=2e-3)
    assert_allclose(drawn("densities", "credible_interval").get_xdata(), stats.norm.interval(0.89, 3), atol=2e-3)
    assert_allclose(drawn("forest", "trunk").get_xdata(), stats.norm.interval(0.5, 3), atol=2e-3)
    assert drawn("forest", "point_estimate").get_offsets()[0, 0] == pytest.approx(3)
