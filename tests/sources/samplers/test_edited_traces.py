"""Traces as people keep them. They hold exact draws, laid out as the samplers do."""

import numpy as np
import pytest
import xarray as xr
import zerovar as zv
from numpy.testing import assert_allclose
from recipes import need
from scipy import special

pm = need("pymc")

COORDS = {"site": ["west", "east", "north"], "day": np.array(["2020-03-02", "2020-03-01"], "datetime64[ns]")}
SHAPES, MEANS = np.array([[3.0, 4], [6, 7], [12, 9]]), np.array([-1.0, 2, 5])
DIMS = {"rate": list(COORDS), "level": ["level_dim_0"], "gradient": ["unconstrained_parameter"]}
DIMS["unconstrained_draw"] = DIMS["gradient"]


def dataset(arrays):
    data = xr.Dataset({name: (("chain", "draw", *DIMS.get(name, ())), array) for name, array in arrays.items()})
    return data.assign_coords({dim: COORDS.get(dim, range(size)) for dim, size in data.sizes.items()})


def tree(posterior, stats):
    return xr.DataTree.from_dict({"posterior": posterior, "sample_stats": stats})


@pytest.fixture(scope="module")
def model():
    with pm.Model(coords=COORDS) as model:
        pm.Gamma("rate", SHAPES, 1, dims=list(COORDS))
        pm.Normal("level", MEANS)
    return model


def run(seed, chains=2):
    rng = np.random.default_rng(seed)
    rate, level = rng.gamma(SHAPES, size=(chains, 40, 3, 2)), rng.normal(MEANS, size=(chains, 40, 3))
    stats = {
        "lp": (SHAPES * np.log(rate) - rate).sum((2, 3)) - ((level - MEANS) ** 2).sum(2) / 2,
        "unconstrained_draw": np.c_[np.log(rate).reshape(chains, 40, 6), level],
        "gradient": np.c_[(SHAPES - rate).reshape(chains, 40, 6), MEANS - level],
        "diverging": np.zeros((chains, 40), bool),
    }
    return dataset({"rate": rate, "level": level}), dataset(stats)


def joined(dim, *runs):
    return [xr.concat(groups, dim, join="outer") for groups in zip(*runs, strict=True)]


def on_posterior(edit, groups=None):
    posterior, stats = groups or run(0)
    return edit(posterior), stats


def check(chains, lengths):
    """First-order controls are exact here, but only if each value is beside its own score."""
    assert [len(chain) for chain in chains.draws] == lengths
    result = zv.zvcv(chains, order=1, mcse=False).to_xarray().sel(summary="mean")
    assert_allclose(result["rate"].sel(COORDS).transpose(*COORDS), SHAPES, rtol=1e-6)
    assert_allclose(result["level"].sel(level_dim_0=range(3)), MEANS, rtol=1e-6)


EDITS = {
    "sorted labels": (on_posterior(lambda own: own.sortby(["site", "day"]).isel(level_dim_0=[2, 0, 1])), [40, 40]),
    "transposed": (on_posterior(lambda own: own.transpose("day", "draw", ...)), [40, 40]),
    "thinned": (on_posterior(lambda own: own.isel(draw=slice(5, None, 2), chain=[1, 0])), [18, 18]),
    "one chain": (on_posterior(lambda own: own.sel(chain=1)), [40]),
    "stacked": (on_posterior(lambda own: own.stack(sample=("chain", "draw"))), [40, 40]),
    "float32": (on_posterior(lambda own: own.astype(np.float32)), [40, 40]),
    "joined chains": (joined("chain", run(0), run(1)), [40] * 4),
    "joined and thinned": (on_posterior(lambda own: own.thin(draw=2), joined("draw", run(0), run(1))), [40, 40]),
}


@pytest.mark.parametrize(("groups", "lengths"), EDITS.values(), ids=EDITS)
def test_edits_that_lose_nothing(model, groups, lengths):
    check(zv.from_pymc(tree(*groups), model), lengths)
    check(zv.from_nutpie(tree(*groups)), lengths)


@pytest.mark.parametrize("is_stored", [False, True])
def test_padding_and_shuffling_are_undone_with_a_warning(model, is_stored):
    def read(*groups):
        return zv.from_nutpie(tree(*groups)) if is_stored else zv.from_pymc(tree(*groups), model)

    stopped = [group.isel(draw=slice(25)) for group in run(1, chains=1)]
    with pytest.warns(zv.ReliabilityWarning, match="^15 draws of chain 0 are missing") as caught:
        chains = read(*joined("chain", run(0), stopped))
    assert list(chains.warnings) == [str(own.message) for own in caught.list if own.category is zv.ReliabilityWarning]
    assert len(chains.warnings) == 1
    check(chains, [40, 40, 25])
    with pytest.warns(zv.ReliabilityWarning, match="out of order"):
        chains = read(*on_posterior(lambda own: own.isel(draw=np.random.default_rng(0).permutation(40))))
    assert_allclose(chains.values["level"], run(0)[0]["level"])


