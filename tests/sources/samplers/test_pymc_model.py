"""The model that PyMC's chains keep. Most of these traces are made by hand, since sampling takes far longer."""

import pickle
from types import SimpleNamespace

import numpy as np
import pytest
import xarray
import zerovar as zv
from model_checks import check_at_draws, check_far_away, check_unit_mass
from recipes import need, run_recipe
from scipy import integrate, stats

pm = need("pymc")
transforms = pm.distributions.transforms

pytestmark = pytest.mark.filterwarnings("ignore:The trace has no record")


def chains_of(model):
    """At random values of the transformed variables, and of those that they give."""
    rng, start = np.random.default_rng(0), model.initial_point(0)
    outputs = model.unobserved_value_vars
    function = model.compile_fn(outputs, inputs=model.value_vars, mode="FAST_COMPILE", on_unused_input="ignore")
    draws = [function({name: own + rng.normal(0, 0.1, own.shape) for name, own in start.items()}) for _ in range(20)]
    arrays = {own.name: np.array(column)[None] for own, column in zip(outputs, zip(*draws, strict=True), strict=True)}
    dims = {name: ["chain", "draw", *(f"{name}_dim_{k}" for k in range(own.ndim - 2))] for name, own in arrays.items()}
    posterior = xarray.Dataset({name: (dims[name], own) for name, own in arrays.items()})
    return zv.from_pymc(SimpleNamespace(posterior=posterior), model)


def test_it_gives_back_the_chains():
    names = run_recipe("PyMC")
    chains = zv.from_pymc(names["trace"], names["model"])
    check_at_draws(chains)
    check_far_away(chains)
    assert chains.model.log_density(np.empty((0, 3))).shape == (0,)
    with pytest.raises(zv.InputError, match=r"Pass \(n, 3\)"):
        chains.model.scores(np.zeros(3))


def test_values_are_those_of_an_edited_trace():
    names = run_recipe("PyMC")
    posterior = xarray.Dataset({name: names["trace"].posterior[name] for name in ("rate", "weights", "square")})
    posterior = posterior.sel(party=["blue", "red", "green"]).assign(square=posterior["square"] + 1)
    check_at_draws(zv.from_pymc(SimpleNamespace(posterior=posterior), names["model"]), absent=["square"])


def test_data_that_is_set_later_is_not_seen_and_data_that_is_overwritten_is_refused():
    seen = np.array([1.0, 2.0])
    with pm.Model() as model:
        x = pm.Data("x", [1.0, 3.0])
        mean = pm.Deterministic("mean", pm.Normal("slope") * x)
        pm.Normal("y", mean, observed=pm.Data("seen", seen))
        chains = chains_of(model)
        held = model["seen"].get_value(borrow=True)
        pm.set_data({"x": [0.0, 1.0, 2.0], "seen": np.zeros(3)})
        pm.Normal("later")
    check_at_draws(chains)
    expected = stats.norm.logpdf(0.5) + stats.norm([0.5, 1.5]).logpdf(seen).sum()
    assert chains.model.log_density([[0.5]]) == pytest.approx(expected)
    held += 1
    with pytest.raises(zv.InputError, match="no longer the one that was sampled"):
        chains.model.log_density([[0.5]])


def test_a_point_that_is_rejected_leaves_the_others_alone():
    with pm.Model() as model:
        scale, rho = pm.Normal("scale", 1, 0.1), pm.Normal("rho", 0, 0.1)
        pm.Normal("y", 0, scale, observed=1.0)
        pm.MvNormal("z", 0, cov=np.eye(2) + rho * (1 - np.eye(2)), observed=[0.0, 0.0])
        pm.Deterministic("root", need("pytensor.tensor").linalg.cholesky(np.eye(2) + rho * (1 - np.eye(2))))
    chains, points = chains_of(model), np.array([[1.0, 0], [-1, 0], [1, 0], [1, 2], [1, 0]])
    assert np.isfinite(chains.model.log_density(points)).tolist() == [True, False, True, False, True]
    assert np.isfinite(chains.model.values(points)["root"][:, 1, 1]).tolist() == [True, True, True, False, True]


PRIORS = {
    "log and interval": lambda: pm.TruncatedNormal("x", 1, 2, lower=-1, upper=pm.Gamma("top", 3, 2)),
    "simplex": lambda: pm.Dirichlet("x", [2, 3, 5, 4]),
    "ordered": lambda: pm.Normal("x", pm.Normal("mean"), shape=3, transform=transforms.ordered, initval=[0, 1, 2]),
    "positive ordered": lambda: pm.Gamma(
        "x", [[3, 3], [5, 5]], 2, transform=transforms.ordered, initval=[[1, 2], [1, 2]]
    ),
    "zero sum": lambda: pm.ZeroSumNormal("x", 0.7, shape=(2, 4), n_zerosum_axes=2),
    "covariance": lambda: pm.LKJCholeskyCov("x", n=3, eta=2, sd_dist=pm.Gamma.dist(5, 5), compute_corr=False),
    "correlation": lambda: pm.LKJCorr("x", n=3, eta=3),
    "uniform correlation": lambda: pm.LKJCorr("x", n=2, eta=1),
}


@pytest.mark.parametrize("prior", PRIORS)
def test_a_prior_integrates_to_one(prior):
    with pm.Model() as model:
        PRIORS[prior]()
    chains = chains_of(model)
    check_unit_mass(chains)
    np.testing.assert_allclose(chains._record.log_densities[0], chains.model.log_density(chains.draws[0]))
    assert chains.model._check_constants() == () and chains._record.doubt is None


def test_an_angle_integrates_to_one_over_a_turn():
    with pm.Model() as model:
        pm.VonMises("x", 1, 2)
    grid = np.linspace(-np.pi, np.pi, 201)
    assert integrate.trapezoid(np.exp(chains_of(model).model.log_density(grid[:, None])), grid) == pytest.approx(1)


def test_improper_priors_are_refused():
    with pm.Model() as model:
        pm.Normal("child", pm.Flat("level"), pm.HalfFlat("scale"))
        pm.GaussianRandomWalk("walk", init_dist=pm.Flat.dist(), steps=2)
    chains = chains_of(model)
    assert "improper" in chains._record.doubt
    for own in chains, pickle.loads(pickle.dumps(chains)):
        with pytest.raises(zv.InputError, match="prior of level, scale, walk is improper"):
            own.model._check_constants()


def test_unknown_constants_are_doubted():
    with pm.Model() as model:
        pm.Normal("cuts", [-1, 1], transform=transforms.ordered)
        pm.Potential("penalty", -(pm.Normal("half", 1, transform=transforms.log) ** 2))
        pm.Uniform("part", 0, 4, default_transform=transforms.Interval(1, 3))
        pm.LKJCholeskyCov("root", n=2, eta=2, sd_dist=pm.Normal.dist(), compute_corr=False)
        pm.CAR("field", np.zeros(2), 1 - np.eye(2, dtype=int), 0.5, 1)
    cut_off, field, potential = chains_of(model).model._check_constants()
    assert "of cuts, half, part, root is restricted" in cut_off
    assert "of field lacks its constant" in field and "Potential penalty" in potential
