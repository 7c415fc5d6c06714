"""Fresh draws, against tables that are known exactly."""

import pickle
import warnings
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import zerovar as zv
from exact_hierarchies import Hierarchy
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

HIERARCHIES = {
    "binomial": Hierarchy.simulated("binomial", 24, 0.3, 16, seed=11),
    "poisson": Hierarchy.simulated("poisson", 24, 0.25, 6, seed=12),
    "vague": Hierarchy.simulated("binomial", 24, 0.3, 30, is_vague=True, seed=13),
}
GAMMA = zv.Model(lambda x: (4 * x - np.exp(x)).sum(1), lambda x: 4 - np.exp(x), lambda x: {"rate": np.exp(x)})


def gamma_draws(seed=0, shape=(4, 250, 2)):
    x = np.log(np.random.default_rng(seed).gamma(4.0, size=shape))
    return x, 4 - np.exp(x)


def quietly(function, *arguments, **options):
    with warnings.catch_warnings(action="ignore"):
        return function(*arguments, **options)


def cells(table, field):
    return np.array([getattr(table.mean, field), getattr(table.sd, field), *getattr(table.quantiles, field)])


@cache
def runs_of(name):
    return HIERARCHIES[name].sample(4)


@cache
def refined_neck():
    return quietly(zv.refine, *runs_of("binomial")[0], model=HIERARCHIES["binomial"].model)


@cache
def refined_gamma():
    return zv.refine(*gamma_draws(), model=GAMMA, effort="low")


@pytest.mark.parametrize("name", HIERARCHIES)
def test_the_weakest_cell_of_a_centred_hierarchy_gains_and_covers(name):
    hierarchy = HIERARCHIES[name]
    refined = [quietly(zv.refine, *run, model=hierarchy.model) for run in runs_of(name)]
    tables = [zv.summary(chains, var_names=["mean", "tau"], effort="low") for chains in refined]
    found, bars, plain = (np.array([cells(table, own) for table in tables]) for own in ("mean", "mcse", "plain_mean"))
    ours, usual = (((own - hierarchy.table) ** 2).mean(0) / hierarchy.table[1] ** 2 for own in (found, plain))
    assert usual.max() / ours.max() > 200
    assert (abs(found - hierarchy.table) < 1.96 * bars).mean() >= 0.9
    assert (bars / hierarchy.table[1]).max() < 0.02


def test_the_mass_that_the_chains_missed_is_named():
    hierarchy, (draws, _) = HIERARCHIES["binomial"], runs_of("binomial")[0]
    _, scales, logs = hierarchy.grid
    levels = np.cumsum(mass := special.softmax(logs).sum(1)) - mass / 2
    ordered = np.sort(draws[..., 1], axis=None)
    largest_gap = (np.interp(ordered, scales, levels) - np.arange(len(ordered)) / len(ordered)).max()
    diagnostics = zv.estimate(refined_neck(), effort="low").diagnostics
    assert 0.8 * np.interp(ordered[0], scales, levels) < diagnostics["missed_mass"] < largest_gap + 0.01
    assert any("The chains missed" in own and "of tau" in own for own in diagnostics["warnings"])


def test_the_summary_keeps_the_chains_own_diagnostics_and_plain_figures():
    (draws, scores), chains = runs_of("binomial")[0], refined_neck()
    values = HIERARCHIES["binomial"].values(draws)
    own = quietly(zv.summary, draws, scores, values | {"twice": 2 * values["tau"]}, effort="low")
    table = zv.summary(chains.derive(twice=lambda v: 2 * v["tau"]), effort="low")
    for column in "r_hat", "ess_bulk", "ess_tail":
        assert_allclose(getattr(table, column), getattr(own, column))
    assert_allclose(cells(table, "plain_mean"), cells(own, "plain_mean"))
    assert_allclose(zv.summary(chains, values=lambda x: x[:, 1], effort="low").ess_bulk, own.ess_bulk[1])
    assert np.isnan(zv.summary(chains, values=chains.draws[:, 1], effort="low").r_hat).all()
    assert "Pareto k" in repr(table) and "importance sampling" in table.to_sentence()


def test_the_warning_of_a_neck_points_to_refine():
    tables = (quietly(zv.estimate, *run, effort="low") for run in runs_of("poisson"))
    necks = [own for table in tables for own in table.diagnostics["warnings"] if "neck" in own]
    assert necks and all("`refine`" in own for own in necks)


