"""The summary's gain on dense models as users write them. It needs Bambi, PyMC and NumPyro.

usage: dense_samplers.py [NAME...]
"""

import pickle
import sys

import numpy as np
import zerovar as zv
from blocks import show
from models import CACHE

SAMPLING = {"chains": 4, "cores": 1, "random_seed": 1, "progressbar": False, "target_accept": 0.9}


def hsgp(rng):
    import bambi
    import pandas as pd

    data = pd.DataFrame({"x": rng.uniform(0, 10, 100)})
    data["y"] = np.sin(data["x"]) + rng.normal(0, 0.5, 100)
    priors = {"sigma": bambi.Prior("Exponential", lam=1), "ell": bambi.Prior("InverseGamma", alpha=6, beta=8)}
    term = "hsgp(x, m=20, c=1.5)"
    model = bambi.Model(f"y ~ 0 + {term}", data, priors={term: priors})
    fit = model.fit(**SAMPLING)
    return zv.from_pymc(fit, model)


def lkj(rng):
    import pymc as pm

    group, x = np.repeat(np.arange(25), 8), rng.normal(size=200)
    true = rng.multivariate_normal([1, 0.5], [[0.6, 0.2], [0.2, 0.3]], 25)
    y = true[group, 0] + true[group, 1] * x + rng.normal(0, 0.6, 200)
    with pm.Model() as model:
        factor, _, _ = pm.LKJCholeskyCov("factor", n=2, eta=2, sd_dist=pm.Exponential.dist(1))
        effect = pm.Normal("beta", 0, 3, shape=2) + (factor @ pm.Normal("z", shape=(2, 25))).T
        pm.Normal("y", effect[group, 0] + effect[group, 1] * x, pm.HalfNormal("sigma"), observed=y)
        return zv.from_pymc(pm.sample(**SAMPLING), model)


def walk(rng):
    import pymc as pm

    y = np.cumsum(rng.normal(0, 0.6, 80))[:, None] + rng.normal(0, 0.7, (80, 2))
    with pm.Model() as model:
        level = pm.GaussianRandomWalk("level", sigma=pm.HalfNormal("step"), init_dist=pm.Normal.dist(0, 3), steps=79)
        pm.Normal("y", level[:, None], pm.HalfNormal("sigma"), observed=y)
        return zv.from_pymc(pm.sample(**SAMPLING), model)


def horseshoe(rng):
    import jax
    import numpyro
    from numpyro import distributions, sample
    from numpyro.infer import MCMC, NUTS

    x = rng.normal(size=(80, 25))
    y = x[:, :3] @ [1.0, -0.7, 0.5] + rng.normal(size=80)

    def model():
        sigma = sample("sigma", distributions.Exponential(1))
        free = sample("tau", distributions.HalfCauchy(0.05)) * sample("local", distributions.HalfCauchy(np.ones(25)))
        slab, z = sample("slab", distributions.InverseGamma(2, 2)), sample("z", distributions.Normal(np.zeros(25)))
        beta = numpyro.deterministic("beta", z * free * (slab / (slab + free**2)) ** 0.5)
        sample("y", distributions.Normal(x @ beta, sigma), obs=y)

    kernel = NUTS(model, target_accept_prob=0.95)
    mcmc = MCMC(kernel, num_warmup=1000, num_samples=1000, num_chains=4, chain_method="vectorized", progress_bar=False)
    mcmc.run(jax.random.key(1))
    return zv.from_numpyro(mcmc)


def chains(model):
    """They are sampled on first use, and kept."""
    path = CACHE / f"{model.__name__}.pickle"
    if not path.exists():
        CACHE.mkdir(exist_ok=True)
        path.write_bytes(pickle.dumps(model(np.random.default_rng(0))))
    return pickle.loads(path.read_bytes())


if __name__ == "__main__":
    for model in (hsgp, lkj, walk, horseshoe):
        if model.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            show(model.__name__, [(chains(model),)])
