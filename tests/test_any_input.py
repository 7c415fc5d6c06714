"""Whatever it is given, every public function returns finite numbers or raises InputError."""

from contextlib import suppress
from functools import partial

import numpy as np
import pytest
import zerovar as zv
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as hnp
from scipy import stats

pytestmark = pytest.mark.filterwarnings("ignore::zerovar.ScoreWarning", "ignore::zerovar.ReliabilityWarning")
thorough = settings(max_examples=250)

magnitudes = st.sampled_from([1.0] * 8 + [0.0, 5e-324, 1e-300, 1e-160, 1e-20, 1e20, 1e160, 1e300, 4e307])
lengths = st.sampled_from([1.0, 1.0, 1.0, 1e-200, 1e-8, 1e8, 1e200])
kernels = st.one_of(
    *(st.builds(kind, st.none() | lengths) for kind in (zv.Gaussian, zv.RationalQuadratic, zv.InverseMultiquadric)),
    st.builds(zv.Matern, lengths, st.sampled_from([1.5, 2.5, 50.5])),
    *(st.builds(kind, lengths, lengths) for kind in (zv.Product, zv.SeparableProduct)),
)
dtypes = st.sampled_from([np.float64, np.float64, np.float32, np.int64, np.uint8, np.bool_])


@st.composite
def problems(draw, lengths=(0, 1, 2, 4, 5, 7, 12, 30, 60)):
    """Draws, scores and values: a Gaussian at any scale, with any of the three replaced by arbitrary numbers."""
    chains = draw(st.sampled_from([(), (), (1,), (3,)]))
    shape = (*chains, draw(st.sampled_from(lengths)), draw(st.integers(1, 4)))
    z, scale = np.random.default_rng(draw(st.integers(0, 9))).normal(size=shape), draw(magnitudes)
    with np.errstate(all="ignore"):
        arrays = [z * scale, -z / np.float64(scale), np.exp(z) * draw(magnitudes) + draw(magnitudes)]
        for k in draw(st.sets(st.integers(0, 2), max_size=2)):
            arbitrary = hnp.arrays(np.float64, shape, elements=st.floats(allow_nan=False, allow_infinity=False))
            arrays[k] = draw(arbitrary | hnp.arrays(dtypes, shape))
        if z.size and draw(st.booleans()):
            outlier = draw(st.integers(0, 2))
            arrays[outlier] = arrays[outlier].astype(np.float64)
            arrays[outlier].flat[draw(st.integers(0, z.size - 1))] = draw(magnitudes)
    return arrays


def assert_finite_or_refused(call):
    with suppress(zv.InputError):
        result = call()
        if isinstance(result, zv.Estimate):
            result = [
                result.mean,
                result.mcse,
                result.plain_mean,
                result.plain_mcse,
                result.variance_reduction,
                result.ess,
            ]
        assert np.isfinite(result).all()


def log_weights_for(data, draws):
    return data.draw(st.none() | hnp.arrays(np.float64, draws.shape[:-1], elements=st.floats(-3, 3) | st.floats()))


@thorough
@given(problems(), st.data())
def test_estimate(problem, data):
    assert_finite_or_refused(partial(zv.estimate, *problem, log_weights=log_weights_for(data, problem[0])))


@thorough
@given(problems(), st.integers(0, 4), st.sampled_from([None, None, slice(None, None, 2)]), st.data())
def test_zvcv(problem, order, fit_rows, data):
    log_weights = log_weights_for(data, problem[0])
    assert_finite_or_refused(partial(zv.zvcv, *problem, order=order, fit_rows=fit_rows, log_weights=log_weights))


@pytest.mark.parametrize("method", [zv.cf, zv.secf])
@thorough
@given(
    problems(),
    st.fixed_dictionaries(
        {"solver": st.sampled_from(["exact", "iterative", "low_rank"])},
        optional={
            "kernel": kernels,
            "stein_order": st.just(2),
            "whiten": st.just(False),
            "ridge": magnitudes,
            "fit_rows": st.just(slice(None, None, 2)),
            "one_in_denominator": st.just(True),
        },
    ),
)
def test_control_functionals(method, problem, options):
    assert_finite_or_refused(partial(method, *problem, **options))


@thorough
@given(problems(), kernels, st.integers(1, 2))
def test_stein_gram(problem, kernel, stein_order):
    assert_finite_or_refused(partial(zv.stein_gram, *problem[:2], kernel, stein_order=stein_order))