def test_it_is_seeded_and_keeps_to_its_evaluations():
    calls = []
    counted = replace(GAMMA, log_density=lambda x: calls.append(len(x)) or GAMMA.log_density(x))
    first = zv.refine(*gamma_draws(), model=counted, evaluations=3000, effort="low")
    assert sum(calls) == zv.estimate(first, effort="low").diagnostics["evaluations"] == 3000
    again, other = (
        zv.refine(*gamma_draws(), model=GAMMA, evaluations=3000, effort="low", threads=1, seed=k) for k in (0, 1)
    )
    assert_array_equal(first.draws, again.draws)
    assert not np.isin(other.draws, first.draws).all()


def test_fresh_draws_are_on_the_models_scale_and_pickle():
    chains = refined_gamma()
    assert_allclose(chains.scores, GAMMA.scores(chains.draws))
    assert_allclose(chains.values["rate"], np.exp(chains.draws))
    before, after = (zv.summary(own, effort="low").to_pandas() for own in (chains, pickle.loads(pickle.dumps(chains))))
    assert_allclose(before, after, rtol=1e-10)


def test_every_function_takes_them():
    chains, law = refined_gamma().select("rate[0]"), stats.gamma(4)
    accumulator = zv.Accumulator()
    accumulator.push(chains)
    predicted = zv.predictive(chains, distributions={"y": stats.norm(chains.values["rate[0]"], 1)}, effort="low")
    doubled = refined_gamma().reweight(chains.draws[:, 0] / 4, np.full_like(chains.draws, [0.25, 0])).select("rate[0]")
    for result, truth in [
        (zv.zvcv(chains), 4),
        (zv.secf(chains), 4),
        (accumulator.estimate(), 4),
        (zv.sd(chains, effort="low"), 2),
        (zv.quantile(chains, probs=0.1, effort="low"), law.ppf(0.1)),
        (zv.density(chains, at=3, effort="low"), law.pdf(3)),
        (zv.probability(chains, above=5, effort="low"), law.sf(5)),
        (zv.log_mean(chains.derive(log=lambda v: np.log(v["rate[0]"])).select("log"), effort="low"), np.log(4)),
        (predicted.sd, 5**0.5),
        (zv.estimate(doubled, effort="low"), 4.25),
    ]:
        assert abs(result.mean.item() - truth) < 4 * result.mcse.item() + 1e-6 < 0.02
    assert np.isnan(predicted.r_hat).all()
    assert zv.check_scores(chains).passed


def test_where_the_chains_are_sound_the_table_is_no_worse():
    draws, scores = gamma_draws(1, (4, 250, 3))
    chains = zv.Chains(draws, scores, {"rate": np.exp(draws)}, model=GAMMA)
    own, fresh = (cells(zv.summary(given), "mcse") for given in (chains, quietly(zv.refine, chains)))
    assert fresh.max() <= own.max() and np.log(fresh / own).mean() <= 0


@pytest.mark.parametrize("failure", ["nan", "raises"])
def test_points_that_the_model_rejects_get_no_weight(failure):
    def log_density(x):
        is_far = abs(x - 1).max(1) > 5
        if failure == "raises" and is_far.any():
            raise np.linalg.LinAlgError
        return np.where(is_far, np.nan, GAMMA.log_density(x))

    chains = zv.refine(*gamma_draws(), model=replace(GAMMA, log_density=log_density), effort="low")
    result = zv.estimate(chains, effort="low")
    assert "fresh_draws" in result.diagnostics and abs(chains.draws - 1).max() <= 5
    assert (abs(result.mean - 4) < 3 * result.mcse).all()


def test_a_bound_that_only_the_model_shows_is_not_missed_in_silence():
    law = stats.truncnorm(-2.2, np.inf)
    x = law.rvs((4, 250, 1), random_state=0)
    model = zv.Model(lambda x: np.where(x > -2.2, -x * x / 2, -np.inf)[:, 0], lambda x: -x)
    result = quietly(zv.estimate, quietly(zv.refine, x, -x, model=model))
    assert abs(result.mean - law.mean()) < 3 * result.mcse
    assert result.diagnostics["warnings"]


def ring(seed):
    """No triangular map follows it, since every conditional has two modes."""
    rng = np.random.default_rng(seed)
    radius, angle = 3 + 0.2 * rng.normal(size=(4, 200, 1)), rng.uniform(-np.pi, np.pi, (4, 200, 1))

    def log_density(x):
        r = np.linalg.norm(x, axis=-1)
        return -((r - 3) ** 2) / 0.08 - np.log(r)

    def scores(x):
        r = np.linalg.norm(x, axis=-1, keepdims=True)
        return -((r - 3) / 0.04 + 1 / r) * x / r

    x = radius * np.concatenate([np.cos(angle), np.sin(angle)], -1)
    return x, zv.Model(log_density, scores, lambda x: np.c_[x, x**2]), [0, 0, 4.52, 4.52]


