import dask.array
import numpy as np
import pytest
import zerovar as zv
from numpy.testing import assert_allclose, assert_array_equal
from targets import LOG_GAMMA_MEAN, correlated_gaussian, log_gamma

KERNEL = zv.RationalQuadratic(3.0)


def test_iterative_agrees_with_exact_on_five_thousand_draws():
    x, s = log_gamma(0, 5000, 4)
    exact, iterative = (
        zv.secf(x, s, kernel=zv.Gaussian(3), ridge=1e-6, solver=name) for name in ("exact", "iterative")
    )
    assert_allclose(iterative.mean, exact.mean, rtol=0, atol=1e-9)
    for name in ("ksd", "norm"):
        assert_allclose(iterative.diagnostics[name], exact.diagnostics[name], rtol=1e-5)
    assert_allclose(iterative.diagnostics["weights"], exact.diagnostics["weights"], atol=1e-6)
    assert iterative.diagnostics["residual"] < 1e-7
    assert (abs(iterative.mean - LOG_GAMMA_MEAN) < 3 * iterative.mcse).all()


@pytest.mark.parametrize("options", [{"one_in_denominator": True}, {"fit_rows": slice(200)}], ids=str)
def test_iterative_has_the_options_of_exact(options):
    x, s = log_gamma(1, 400, 3)
    values = np.c_[x, x[:, 0], np.ones(400)]
    exact, iterative = (
        zv.cf(x, s, values, kernel=KERNEL, ridge=1e-5, solver=name, **options) for name in ("exact", "iterative")
    )
    assert_allclose(iterative.mean, exact.mean, atol=1e-7)


def test_the_preconditioner_saves_iterations():
    # On few draws, a block of 32 directions exhausts the matrix in a few iterations even without it.
    x, s = log_gamma(2, 3000, 3)
    plain, preconditioned = (
        zv.cf(x, s, kernel=KERNEL, ridge=1e-4, solver="iterative", rank=rank, mcse=False) for rank in (0, 750)
    )
    assert_allclose(plain.mean, preconditioned.mean, atol=1e-7)
    assert 3 * preconditioned.diagnostics["iterations"] < plain.diagnostics["iterations"]


def test_neighbours_precondition_a_rough_kernel_that_no_low_rank_can():
    # With the low-rank part alone, this takes over a hundred iterations.
    x, s = log_gamma(10, 3000, 4)
    exact, iterative = (
        zv.secf(x, s, kernel=zv.Matern(3.0, 2.5), ridge=1e-4, mcse=False, **options)
        for options in ({"solver": "exact"}, {"solver": "iterative", "rank": 150})
    )
    assert_allclose(iterative.mean, exact.mean, atol=1e-8)
    assert iterative.diagnostics["iterations"] < 30


@pytest.mark.parametrize("lengthscale", [1.5, 12.0], ids=["single precision", "too ill-conditioned for it"])
def test_a_long_low_rank_fit_is_that_of_double_precision(lengthscale):
    # Dask's workers multiply in double precision.
    x, s = log_gamma(11, 30_000, 6)
    values = np.c_[x[:, :2], s[:, 0] + 3]
    here, there = (
        zv.secf(*arrays, kernel=zv.Gaussian(lengthscale), rank=210)
        for arrays in ((x, s, values), map(dask.array.from_array, (x, s, values)))
    )
    assert (abs(here.mean - there.mean)[:2] < 1e-3 * there.mcse[:2]).all()
    assert_allclose(here.mean[2], 3, rtol=1e-12)


def test_failing_to_converge_is_reported():
    x, s = log_gamma(3, 200, 1)
    with pytest.warns(zv.ReliabilityWarning, match="did not converge"):
        result = zv.cf(x, s, x > 0, kernel=KERNEL, ridge=0, solver="iterative", mcse=False)
    assert not result.diagnostics["converged"]


def test_low_rank_with_every_column_is_penalised_least_squares():
    x, s = log_gamma(4, 80, 3)
    gram = zv.stein_gram(x, s, zv.Gaussian(1))
    design = np.c_[np.ones(80), s, gram]
    normal = design.T @ design
    normal[4:, 4:] += 1e-3 * gram.diagonal().mean() * gram
    result = zv.secf(x, s, kernel=zv.Gaussian(1), whiten=False, solver="low_rank", rank=80, ridge=1e-3)
    assert_allclose(result.mean, np.linalg.solve(normal, design.T @ x)[0], atol=1e-7)


@pytest.mark.parametrize("solver", ["exact", "iterative", "low_rank"])
def test_every_solver_is_exact_on_the_polynomial_and_names_itself(solver):
    x, s, mean, covariance = correlated_gaussian(5, 1200, 3)
    result = zv.secf(x, s, x**2, order=2, kernel=KERNEL, solver=solver)
    assert_allclose(result.mean, mean**2 + covariance.diagonal(), atol=1e-8)
    assert result.diagnostics["solver"] == solver
    assert ("exact" in result.method) == (solver == "exact")


def test_low_rank_on_all_draws_beats_thinning():
    x, s = log_gamma(6, 40_000, 3)
    whole, thinned = zv.secf(x, s, kernel=KERNEL, rank=300), zv.secf(x[::40], s[::40], kernel=KERNEL)
    assert ((whole.mean - LOG_GAMMA_MEAN) ** 2).sum() < 0.1 * ((thinned.mean - LOG_GAMMA_MEAN) ** 2).sum()


def test_the_seed_decides_what_is_random():
    x, s = log_gamma(7, 1000, 2)
    first, again, other = (
        zv.cf(x, s, kernel=KERNEL, solver="iterative", rank=40, seed=seed).mean for seed in (1, 1, 2)
    )
    assert_array_equal(first, again)
    assert (first != other).any()


@pytest.mark.parametrize(
    ("n", "repeats", "options", "solver"),
    [
        (500, 20, {}, "exact"),
        (7000, 1, {}, "low_rank"),
        (3000, 1, {"memory": "10 MB"}, "low_rank"),
        (3000, 1, {"memory": "20 MB", "one_in_denominator": True}, "iterative"),
        (500, 1, {"rank": 50}, "low_rank"),
    ],
)
def test_auto_follows_the_distinct_draws_and_the_budget(n, repeats, options, solver):
    x, s = (array.repeat(repeats, axis=0) for array in log_gamma(8, n, 2))
    assert zv.cf(x, s, kernel=KERNEL, mcse=False, **options).diagnostics["solver"] == solver


def test_what_cannot_fit_is_refused_with_its_size_and_a_way_out():
    x, s = log_gamma(9, 10**6, 1)
    with pytest.raises(zv.InputError, match=r'needs 4\.0 TB.*solver="low_rank"'):
        zv.cf(x, s, solver="exact")
    with pytest.raises(zv.InputError, match=r"needs 8\.0 TB"):
        zv.stein_gram(x, s, KERNEL)
    for method in (zv.zvcv, zv.secf):
        with pytest.raises(zv.InputError, match=r"1705904746 .*terms.*needs.*lower .*`order`"):
            method(*log_gamma(9, 500, 100), order=6)
