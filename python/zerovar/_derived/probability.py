"""Posterior probabilities of intervals and of events."""

import warnings
from numbers import Real
from typing import Any

import numpy as np

from zerovar import _core
from zerovar._derived.derived import Derived, flat_columns, in_the_core
from zerovar._derived.in_parts import means_in_parts
from zerovar._input.arrays import Floats, is_lazy
from zerovar._markov.mcse import mcse
from zerovar._result.building import build_estimate
from zerovar._result.estimate import Estimate
from zerovar._runtime.errors import InputError
from zerovar._stein.methods import Method

#: The coordinates whose mixing stands for that of an unseen event.
_MOST_COORDINATES = 64


def probability(
    draws: Any,
    scores: Any = None,
    values: Any = None,
    *,
    above: float | None = None,
    below: float | None = None,
    method: Method = "auto",
    **options: Any,
) -> Estimate:
    """Posterior probabilities P(above < f < below), in the result's `mean`, with their Monte Carlo errors.

    With a limit, the default uses the kinked controls of `quantile`, which cancel the indicator's jump (Stein, 1972).
    With neither, `values` are the events themselves, as booleans, and there is far less to gain. An estimate outside
    [0, 1] is moved to the nearer end, and listed in ``diagnostics["clipped"]``. An event that no draw shows, or that
    all do, gets the error bar that reaches 3.7 over the effective draws, unless the controls reach that far. The other
    arguments are as in `variance`.

    Examples
    --------
    >>> import numpy as np, zerovar as zv
    >>> x = np.random.default_rng(0).normal(size=1000)
    >>> float(zv.probability(x, -x, above=0).mean.round(1))
    0.5
    """
    low, high = -np.inf if above is None else above, np.inf if below is None else below
    if not (isinstance(low, Real) and isinstance(high, Real) and low < high):
        raise InputError(f"`above` is {above!r} and `below` is {below!r}. Pass numbers, with above < below.")
    problem = Derived.of((draws, scores, values), method, options)
    table, ends = problem.inputs.integrands.table, [float(low), float(high)]
    is_here = not is_lazy(problem.inputs.draws, problem.inputs.scores, table)
    if problem.is_for_the_core and is_here and np.isfinite(ends).any():
        report = in_the_core(_core.probabilities, problem.inputs, ends, **problem.options)
        result = build_estimate(report, problem.inputs.integrands, "probability")
        result.diagnostics["kinked"] = [result.names[column] for column in result.diagnostics.get("kinked", ())]
        columns = flat_columns(result)
    elif above is not None or below is not None:
        result, columns = means_in_parts(problem, lambda chosen: [_within(block[:, chosen], *ends) for block in table])
    elif all(map(_are_events, table)):
        result, columns = problem.mean_of(table)
    else:
        raise InputError("`values` are not all 0 or 1. Pass events, such as x > 0, or a limit as above= or below=.")
    _allow_for_unseen(problem, result, columns)
    clipped = np.flatnonzero((columns["mean"] < 0) | (columns["mean"] > 1))
    columns["mean"] = np.clip(columns["mean"], 0, 1)
    result.diagnostics["clipped"] = [result.names[column] for column in clipped]
    return problem.finish(result, columns, "probability")


def _within(values: Any, low: float, high: float) -> Any:
    """NaN is kept for the estimator to refuse, since it would count as outside the limits."""
    return np.where(np.isfinite(values), (low < values) & (values < high), np.float32("nan"))


def _are_events(values: Any) -> bool:
    """With one table of flags at a time."""
    return bool(np.count_nonzero(values == 0) + np.count_nonzero(values == 1) == values.size)


def _allow_for_unseen(problem: Derived, result: Estimate, columns: dict[str, Floats]) -> None:
    is_unseen = np.isin(result.names, result.diagnostics["constant"]) & (columns["mcse"] == 0)
    if not is_unseen.any():
        return
    effective = _effective_draws(problem)
    for column in "mcse", "plain_mcse":
        columns[column][is_unseen] = min(_core.UNSEEN_DRAWS / effective, 1 / 1.96)
    columns["ess"][is_unseen] = effective


def _effective_draws(problem: Derived) -> float:
    """Of the coordinate that mixes worst."""
    inputs = problem.inputs
    if is_lazy(inputs.draws):
        return inputs.rows.total
    step = -(-inputs.draws[0].shape[1] // _MOST_COORDINATES)
    chains = [block[:, ::step] / np.maximum(np.abs(inputs.draws[0][:, ::step]).max(0), 1e-30) for block in inputs.draws]
    with warnings.catch_warnings(action="ignore"):
        errors = np.ravel(mcse(chains))
    spreads = np.concatenate(chains).var(axis=0)[errors > 0]
    weights = (
        np.ones(inputs.rows.total)
        if inputs.log_weights is None
        else np.exp(inputs.log_weights - inputs.log_weights.max())
    )
    evenness = weights.mean() ** 2 / (weights**2).mean()
    return float(evenness * np.min(spreads / errors[errors > 0] ** 2, initial=inputs.rows.total))
