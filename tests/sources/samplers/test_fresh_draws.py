"""`refine` and `log_marginal_likelihood` on each real sampler's fit, against exact answers.

Compiling takes most of the time, so one model has the four conjugate parts and the centred hierarchy side by side.
"""

import closed_forms
import numpy as np
import pytest
import zerovar as zv
from closed_forms import CHOICES, COUNTS, PAIRS, SUCCESSES, Y
from model_checks import check_evidence, check_refined
from recipes import need

pm, nutpie, numpyro, blackjax, jax = map(need, ("pymc", "nutpie", "numpyro", "blackjax", "jax"))
dist, sample, jnp, stats = numpyro.distributions, numpyro.sample, jax.numpy, jax.scipy.stats

pytestmark = pytest.mark.filterwarnings("ignore:.*transitions diverged")


def pymc_model():
    with pm.Model() as model:
        pm.Poisson("counts", pm.Gamma("rate", 3, 2), observed=COUNTS)
        pm.Binomial("successes", 5, pm.Beta("chance", 2, 3), observed=SUCCESSES)
        pm.Multinomial("choices", 1, pm.Dirichlet("shares", [2, 3, 5]), observed=np.eye(3)[CHOICES])
        # The variance of the first of a pair, and the regression of the second on it. PyMC 5 cannot sample a Wishart.
        sds = pm.math.sqrt(pm.InverseGamma("variances", [2.5, 3], 0.5))
        pm.Normal("pairs", pm.Normal("slope", 0, sds[1]) * PAIRS[:, :1] * [0, 1], sds, observed=PAIRS)
        pm.Normal("y", pm.Normal("effect", 0, pm.HalfNormal("tau"), shape=len(Y)), observed=Y)
    return model


def by_pymc():
    with pymc_model():
        options = {"chains": 2, "cores": 1, "progressbar": False, "compute_convergence_checks": False}
        return zv.from_pymc(pm.sample(500, tune=300, nuts_sampler="pymc", random_seed=1, **options))


def by_nutpie():
    options = {"store_gradient": True, "store_unconstrained": True, "progress_bar": False}
    compiled = nutpie.compile_pymc_model(model := pymc_model())
    return zv.from_nutpie(nutpie.sample(compiled, draws=500, chains=2, seed=1, **options), model)


def by_numpyro():
    def model():
        sample("counts", dist.Poisson(sample("rate", dist.Gamma(3, 2))), obs=COUNTS)
        sample("successes", dist.Binomial(5, sample("chance", dist.Beta(2, 3))), obs=SUCCESSES)
        sample("choices", dist.Categorical(sample("shares", dist.Dirichlet(np.array([2.0, 3, 5])))), obs=CHOICES)
        precision = sample("precision", dist.Wishart(6.0, np.eye(2)))
        sample("pairs", dist.MultivariateNormal(0, precision_matrix=precision), obs=PAIRS)
        effect = sample("effect", dist.Normal(0, sample("tau", dist.HalfNormal())).expand([len(Y)]))
        sample("y", dist.Normal(effect), obs=Y)

    mcmc = numpyro.infer.MCMC(numpyro.infer.NUTS(model), num_warmup=300, num_samples=1000, progress_bar=False)
    mcmc.run(jax.random.key(1))
    return zv.from_numpyro(mcmc)


def by_blackjax():
    def log_density(x):
        rate, precisions, tau = jnp.exp(x[0]), jnp.exp(x[4:6]), jnp.exp(x[7])
        chance, shares, sds = jax.nn.sigmoid(x[1]), jax.nn.softmax(jnp.append(x[2:4], 0)), precisions**-0.5
        terms = [
            stats.gamma.logpdf(rate, 3, scale=1 / 2) + x[0] + stats.poisson.logpmf(COUNTS, rate).sum(),
            stats.beta.logpdf(chance, 2, 3) + jnp.log(chance * (1 - chance)),
            stats.binom.logpmf(SUCCESSES, 5, chance),
            stats.dirichlet.logpdf(shares, jnp.array([2.0, 3, 5])) + jnp.log(shares).sum(),
            jnp.log(shares[CHOICES]),
            stats.gamma.logpdf(precisions, jnp.array([2.5, 3]), scale=2) + x[4:6],
            stats.norm.logpdf(x[6], 0, sds[1]) + stats.norm.logpdf(PAIRS, x[6] * (PAIRS[:, :1] * [0, 1]), sds).sum(),
            jnp.log(2) + stats.norm.logpdf(tau) + x[7],
            stats.norm.logpdf(x[8:], 0, tau) + stats.norm.logpdf(Y, x[8:]),
        ]
        return sum(term.sum() for term in terms)

    nuts = blackjax.nuts(log_density, 0.2, jnp.ones(13))
    history = blackjax.util.run_inference_algorithm(jax.random.key(1), nuts, 1200, initial_position=jnp.zeros(13))[1]
    states, info = jax.tree.map(lambda leaf: leaf[200:], history)
    return zv.from_blackjax(
        states, info, constrain=lambda x: {"tau": jnp.exp(x[7]), "effect": x[8:]}, log_density=log_density
    )


@pytest.fixture(scope="module", params=[by_pymc, by_nutpie, by_numpyro, by_blackjax])
def chains(request):
    return request.param()


# The draws depend on the processor, and some give a map that is rightly warned of. The figures must still hold.
@pytest.mark.filterwarnings("ignore:The map fits this posterior poorly")
def test_conjugate_models_give_their_closed_forms(chains):
    check_evidence(chains, sum(closed_forms.log_evidences().values()) + closed_forms.hierarchy()[0])
    computed = chains.model.log_density(chains.draws[0][:64])
    np.testing.assert_allclose(chains._record.log_densities[0][:64], computed, atol=1e-3)


def test_a_centred_model_with_divergences_gives_the_exact_table(chains):
    check_refined(chains.select("tau", "effect[0]"), closed_forms.hierarchy()[1])
