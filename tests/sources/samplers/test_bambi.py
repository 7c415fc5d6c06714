import numpy as np
import pandas as pd
import pytest
import zerovar as zv
from model_checks import check_at_draws
from recipes import need, recipe
from scipy import stats

bambi = need("bambi")

RNG = np.random.default_rng(0)
DATA = pd.DataFrame({"x": RNG.normal(5, 1, 60), "kind": list("abc") * 20, "group": np.repeat(list("uvwxyz"), 10)})
DATA["y"] = DATA["x"] + RNG.normal(size=6).repeat(10) + RNG.normal(size=60)


def test_a_default_fit_has_the_posterior_means_on_bambis_own_scale():
    priors = {name: bambi.Prior("Normal", mu=0, sigma=10) for name in ("Intercept", "x", "kind")}
    scale = bambi.Prior("LogNormal", mu=-1, sigma=0.3)
    priors |= {"1|group": bambi.Prior("Normal", mu=0, sigma=scale), "sigma": 1.0}
    model = bambi.Model("y ~ x + kind + (1|group)", DATA, priors=priors)
    trace = model.fit(draws=500, tune=500, chains=2, cores=1, random_seed=1, progressbar=False, target_accept=0.9)
    chains = zv.from_pymc(trace, model)
    check_at_draws(chains)
    result = zv.estimate(chains)

    # Given the groups' scale the posterior is Gaussian, with the prior on the intercept for centred predictors.
    predictors = np.c_[DATA["x"], pd.get_dummies(DATA["kind"], drop_first=True)].astype(float)
    design, groups = np.c_[np.ones(60), predictors - predictors.mean(0)], pd.get_dummies(DATA["group"]).to_numpy(float)
    log_weights, means = [], []
    for log_scale in np.linspace(-3, 1.5, 301):
        covariance = 100 * design @ design.T + np.exp(2 * log_scale) * groups @ groups.T + np.eye(60)
        solved = np.linalg.solve(covariance, DATA["y"])
        log_weights.append(-(np.linalg.slogdet(covariance)[1] + DATA["y"] @ solved + ((log_scale + 1) / 0.3) ** 2) / 2)
        centred = 100 * design.T @ solved
        means.append([centred[0] - predictors.mean(0) @ centred[1:], centred[1], np.exp(log_scale)])
    truth = np.average(means, axis=0, weights=np.exp(log_weights - np.max(log_weights)))
    for name, exact in zip(["Intercept", "x", "1|group_sigma"], truth, strict=True):
        assert abs(result[name].mean - exact) < 4 * result[name].mcse < 0.5 * result[name].plain_mcse, name

    names = {"zv": zv, "stats": stats, "model": model, "trace": trace, "points": DATA[:1]}
    # This model's sigma is fixed.
    exec(recipe("Predictions in Bambi", page="publishing").replace('chains.values["sigma"][..., None]', "1"), names)
    new = names["new"].mean
    expected = result["Intercept"].mean + result["x"].mean * DATA["x"][0] + result["1|group"].mean[0]
    assert abs(new.mean - expected) < new.plain_mcse

    with pytest.raises(zv.InputError, match="bambi_model"):
        zv.from_pymc(trace, model.backend.model)
