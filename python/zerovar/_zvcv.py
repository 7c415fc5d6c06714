"""Zero-variance control variates."""

from typing import Any

from zerovar import _core
from zerovar._inputs import read_inputs
from zerovar._options import flag, indices, integer
from zerovar._result import Estimate, build_estimate
from zerovar._running import Data, running

#: Beyond this the Hermite polynomials of typical draws overflow.
HIGHEST_ORDER = 50


def zvcv(
    draws: Any,
    scores: Any = None,
    values: Any = None,
    *,
    order: int = 2,
    coordinates: Any = None,
    log_weights: Any = None,
    fit_rows: Any = None,
    mcse: bool = True,
    threads: int | None = None,
    memory: float | str | None = None,
    progress: bool | None = None,
) -> Estimate:
    """Zero-variance control variates: regress the integrands on Stein polynomials.

    For a polynomial p, u = Δp + ∇p·s has mean zero. The estimate is the intercept of the least-squares fit of f on
    all such u (Mira, Solgi and Imparato, 2013). It is exact when the target is Gaussian and f is a polynomial of at
    most this order.

    Parameters
    ----------
    draws, scores, values, log_weights, threads, memory, progress
        As for `estimate`.
    order
        The highest total power of p.
    coordinates
        The coordinates that p depends on, counted from 0. All by default.
    fit_rows
        Fit u on these rows only, and average f − u over the others. Rows count through the chains, from 0.
    mcse
        False skips the error bar, and most of the checks.

    Examples
    --------
    >>> import numpy as np, zerovar as zv
    >>> x = np.random.default_rng(0).normal(3.0, 1.0, size=200)
    >>> print(zv.zvcv(x, 3.0 - x, x**2).mean.round(9))
    10.0
    """
    inputs = read_inputs(draws, scores, values, log_weights)
    options = {
        "order": integer(order, "order", 0, HIGHEST_ORDER),
        "coordinates": indices(coordinates, "coordinates", inputs.draws[0].shape[1]),
        "fit_rows": indices(fit_rows, "fit_rows", inputs.rows.total),
        "mcse": flag(mcse, "mcse"),
    }
    with running(threads, memory, progress) as limits:
        report = _core.zvcv(Data.of(inputs), options, limits)
    return build_estimate(report, inputs.integrands)
