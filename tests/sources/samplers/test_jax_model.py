"""The model that NumPyro's and BlackJAX's chains keep."""

import pickle
import subprocess
import sys

import numpy as np
import pytest
import zerovar as zv
from model_checks import check_at_draws, check_far_away, check_unit_mass
from recipes import need, run_recipe
from scipy import integrate, stats

numpyro, jax = need("numpyro"), need("jax")
need("blackjax")
dist, infer, sample = numpyro.distributions, numpyro.infer, numpyro.sample

pytestmark = pytest.mark.filterwarnings("ignore:.*transitions diverged")


def run(model, *args, fields=(), step_size=0.01):
    """A few short steps, which compile far sooner than NUTS."""
    kernel = infer.HMC(model, step_size=step_size, num_steps=1, trajectory_length=None, adapt_step_size=False)
    mcmc = infer.MCMC(kernel, num_warmup=0, num_samples=10, progress_bar=False)
    mcmc.run(jax.random.key(0), *args, extra_fields=fields)
    return mcmc


def test_numpyros_gives_back_the_chains_in_float64():
    chains = zv.from_numpyro(run_recipe("NumPyro")["mcmc"])
    check_at_draws(chains, 1e-4)
    check_far_away(chains)
    assert chains.model.scores([[1e-9, 0, 0]])[0, 0] == pytest.approx(1 - 2e-9, abs=1e-13)
    assert jax.numpy.ones(1).dtype == np.float32


def test_a_pickle_opens_without_the_sampler():
    script = (
        "import pickle, sys; chains = pickle.load(sys.stdin.buffer); assert not {'jax', 'numpyro'} & set(sys.modules)"
    )
    pickled = pickle.dumps(zv.from_numpyro(run_recipe("NumPyro")["mcmc"]))
    subprocess.run([sys.executable, "-c", script], input=pickled, check=True)


def test_blackjaxs_needs_the_log_density():
    names = run_recipe("BlackJAX")
    bare = zv.from_blackjax(names["states"])
    assert bare.model is None
    np.testing.assert_array_equal(bare._record.log_densities[0], names["states"].logdensity)
    check_at_draws(
        zv.from_blackjax(names["states"], constrain=names["constrain"], log_density=names["logdensity"]), 1e-4
    )
    other = zv.from_blackjax(names["states"], log_density=lambda position: 1.01 * names["logdensity"](position))
    with pytest.raises(zv.InputError, match="no longer the one that was sampled"):
        other.model.scores(bare.draws[0])


def test_arguments_are_copied_and_other_data_that_changed_is_refused():
    given, outer = np.array([1.0, 2.0]), {"y": 0.5}

    def model(y):
        x = sample("x", dist.Normal())
        sample("y", dist.Normal(x), obs=y)
        sample("outer", dist.Normal(x), obs=outer["y"])

    mcmc = run(model, given, fields=("z_grad",))
    chains, later = zv.from_numpyro(mcmc), zv.from_numpyro(mcmc)
    given += 1
    assert chains.model.log_density([[0.0]]) == pytest.approx(stats.norm.logpdf([0, 1, 2, 0.5]).sum())
    outer["y"] = 0.6
    with pytest.raises(zv.InputError, match="no longer the one that was sampled"):
        later.model.log_density([[0.0]])


def test_the_users_next_run_in_float32_is_not_disturbed():
    y = np.array([0.1, 0.2])

    def model():
        sample("y", dist.Normal(sample("x", dist.Normal())).expand([3, 2]), obs=y)

    chains = zv.from_numpyro(run(model, fields=("z_grad",)))
    jax.clear_caches()
    assert chains.model.scores([[1e-9]])[0, 0] == pytest.approx(0.9 - 7e-9, abs=1e-13)
    np.testing.assert_array_equal(zv.from_numpyro(run(model)).draws, chains.draws)


def test_a_model_that_needs_float32_and_has_coarse_terms():
    counts = np.random.default_rng(0).poisson(1e5, 50).astype(np.float32)

    def model():
        x = sample("x", dist.Normal())
        level = jax.lax.scan(lambda total, _: (total + x, None), np.float32(0), length=2)[0]
        sample("y", dist.Poisson(1e5 + level), obs=counts)

    check_at_draws(zv.from_numpyro(run(model, step_size=1.0)), 1e-2)


PRIORS = {
    "log and interval": lambda: sample("x", dist.Uniform(-1, sample("top", dist.Gamma(3, 2)))),
    "simplex and ordered": lambda: (
        sample("x", dist.Dirichlet(np.array([2.0, 3, 5]))),
        sample("cuts", dist.TransformedDistribution(dist.Normal(np.zeros(2)), dist.transforms.OrderedTransform())),
    ),
    "zero sum and circular": lambda: (sample("x", dist.ZeroSumNormal(0.7, (2, 3))), sample("t", dist.VonMises(0, 2))),
    "correlations": lambda: (sample("x", dist.LKJCholesky(3, 2.0)), sample("whole", dist.LKJ(3, 3.0))),
    "covariances": lambda: (
        sample("x", dist.Wishart(5.0, np.eye(2) / 5)),
        sample("root", dist.WishartCholesky(5.0, np.eye(2) / 5)),
    ),
}


@pytest.mark.parametrize("prior", PRIORS)
def test_a_prior_integrates_to_one(prior):
    chains = zv.from_numpyro(run(PRIORS[prior], fields=("z_grad",)))
    check_unit_mass(chains)
    assert chains.model._check_constants() == ()


def test_a_reparametrised_angle_integrates_to_one_over_a_turn():
    model = numpyro.handlers.reparam(lambda: sample("t", dist.VonMises(1, 2)), {"t": infer.reparam.CircularReparam()})
    attached, grid = zv.from_numpyro(run(model)).model, np.linspace(-np.pi, np.pi, 201)
    assert integrate.trapezoid(np.exp(attached.log_density(grid[:, None])), grid) == pytest.approx(1)
    assert attached._check_constants() == ()


def test_improper_priors_are_refused_and_unknown_constants_doubted():
    def model():
        with numpyro.plate("two", 2):
            sample("flat", dist.ImproperUniform(dist.constraints.positive, (), ()))
        sample("box", dist.ImproperUniform(dist.constraints.interval(0, 2), (), ()))
        numpyro.factor("penalty", -(sample("masked", dist.Normal().mask(False)) ** 2))
        with numpyro.handlers.scale(scale=2):
            sample("tempered", dist.Normal(), obs=1.0)
        sample("unseen", dist.Normal().mask(False), obs=1.0)

    attached = zv.from_numpyro(run(model, fields=("z_grad",))).model
    with pytest.raises(zv.InputError, match="prior of flat is improper"):
        attached._check_constants()
    unnormalised, factor = attached._source()._constants.doubts
    assert "of box, masked, tempered is flat" in unnormalised and "factor penalty" in factor
