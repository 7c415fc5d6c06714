import copy

import numpy as np
import pytest
import zerovar as zv
from recipes import check_means, need, run_recipe
from scipy import stats

pm = need("pymc")


def test_recipe():
    result = run_recipe("PyMC")["result"]
    check_means(result, ["rate", "weights", "square"])
    assert "weights[green]" in result.names
    assert result.to_xarray()["weights"].sel(summary="mean", party="blue") == result["weights"].mean[2]
    assert "\ncost: " in repr(result)


def test_divergences_and_missing_pieces():
    names = run_recipe("PyMC")
    trace = copy.deepcopy(names["trace"])  # other tests share the recipe's arrays
    trace.sample_stats["diverging"][0, :3] = True
    with names["model"], pytest.warns(zv.ReliabilityWarning, match="^3 of 1000 transitions diverged"):
        zv.from_pymc(trace)
    with pytest.raises(zv.InputError, match="`model` is needed"):
        zv.from_pymc(trace)
    del trace.posterior["rate"]
    with pytest.raises(zv.InputError, match="no draws of rate"):
        zv.from_pymc(trace, names["model"])


def test_a_dependent_bound_and_data_that_changed():
    with pm.Model():
        y = pm.Data("y", 1.0)
        top = pm.Gamma("top", 8, 2)
        pm.Normal("seen", pm.Uniform("inside", 0, top), observed=y)
        trace = pm.sample(200, tune=300, chains=1, random_seed=1, target_accept=0.95, progressbar=False)
        chains = zv.from_pymc(trace)
        pm.set_data({"y": 1.5})
        with pytest.raises(zv.InputError, match="set_data"):
            zv.from_pymc(trace)
    top, inside = chains.values["top"], chains.values["inside"]
    share = inside / top
    np.testing.assert_allclose(chains.draws[..., 1], np.log(share / (1 - share)), atol=1e-9)
    np.testing.assert_allclose(chains.scores[..., 0], 8 - 2 * top + (1 - inside) * inside, atol=1e-9)
    np.testing.assert_allclose(chains.scores[..., 1], 1 - 2 * share + (1 - inside) * inside * (1 - share), atol=1e-9)


def test_discrete_parameters_are_refused():
    with pm.Model():
        pm.Poisson("count", 3)
        with pytest.raises(zv.InputError, match=r"discrete parameters \(count\)"):
            zv.from_pymc(run_recipe("PyMC")["trace"])


@pytest.mark.parametrize("sampler", [{}, {"nuts_sampler": "pymc"}], ids=["default", "own NUTS"])
def test_a_trace_finds_its_model_also_after_predictions(sampler):
    counts = np.array([2, 0, 3, 1])
    with pm.Model():
        pm.Poisson("counts", pm.Gamma("rate", 3, 2), observed=counts)
        trace = pm.sample(500, tune=300, chains=2, cores=1, random_seed=1, progressbar=False, **sampler)
        pm.sample_posterior_predictive(trace, extend_inferencedata=True, random_seed=1, progressbar=False)
        row = zv.summary(trace).to_pandas().loc["rate"].to_numpy()
    posterior = stats.gamma(3 + counts.sum(), scale=1 / (2 + len(counts)))
    truth = [posterior.mean(), posterior.std(), *posterior.ppf([0.05, 0.5, 0.95])]
    assert np.all(np.abs(row[:5] - truth) < 4 * row[5:10] + 1e-9)
    assert row[5:10].max() < 0.01


@pytest.mark.filterwarnings("ignore:.*transitions diverged")
def test_a_trace_without_its_record_says_so():
    names = run_recipe("PyMC")
    trace = names["trace"].copy()
    for name in {"lp", "logp"} & set(trace.sample_stats):
        del trace.sample_stats[name]
    with pytest.warns(zv.ReliabilityWarning, match="no record of the log density"):
        zv.from_pymc(trace, names["model"])
