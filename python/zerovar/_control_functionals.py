"""Control functionals, with and without a polynomial part."""

from typing import Any, Literal, TypeAlias

from zerovar import _core
from zerovar._inputs import read_inputs
from zerovar._kernels import Kernel, specification
from zerovar._options import flag, indices, integer, one_of, positive
from zerovar._result import Estimate, build_estimate
from zerovar._running import Data, running
from zerovar._zvcv import HIGHEST_ORDER

Solver: TypeAlias = Literal["auto", "exact", "iterative", "low_rank"]


def cf(
    draws: Any,
    scores: Any = None,
    values: Any = None,
    *,
    kernel: Kernel | None = None,
    stein_order: int = 1,
    whiten: bool = True,
    ridge: float | None = None,
    solver: Solver = "auto",
    rank: int | None = None,
    fit_rows: Any = None,
    one_in_denominator: bool = False,
    mcse: bool = True,
    threads: int | None = None,
    memory: float | str | None = None,
    progress: bool | None = None,
    seed: int = 0,
) -> Estimate:
    """Control functionals: interpolate the integrands with a Stein kernel and a constant.

    With K the Stein kernel matrix of the distinct draws, the estimate is 1ᵀK⁻¹f / 1ᵀK⁻¹1 (Oates, Girolami and
    Chopin, 2017).

    Parameters
    ----------
    draws, scores, values, threads, memory, progress, seed
        As for `estimate`.
    kernel
        The base kernel. By default a rational quadratic one, with its lengthscale tuned on held-out blocks.
    stein_order
        1 or 2: the order of the Stein operator. See `stein_gram`.
    whiten
        Work in coordinates where draws and scores have equal covariances. The lengthscale is in those units.
    ridge
        Use K + ridge · diag(K). By default only what the solver needs is added, and reported.
    solver
        "exact" factors K. "iterative" solves the same system without storing K. "low_rank" is an approximation:
        least squares on `rank` columns of K, in time linear in the draws. "auto" is exact up to 6,000 distinct draws
        if memory allows and no `rank` is given, and low-rank otherwise.
    rank
        The number of columns (1,000 by default), or the rank of the iterative solver's preconditioner.
    fit_rows
        Fit on these rows only, and average f − u over the others. Rows count through the chains, from 0.
    one_in_denominator
        Divide by 1 + 1ᵀK⁻¹1, which shrinks the estimate towards zero. Not for the low-rank solver.
    mcse
        False skips the error bar, and most of the checks.

    Returns
    -------
    Estimate
        Its `diagnostics` has the "solver" and the "ridge". The exact and iterative solvers add the kernel Stein
        discrepancy "ksd", the fitted functions' "norm", and, without `fit_rows`, each draw's "weights".

    Examples
    --------
    >>> import numpy as np, zerovar as zv
    >>> x = np.random.default_rng(0).normal(size=200)
    >>> print(zv.cf(x, -x, np.cos(x)).mean.round(3), np.exp(-0.5).round(3))
    0.607 0.607
    """
    return secf(
        draws,
        scores,
        values,
        order=0,
        kernel=kernel,
        stein_order=stein_order,
        whiten=whiten,
        ridge=ridge,
        solver=solver,
        rank=rank,
        fit_rows=fit_rows,
        one_in_denominator=one_in_denominator,
        mcse=mcse,
        threads=threads,
        memory=memory,
        progress=progress,
        seed=seed,
    )


def secf(
    draws: Any,
    scores: Any = None,
    values: Any = None,
    *,
    order: int = 1,
    coordinates: Any = None,
    kernel: Kernel | None = None,
    stein_order: int = 1,
    whiten: bool = True,
    ridge: float | None = None,
    solver: Solver = "auto",
    rank: int | None = None,
    fit_rows: Any = None,
    one_in_denominator: bool = False,
    mcse: bool = True,
    threads: int | None = None,
    memory: float | str | None = None,
    progress: bool | None = None,
    seed: int = 0,
) -> Estimate:
    """Semi-exact control functionals: interpolate with a Stein kernel beside the Stein polynomials of `zvcv`.

    With P holding a column of ones and the polynomials' controls, the estimate is the first entry of
    (PᵀK⁻¹P)⁻¹PᵀK⁻¹f (South, Karvonen, Nemeth, Girolami and Oates, 2022). It is exact wherever `zvcv` of the same
    order is, with every solver.

    `order` and `coordinates` choose the polynomial, as for `zvcv`. Everything else is as for `cf`.

    Examples
    --------
    >>> import numpy as np, zerovar as zv
    >>> x = np.random.default_rng(0).normal(size=200)
    >>> print(zv.secf(x, -x, 5 * x + np.cos(x)).mean.round(3), np.exp(-0.5).round(3))
    0.607 0.607
    """
    inputs = read_inputs(draws, scores, values)
    options = {
        "kernel": None if kernel is None else specification(kernel),
        "stein_order": integer(stein_order, "stein_order", 1, 2),
        "order": integer(order, "order", 0, HIGHEST_ORDER),
        "coordinates": indices(coordinates, "coordinates", inputs.draws[0].shape[1]),
        "whiten": flag(whiten, "whiten"),
        "ridge": None if ridge is None else positive(ridge, "ridge", or_zero=True),
        "solver": one_of(solver, "solver", ["auto", "exact", "iterative", "low_rank"]),
        "rank": None if rank is None else integer(rank, "rank", 0),
        "fit_rows": indices(fit_rows, "fit_rows", inputs.rows.total),
        "one_in_denominator": flag(one_in_denominator, "one_in_denominator"),
        "mcse": flag(mcse, "mcse"),
    }
    with running(threads, memory, progress, seed) as limits:
        report = _core.control_functionals(Data.of(inputs), options, limits)
    return build_estimate(report, inputs.integrands)