def test_only_the_divergences_and_not_the_time_of_draws_that_were_dropped_are_left_out():
    posterior, stats = run(0)
    stats["diverging"][0, :4] = True
    stats.attrs = {"sampling_time": 10.0, "inference_library_settings": '{"settings": {"num_tune": 63}}'}
    with pytest.warns(zv.ReliabilityWarning, match="^1 of 20 transitions"):
        chains = zv.from_nutpie(tree(posterior.thin(draw=4), stats))
    assert chains.sampling_time == pytest.approx(3.7)


def test_edits_that_lose_what_is_needed_are_named(model):
    posterior, stats = run(0)
    with pytest.raises(zv.InputError, match="rate without east of 'site'"):
        zv.from_pymc(tree(posterior.sel(site=["north", "west"]), stats), model)
    with pytest.raises(zv.InputError, match="level is NaN in draws"):
        zv.from_pymc(tree(posterior.assign(level=posterior["level"].where(posterior.draw > 3)), stats), model)
    with pytest.raises(zv.InputError, match="some or all of the posterior"):
        zv.from_nutpie(tree(posterior, stats.thin(draw=2)))
    check(zv.from_nutpie(tree(posterior, stats.thin(draw=2)), model), [40, 40])


@pytest.mark.parametrize(("library", "way_out"), [("numpyro", "MCMC itself"), ("cmdstanpy", "read_stan")])
def test_another_librarys_trace_is_not_sent_to_pymc(library, way_out):
    posterior, stats = run(0)
    with pytest.raises(zv.InputError, match=way_out) as error:
        zv.summary(tree(posterior.assign_attrs(inference_library=library), stats[["lp"]]))
    assert "from_pymc" not in str(error.value)


def test_a_small_change_in_large_data_is_refused():
    y = np.random.default_rng(0).normal(3, 1, 100_000)
    with pm.Model() as model:
        pm.Normal("y", pm.Flat("mu"), 1, observed=pm.Data("data", y))
    mu = y.mean() + np.random.default_rng(1).normal(size=(1, 20)) / len(y) ** 0.5
    trace = tree(dataset({"mu": mu}), dataset({"lp": -((y - mu[..., None]) ** 2).sum(2) / 2}))
    assert_allclose(zv.from_pymc(trace, model).scores[..., 0], len(y) * (y.mean() - mu), atol=1e-6)
    pm.set_data({"data": y + (np.arange(len(y)) == 0)}, model=model)
    with pytest.raises(zv.InputError, match="not the one that was sampled"):
        zv.from_pymc(trace, model)


def test_angles_that_wrap_keep_every_gain():
    directions, rng = np.array([3.0, 0.3]), np.random.default_rng(0)
    with pm.Model() as model:
        pm.Normal("east", pm.math.cos(pm.VonMises("heading", directions, 4)).sum())
    heading, noise = rng.vonmises(directions, 4, (2, 300, 2)), rng.normal(size=(2, 300))
    posterior = dataset({"east": np.cos(heading).sum(2) + noise}).assign(heading=(("chain", "draw", "k"), heading))
    stats = dataset({"lp": 4 * np.cos(heading - directions).sum(2) - noise**2 / 2})
    computed = zv.from_pymc(tree(posterior, stats), model)
    assert computed._angles == {0: True, 1: True}
    stored = dataset({"unconstrained_draw": computed.draws + 2 * np.pi * np.eye(3)[0], "gradient": computed.scores})
    stored["unconstrained_parameter"] = ["heading_circular___0", "heading_circular___1", "east"]
    for chains, least in (computed, 30), (zv.from_nutpie(tree(posterior, stored)), 10):
        east = zv.estimate(chains)["east"]
        assert abs(east.mean - np.cos(directions).sum() * special.i1(4) / special.i0(4)) < 4 * east.mcse
        assert east.variance_reduction > least


def test_a_likelihood_that_is_not_periodic_is_noticed():
    with pm.Model() as model:
        pm.Potential("tilt", pm.VonMises("heading", 3, 4) / 100)
    heading = np.random.default_rng(0).vonmises(3, 4, (1, 20))
    trace = tree(dataset({"heading": heading}), dataset({"lp": 4 * np.cos(heading - 3) + heading / 100}))
    assert zv.from_pymc(trace, model)._angles == {0: False}


def test_batched_scores_are_those_of_pymcs_own_function():
    rng = np.random.default_rng(0)
    groups, seen = rng.integers(0, 3, 30), rng.random(30) < 0.5
    with pm.Model() as model:
        effects = pm.Normal("level", 0, pm.HalfNormal("scale"), shape=3)
        pm.Bernoulli("seen", logit_p=20 * effects[groups], observed=seen)
    posterior = dataset({"scale": rng.gamma(2, size=(1, 6)), "level": rng.normal(size=(1, 6, 3))})
    with pytest.warns(zv.ReliabilityWarning, match="no record"):
        chains = zv.from_pymc(tree(posterior, xr.Dataset()), model)
    gradient = model.compile_dlogp()
    expected = [gradient({"scale_log__": draw[0], "level": draw[1:]}) for draw in chains.draws[0]]
    assert_allclose(chains.scores[0], expected, rtol=1e-9, atol=1e-9)
