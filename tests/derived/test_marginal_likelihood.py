"""The marginal likelihood and Bayes factors, against closed forms and quadrature."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
import zerovar as zv
from exact_hierarchies import Hierarchy, with_excursion
from hierarchies import centred
from scipy import special, stats

WAYS = ["stored", "model"]
SHAPES = np.array([1.5, 3.0, 8.0])


def evidence(way, x, model, **options):
    scores, logs = (own(x.reshape(-1, x.shape[-1])) for own in (model.scores, model.log_density))
    given = {"log_densities": logs.reshape(x.shape[:-1])} if way == "stored" else {"model": model}
    with warnings.catch_warnings(action="ignore"):
        return zv.log_marginal_likelihood(x, scores.reshape(x.shape), **given, **options)


def gammas(seed):
    x = np.log(np.random.default_rng(seed).gamma(SHAPES, size=(4, 250, 3)))
    model = zv.Model(lambda x: (SHAPES * x - np.exp(x)).sum(1), lambda x: SHAPES - np.exp(x))
    return x, model, special.gammaln(SHAPES).sum()


def student(seed):
    """Five dimensions share one heavy tail, and each draw lasts three steps."""
    rng = np.random.default_rng(seed)
    x = (rng.normal(size=(4, 150, 5)) * np.sqrt(7 / rng.chisquare(7, (4, 150, 1)))).repeat(3, axis=1)
    model = zv.Model(lambda x: -6 * np.log1p((x * x).sum(1) / 7), lambda x: -12 * x / (7 + (x * x).sum(1)[:, None]))
    return x, model, -stats.multivariate_t(np.zeros(5), df=7).logpdf(np.zeros(5))


def hierarchy(seed):
    def log_density(x):
        effects = stats.norm.logpdf(x[:, 2:], x[:, :1], np.exp(-x[:, 1:2] / 2)).sum(1)
        return effects + stats.norm.logpdf(x[:, 0]) + 8 * (x[:, 1] - np.exp(x[:, 1]))

    def scores(x):
        precision, offsets = np.exp(x[:, 1:2]), x[:, 2:] - x[:, :1]
        of_precision = 23 - precision * (8 + (offsets**2).sum(1, keepdims=True) / 2)
        return np.c_[precision * offsets.sum(1, keepdims=True) - x[:, :1], of_precision, -precision * offsets]

    return centred(seed, 1000, 30)[0], zv.Model(log_density, scores), special.gammaln(8) - 8 * np.log(8)


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize(("target", "most_error"), [(gammas, 0.005), (student, 0.03), (hierarchy, 0.002)])
def test_closed_forms_are_covered(way, target, most_error):
    errors, bars = [], []
    for seed in range(20):
        x, model, truth = target(seed)
        result = evidence(way, x, model)
        errors.append(result.mean - truth)
        bars.append(result.mcse)
    assert np.sqrt(np.mean(np.square(errors))) < most_error
    assert np.mean(np.abs(errors) < 1.96 * np.array(bars)) >= 0.85
    assert np.median(bars) < most_error


def test_a_neck_is_covered_with_a_model_and_covered_or_warned_of_without():
    neck = Hierarchy.simulated("poisson", 16, 0.25, 6, seed=21)
    for x, _ in neck.sample(3):
        stored, bridged = (evidence(way, x, neck.model) for way in WAYS)
        assert abs(bridged.mean - neck.log_evidence) < 3 * bridged.mcse < 3 * stored.mcse
        assert abs(stored.mean - neck.log_evidence) < 3 * stored.mcse
        assert any("neck" in own for own in stored.diagnostics["warnings"])


def test_a_lone_excursion_does_not_hide_a_neck():
    neck = Hierarchy.simulated("poisson", 16, 0.25, 6, seed=21)
    for x, _ in neck.sample(3):
        stored = evidence("stored", with_excursion(x), neck.model)
        assert abs(stored.mean - neck.log_evidence) < 3 * stored.mcse


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("distance", [3.0, 12.0])
def test_two_modes_are_covered_or_warned_of(way, distance):
    centres, shares, silent = np.array([[0.0, 0], [distance, 1]]), np.array([0.7, 0.3]), 0

    def logs(x):
        return np.log(shares / (2 * np.pi)) - ((x[:, None] - centres) ** 2).sum(-1) / 2

    model = zv.Model(lambda x: special.logsumexp(logs(x), 1), lambda x: special.softmax(logs(x), 1) @ centres - x)
    for rng in np.random.default_rng(0).spawn(10):
        result = evidence(way, centres[rng.choice(2, (4, 250), p=shares)] + rng.normal(size=(4, 250, 2)), model)
        silent += abs(result.mean) > 1.96 * result.mcse and not result.diagnostics["warnings"]
    assert silent <= 1


def test_a_poor_map_is_warned_of_and_bridged():
    rng = np.random.default_rng(0)
    x = rng.choice([-1.0, 1.0], (4, 500, 8)) + 0.5 * rng.normal(size=(4, 500, 8))
    model = zv.Model(
        lambda x: (np.logaddexp(*stats.norm.logpdf([x - 1, x + 1], scale=0.5)) - np.log(2)).sum(1),
        lambda x: 4 * (np.tanh(4 * x) - x),
    )
    stored, bridged = (evidence(way, x, model) for way in WAYS)
    assert stored.diagnostics["warnings"]
    assert abs(bridged.mean) < 3 * bridged.mcse < 0.3


def test_a_hidden_bound_is_in_the_error_bar():
    x = stats.truncnorm(-2.4, np.inf).rvs((4, 1000, 1), random_state=0)
    model = zv.Model(lambda x: np.where(x > -2.4, stats.norm.logpdf(x), -np.inf)[:, 0], lambda x: -x)
    for way in WAYS:
        result = evidence(way, x, model)
        assert abs(result.mean - stats.norm.logsf(-2.4)) < 2 * result.mcse < 0.02


@pytest.mark.parametrize("way", WAYS)
def test_an_angle_is_integrated_over_one_turn(way):
    x = np.random.default_rng(0).vonmises(2.8, 2.0, (4, 500, 1))
    result = evidence(way, x, zv.Model(lambda x: 2 * np.cos(x[:, 0] - 2.8), lambda x: -2 * np.sin(x - 2.8)))
    assert abs(result.mean - np.log(2 * np.pi * special.i0(2))) < 3 * result.mcse < 0.05


def test_weights_refined_chains_and_draws_with_no_scores_serve_too():
    x, model, truth = gammas(0)
    logs = model.log_density(x.reshape(-1, 3)).reshape(4, 250)
    tilted = zv.Chains(x, model.scores(x)).reweight(0.3 * x[..., 1], np.full_like(x, [0, 0.3, 0]))
    with warnings.catch_warnings(action="ignore"):
        for result, expected in [
            (zv.log_marginal_likelihood(tilted, None, logs + 0.3 * x[..., 1]), truth + np.log(special.poch(3, 0.3))),
            (zv.log_marginal_likelihood(zv.refine(x, model.scores(x), model=model)), truth),
            (zv.log_marginal_likelihood(x, log_densities=logs), truth),
            (zv.log_marginal_likelihood(x, model.scores(x), model=replace(model, scores=None)), truth),
        ]:
            assert abs(result.mean - expected) < 3 * result.mcse < 0.05


def test_it_keeps_to_its_evaluations_and_calls_no_model_for_stored_densities():
    (x, model, _), calls = gammas(0), []
    counted = replace(model, log_density=lambda x: calls.append(len(x)) or model.log_density(x))
    chains = zv.Chains(x, model.scores(x), {"lp": model.log_density(x.reshape(-1, 3)).reshape(4, 250)}, model=counted)
    assert "reciprocal" in zv.log_marginal_likelihood(chains, log_densities="lp").method and not calls
    assert zv.log_marginal_likelihood(chains, evaluations=2500).diagnostics["evaluations"] == sum(calls) == 2500


def test_a_model_and_log_densities_that_differ_by_a_constant_are_warned_of():
    x, model, _ = gammas(0)
    with pytest.warns(zv.ReliabilityWarning, match="differ by about -7,"):
        zv.log_marginal_likelihood(x, model.scores(x), (SHAPES * x - np.exp(x)).sum(-1) + 7, model=model)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda logs, x: None, "`log_densities` is needed"),
        (lambda logs, x: "lp__", "Pass an array, or one of x"),
        (lambda logs, x: logs[:, :100], "one row for each"),
        (lambda logs, x: np.where(logs == logs[1, 5], np.nan, logs), "NaN at row 5 of chain 1"),
        (lambda logs, x: -logs, "sign is flipped"),
        (lambda logs, x: logs - x[..., 0], "Jacobian"),
        (lambda logs, x: logs[::-1], "another order"),
    ],
)
def test_log_densities_that_do_not_belong_to_the_scores_are_refused(change, words):
    x, model, _ = gammas(0)
    with pytest.raises(zv.InputError, match=words):
        zv.log_marginal_likelihood(x, model.scores(x), change((SHAPES * x - np.exp(x)).sum(-1), x))


def test_the_bayes_factor_of_nested_models_is_the_savage_dickey_ratio():
    """A regression with unit noise and standard Gaussian priors, with and without its second coefficient."""
    rng = np.random.default_rng(0)
    design = rng.normal(size=(30, 2))
    y = design @ [1.0, 0.35] + rng.normal(size=30)

    def fit(columns):
        covariance = np.linalg.inv(columns.T @ columns + np.eye(columns.shape[1]))
        model = zv.Model(
            lambda b: stats.norm.logpdf(y - b @ columns.T).sum(1) + stats.norm.logpdf(b).sum(1),
            lambda b: (y - b @ columns.T) @ columns - b,
        )
        b = rng.multivariate_normal(covariance @ columns.T @ y, covariance, 1000)
        exact = stats.multivariate_normal(cov=columns @ columns.T + np.eye(30)).logpdf(y)
        return zv.Chains(b, model.scores(b), model=model), exact

    (full, of_full), (null, of_null) = fit(design), fit(design[:, :1])
    factor = zv.log_bayes_factor(null, zv.log_marginal_likelihood(full))
    assert abs(factor.mean - (of_null - of_full)) < 3 * factor.mcse < 1e-3
    ratio = zv.density(full.select("x[1]"), at=0).mean.item() / stats.norm.pdf(0)
    assert ratio == pytest.approx(np.exp(factor.mean), rel=1e-3)


@pytest.mark.parametrize(
    ("logarithm", "mcse", "words"),
    [
        (np.log(25), 0.004, "25.00(10), for the first model over the second"),
        (-np.log(25), 0.5, "9.4 to 67, for the second model over the first"),
        (1000 * np.log(10), 0.007, "10^1000.000(3), for the first"),
    ],
)
def test_a_bayes_factor_prints_the_factor_its_logarithm_and_its_error(logarithm, mcse, words):
    known = evidence("stored", *gammas(0)[:2])
    first = replace(known, mean=logarithm, mcse=0.6 * mcse, diagnostics={"warnings": ["A doubt."]})
    factor = zv.log_bayes_factor(first, replace(known, mean=0.0, mcse=0.8 * mcse))
    assert (factor.mean, factor.mcse) == pytest.approx((logarithm, mcse))
    assert f"Bayes factor: {words}" in repr(factor) and "In the first model: A doubt." in repr(factor)
    with pytest.raises(zv.InputError, match="`second` is neither"):
        zv.log_bayes_factor(first, factor)
