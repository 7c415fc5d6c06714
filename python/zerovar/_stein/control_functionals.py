"""Control functionals, with and without a polynomial part."""

from collections.abc import Sequence
from typing import Any, Literal, TypeAlias

from zerovar import _core
from zerovar._input.data import Data
from zerovar._input.inputs import without_weights
from zerovar._result.building import build_estimate
from zerovar._result.estimate import Estimate
from zerovar._runtime.options import flag, indices, integer, one_of, optional_integer
from zerovar._runtime.running import running
from zerovar._sources.dispatch import budget_left, read_arguments
from zerovar._stein.kernels import Kernel, kernel_options
from zerovar._stein.zvcv import HIGHEST_ORDER

Solver: TypeAlias = Literal["auto", "exact", "iterative", "low_rank", "minibatch"]


def cf(
    draws: Any,
    scores: Any = None,
    values: Any = None,
    *,
    var_names: str | Sequence[str] | None = None,
    kernel: Kernel | None = None,
    stein_order: int = 1,
    whiten: bool = True,
    ridge: float | None = None,
    solver: Solver = "auto",
    rank: int | None = None,
    epochs: int | None = None,
    noisy_scores: bool = False,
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
    var_names
        As for `summary`.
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
        if memory allows and no `rank` is given, and low-rank otherwise. "minibatch" fits `rank` columns by stochastic
        gradient steps, as in `zvcv`.
    rank
        The number of columns (1,000 by default), or the rank of the iterative solver's preconditioner.
    epochs
        For the minibatch solver, as in `zvcv`.
    noisy_scores
        True if the scores are only unbiased estimates, which an interpolant would follow into a large bias. The
        ridge is then tuned, and each block of draws is averaged with the fit to the others.
    fit_rows
        Fit on these rows only, and average f − u over the others. Layout count through the chains, from 0.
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
        var_names=var_names,
        order=0,
        kernel=kernel,
        stein_order=stein_order,
        whiten=whiten,
        ridge=ridge,
        solver=solver,
        rank=rank,
        epochs=epochs,
        noisy_scores=noisy_scores,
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
    var_names: str | Sequence[str] | None = None,
    order: int = 1,
    coordinates: Any = None,
    kernel: Kernel | None = None,
    stein_order: int = 1,
    whiten: bool = True,
    ridge: float | None = None,
    solver: Solver = "auto",
    rank: int | None = None,
    epochs: int | None = None,
    noisy_scores: bool = False,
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
    inputs = read_arguments(draws, scores, values, var_names=var_names, memory=memory, lazy=True)
    inputs = without_weights(inputs) if inputs.integrands.mapped else inputs
    options = {
        **kernel_options(kernel, stein_order, whiten, ridge),
        "order": integer(order, "order", 0, HIGHEST_ORDER),
        "coordinates": indices(coordinates, "coordinates", inputs.draws[0].shape[1]),
        "solver": one_of(solver, "solver", ["auto", "exact", "iterative", "low_rank", "minibatch"]),
        "rank": optional_integer(rank, "rank", 0),
        "epochs": optional_integer(epochs, "epochs", 1),
        "fit_rows": indices(fit_rows, "fit_rows", inputs.rows.total),
        "one_in_denominator": flag(one_in_denominator, "one_in_denominator"),
        "mcse": flag(mcse, "mcse"),
    }
    data = Data.of(
        inputs,
        noisy_scores,
        solver=solver not in ("auto", "low_rank"),
        fit_rows=fit_rows is not None,
        one_in_denominator=one_in_denominator,
    )
    with running(threads, budget_left(memory, inputs), progress, seed) as limits:
        report = _core.control_functionals(data, options, limits)
    return build_estimate(report, inputs.integrands)
