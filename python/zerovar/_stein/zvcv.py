"""Zero-variance control variates."""

from collections.abc import Sequence
from typing import Any, Literal

from zerovar import _core
from zerovar._input.coefficients import Objective, Penalty, coefficient_options
from zerovar._input.data import Data
from zerovar._result.building import build_estimate
from zerovar._result.estimate import Estimate
from zerovar._runtime.options import indices, integer, one_of, optional_integer
from zerovar._runtime.running import running
from zerovar._sources.dispatch import budget_left, read_arguments

#: Beyond this the Hermite polynomials of typical draws overflow.
HIGHEST_ORDER = 50


def zvcv(
    draws: Any,
    scores: Any = None,
    values: Any = None,
    *,
    var_names: str | Sequence[str] | None = None,
    order: int = 2,
    coordinates: Any = None,
    penalty: Penalty = None,
    l1_ratio: float | None = None,
    objective: Objective = "least_squares",
    solver: Literal["auto", "exact", "minibatch"] = "auto",
    epochs: int | None = None,
    log_weights: Any = None,
    noisy_scores: bool = False,
    fit_rows: Any = None,
    cross_fit: bool = False,
    mcse: bool = True,
    threads: int | None = None,
    memory: float | str | None = None,
    progress: bool | None = None,
    seed: int = 0,
) -> Estimate:
    """Zero-variance control variates: regress the integrands on Stein polynomials.

    For a polynomial p, u = Δp + ∇p·s has mean zero. The estimate is the intercept of the least-squares fit of f on
    all such u (Mira, Solgi and Imparato, 2013). It is exact when the target is Gaussian and f is a polynomial of at
    most this order.

    Parameters
    ----------
    draws, scores, values, log_weights, threads, memory, progress, seed
        As for `estimate`.
    var_names
        As for `summary`.
    order
        The highest total power of p.
    coordinates
        The coordinates that p depends on, counted from 0. All by default.
    penalty, l1_ratio, objective, fit_rows, cross_fit
        How the coefficients are chosen, as for `control_variates`.
    solver
        "auto" is "exact". "minibatch" reaches the least-squares fit by stochastic gradient steps (Si and others, 2020),
        in memory that grows with the number of terms and not with its square.
    epochs
        Its sweeps through the draws. By default it stops when the loss on held-out blocks does, or at 100.
    noisy_scores
        True if the scores are only unbiased estimates. The method stays valid as it is; this changes only its
        warnings. On a slow chain, such as SGLD, pass objective="spectral" too.
    mcse
        False skips the error bar, and most of the checks.

    Examples
    --------
    >>> import numpy as np, zerovar as zv
    >>> x = np.random.default_rng(0).normal(3.0, 1.0, size=200)
    >>> print(zv.zvcv(x, 3.0 - x, x**2).mean.round(9))
    10.0
    """
    inputs = read_arguments(draws, scores, values, log_weights, var_names=var_names, memory=memory, lazy=True)
    options = {
        "order": integer(order, "order", 0, HIGHEST_ORDER),
        "coordinates": indices(coordinates, "coordinates", inputs.draws[0].shape[1]),
        "coefficients": coefficient_options(inputs.rows, objective, penalty, l1_ratio, fit_rows, cross_fit, mcse),
        "solver": one_of(solver, "solver", ["auto", "exact", "minibatch"]),
        "epochs": optional_integer(epochs, "epochs", 1),
    }
    data = Data.of(
        inputs,
        noisy_scores,
        penalty=penalty is not None,
        objective=objective != "least_squares",
        solver=solver == "minibatch",
        fit_rows=fit_rows is not None,
        cross_fit=cross_fit,
    )
    with running(threads, budget_left(memory, inputs), progress, seed) as limits:
        report = _core.zvcv(data, options, limits)
    return build_estimate(report, inputs.integrands)