@thorough
@given(problems(), st.sampled_from(["geyer", "batch_means", "spectral"]))
def test_mcse(problem, method):
    assert_finite_or_refused(partial(zv.mcse, problem[2], method=method))


@thorough
@given(problems())
def test_check_scores(problem):
    assert_finite_or_refused(lambda: zv.check_scores(*problem[:2]).passed)


@thorough
@given(st.tuples(*[hnp.arrays(hnp.scalar_dtypes(), hnp.array_shapes(min_dims=0, max_dims=4, min_side=0))] * 3))
def test_arbitrary_shapes_and_types(arrays):
    assert_finite_or_refused(partial(zv.estimate, *arrays))
    assert_finite_or_refused(partial(zv.zvcv, arrays[0], arrays[0]))
    assert_finite_or_refused(partial(zv.mcse, arrays[0]))


rules = st.fixed_dictionaries(
    {},
    optional={
        "objective": st.sampled_from(["batch_means", "spectral", "reversible"]),
        "penalty": st.sampled_from(["ridge", "lasso", "elastic_net"]),
        "fit_rows": st.sampled_from([None, slice(None, None, 2)]),
        "cross_fit": st.booleans(),
    },
)


@thorough
@given(problems(), rules)
def test_coefficient_rules(problem, options):
    first, second, values = problem
    assert_finite_or_refused(partial(zv.zvcv, *problem, order=1, **options))
    assert_finite_or_refused(partial(zv.control_variates, values, first, **options))
    assert_finite_or_refused(partial(zv.poisson, values, first, second, **options))
    assert_finite_or_refused(partial(zv.jump_process, values, first, second[..., 0], **options))


@thorough
@given(problems(), rules, st.sampled_from(["barker", "accept", "waste_recycling", "independent"]))
def test_metropolis(problem, options, kind):
    log_ratios, proposed, values = problem[0][..., 0], problem[1].astype(float), problem[2]
    accepted = log_ratios >= 0
    proposed[accepted] = np.roll(values, -1, axis=-2)[accepted]
    values = values.astype(float)
    for t in range(1, values.shape[-2]):
        values[..., t, :] = np.where(accepted[..., t - 1, None], proposed[..., t - 1, :], values[..., t - 1, :])
    means = 0.0 if kind == "independent" else None
    assert_finite_or_refused(
        partial(zv.metropolis, values, proposed, log_ratios, accepted, kind=kind, proposal_means=means, **options)
    )


@thorough
@given(problems(), lengths, lengths)
def test_one_step_expectations(problem, step, variance):
    first, second, third = problem
    gaussian = {"mean": np.zeros(first.shape[-1]), "covariance": variance * np.eye(first.shape[-1])}
    assert_finite_or_refused(partial(zv.gibbs_ph, first, second))
    assert_finite_or_refused(partial(zv.gaussian_gibbs_ph, first, **gaussian))
    assert_finite_or_refused(partial(zv.metropolis_ph, first, second, third[..., 0]))
    assert_finite_or_refused(partial(zv.gaussian_metropolis_ph, first, second, third[..., 0], step=step, **gaussian))
    assert_finite_or_refused(
        partial(zv.partition_ph, first, third, cell=lambda x: x[:, 0] > 0, transition=lambda x, _: -x)
    )


@thorough
@given(hnp.arrays(np.float64, (3, 3), elements=magnitudes), hnp.arrays(np.float64, 3), st.booleans())
def test_solve_poisson(rates, values, continuous_time):
    with np.errstate(all="ignore"):
        matrix = rates - np.diag(rates.sum(1)) if continuous_time else rates / rates.sum(1, keepdims=True)
    assert_finite_or_refused(partial(zv.solve_poisson, matrix, values, continuous_time=continuous_time))


@thorough
@given(problems(), st.sampled_from([zv.zvcv, partial(zv.secf, rank=8)]))
def test_minibatches(problem, method):
    assert_finite_or_refused(partial(method, *problem, solver="minibatch", epochs=3))


@thorough
@given(problems(), st.sampled_from([zv.estimate, zv.zvcv, zv.cf]))
def test_noisy_scores(problem, method):
    assert_finite_or_refused(partial(method, *problem, noisy_scores=True))