def two_modes(seed):
    rng, centres, shares = np.random.default_rng(seed), np.array([[0.0, 0, 0], [9, 9, 9]]), np.array([0.9, 0.1])

    def logs(x):
        return np.log(shares) - ((x[..., None, :] - centres) ** 2).sum(-1) / 2

    x = centres[rng.choice(2, (4, 200), p=shares)] + rng.normal(size=(4, 200, 3))
    model = zv.Model(lambda x: special.logsumexp(logs(x), -1), lambda x: special.softmax(logs(x), -1) @ centres - x)
    return x, model, shares @ centres


@pytest.mark.parametrize("target", [ring, two_modes])
def test_a_poor_map_and_separated_modes_do_not_miss_in_silence(target):
    silent = 0
    for seed in range(20):
        x, model, truth = target(seed)
        result = quietly(zv.estimate, quietly(zv.refine, x, model.scores(x), model=model, effort="low"), effort="low")
        silent += not result.diagnostics["warnings"] and (abs(result.mean - truth) > 3 * result.mcse).any()
    assert silent <= 1


def test_the_chains_come_back_with_the_reason_if_fresh_draws_fail():
    x, model, _ = ring(0)
    with pytest.warns(zv.ReliabilityWarning, match="kept the chains, since"):
        chains = zv.refine(x, model.scores(x), model=model, effort="low")
    assert_array_equal(chains.draws, x)
    assert chains.log_weights is None and chains.shapes == {"f": (4,)}
    assert "kept the chains" in chains.warnings[0]


def test_an_angle_is_drawn_on_its_circle():
    x = np.random.default_rng(0).vonmises(2.8, 2.0, (4, 500, 1))
    model = zv.Model(lambda x: 2 * np.cos(x[:, 0] - 2.8), lambda x: -2 * np.sin(x - 2.8), np.cos)
    chains = quietly(zv.refine, x, model.scores(x), model=model, effort="low")
    result = zv.estimate(chains, effort="low")
    assert "fresh_draws" in result.diagnostics and abs(chains.draws).max() <= np.pi
    assert_allclose(chains.scores, model.scores(chains.draws), atol=1e-6)
    assert abs(result.mean - np.cos(2.8) * special.i1(2) / special.i0(2)) < 3 * result.mcse


def test_chains_with_no_values_get_their_models():
    assert zv.refine(zv.Chains(*gamma_draws(), model=GAMMA), effort="low").shapes == {"rate": (2,)}


def test_values_that_the_model_cannot_compute_are_named():
    x, scores = gamma_draws()
    chains = zv.Chains(x, scores, {"first": x[..., 0], "other": np.sin(x)}, model=replace(GAMMA, values=None))
    with pytest.warns(zv.ReliabilityWarning, match="cannot compute other"):
        refined = zv.refine(chains, effort="low")
    assert_array_equal(refined.values["first"], refined.draws[:, 0])
    with pytest.raises(zv.InputError, match="cannot compute other"):
        zv.refine(chains.select("other"), effort="low")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"model": None}, "`model` is needed"),
        ({"model": GAMMA.log_density}, "Pass a zerovar.Model"),
        ({"model": replace(GAMMA, scores=None)}, "no scores"),
        ({"model": replace(GAMMA, scores=lambda x: 5 - np.exp(x))}, "differ from those of the chains"),
        ({"model": replace(GAMMA, log_density=lambda x: (3 * x - np.exp(x)).sum(1))}, "Jacobian"),
        ({"model": replace(GAMMA, log_density=lambda x: -GAMMA.log_density(x))}, "sign is flipped"),
        ({"model": replace(GAMMA, log_density=lambda x: GAMMA.log_density(x).sum())}, "batch of points"),
        ({"model": replace(GAMMA, log_density=lambda x: x @ np.ones(3))}, "failed at the chains' own draws"),
        ({"model": replace(GAMMA, log_density=lambda x: np.log(x[:, 0] - 1))}, "log density NaN"),
        ({"model": replace(GAMMA, values=lambda x: x[0])}, "a row for each point"),
        ({"evaluations": 100}, "at least 2000"),
        ({"evaluations": 10**9}, "memory"),
    ],
)
def test_bad_input_is_refused_by_name(options, words):
    with pytest.raises(zv.InputError, match=words):
        zv.refine(*gamma_draws(), **{"model": GAMMA, "effort": "low"} | options)