@thorough
@given(problems(), st.sampled_from([zv.estimate, zv.zvcv, zv.cf]))
def test_log_densities(problem, method):
    draws, scores, values = problem
    with np.errstate(all="ignore"):
        log_density = (draws * scores.astype(float)).sum(-1) / 2
    assert_finite_or_refused(lambda: method(zv.from_log_density(draws, log_density, values={"f": values})))
    assert_finite_or_refused(lambda: method(zv.Chains(draws, scores, log_surrogate_ratios=values[..., 0])))


@thorough
@given(problems(), st.sampled_from([None, np.eye(2), np.ones((2, 2))]), st.none() | kernels, magnitudes)
def test_vector_cf(problem, task_covariance, kernel, scale):
    draws, scores, values = ([array, array[..., ::2, :]] for array in problem)
    with np.errstate(all="ignore"):
        values = [values[0][..., 0], values[1][..., -1] * scale]
    assert_finite_or_refused(
        partial(zv.vector_cf, draws, scores, values, task_covariance=task_covariance, kernel=kernel)
    )


@thorough
@given(problems(), st.sampled_from(["trapezoid", "corrected", "ratios"]), st.sampled_from(["auto", "zvcv"]))
def test_log_evidence(problem, rule, method):
    draws, scores, values = problem
    arguments = [[array] * 2 for array in (draws, values[..., 0], scores, scores)]
    assert_finite_or_refused(partial(zv.log_evidence, *arguments, [0, 1], rule=rule, method=method))


@thorough
@given(problems(), problems(), st.integers(0, 3), st.booleans())
def test_accumulators(first, second, order, has_kernel):
    def stream():
        whole, other = (zv.Accumulator(order=order, warm_up=tuple(first[:2]) if has_kernel else None) for _ in "ab")
        whole.push(*first)
        with suppress(zv.InputError):
            other.push(*second)
            whole.merge(other)
        return whole.estimate()

    assert_finite_or_refused(stream)


@settings(max_examples=25)
@given(problems())
def test_neural(problem):
    assert_finite_or_refused(partial(zv.neural, *problem, width=2, depth=1, steps=2))


# Elimination needs 200 draws.
@given(problems(lengths=(4, 30, 220)), st.data())
def test_the_summary_and_its_kin(problem, data):
    weighted = {"log_weights": log_weights_for(data, problem[0]), "effort": "low"}
    assert_finite_or_refused(lambda: zv.summary(*problem, **weighted).mean)
    assert_finite_or_refused(partial(zv.quantile, *problem, probs=[0.1, 0.5], **weighted))
    for function in (zv.density, zv.covariance, zv.correlation, zv.log_mean, zv.hdi):
        # A constant has no density or correlation, so these may give NaN.
        with suppress(zv.InputError):
            assert not (function(*problem, **weighted).mcse < 0).any()


@settings(max_examples=40)
@given(problems(lengths=(4, 30, 70)), st.sampled_from([stats.norm, stats.poisson]))
def test_predictions_and_another_target(problem, family):
    draws, scores, values = problem
    assert_finite_or_refused(lambda: zv.estimate(zv.Chains(draws, scores).reweight(values[..., 0], values)))
    with np.errstate(all="ignore"):
        given = {"y": family(values[..., 0])}
    assert_finite_or_refused(lambda: zv.predictive(draws, scores, distributions=given, probs=[0.2]).quantiles)


@settings(max_examples=60)
@given(problems(lengths=(4, 110, 220)), magnitudes)
def test_fresh_draws_and_the_marginal_likelihood(problem, scale):
    draws, scores, values = problem
    with np.errstate(all="ignore"):
        spread = np.float64(draws.std() if draws.size else 1)
        model = zv.Model(lambda x: scale - ((x / spread) ** 2).sum(1) / 2, lambda x: -x / spread / spread)
        stored = model.log_density(draws.reshape(-1, draws.shape[-1]).astype(np.float64)).reshape(draws.shape[:-1])
    for source in {"log_densities": values[..., 0]}, {"log_densities": stored}, {"model": zv.Model(model.log_density)}:
        assert_finite_or_refused(partial(zv.log_marginal_likelihood, draws, scores, **source))
    exact = scores if scale != 1 or not draws.size else -draws / spread / spread
    assert_finite_or_refused(lambda: zv.estimate(zv.refine(draws, exact, model=model, effort="low"), effort="low"))
