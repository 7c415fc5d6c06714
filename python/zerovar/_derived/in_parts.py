"""Means of a function of the integrands, a few columns at a time if its table would not fit the budget."""

import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from zerovar._derived.derived import Derived
from zerovar._input.arrays import Floats, Table, is_lazy
from zerovar._result.estimate import COLUMNS, Estimate
from zerovar._runtime.errors import OverBudget, warn
from zerovar._runtime.memory import budget_in_bytes

#: Of the budget, what a part's table and its estimator may take. The allocator keeps much of what earlier parts freed.
_TABLE_SHARE, _ESTIMATOR_SHARE = 0.1, 0.5
_BY_NAME = ("constant", "limited_by_rounding")


def means_in_parts(problem: Derived, table_of: Callable[[slice], Table]) -> tuple[Estimate, dict[str, Floats]]:
    """As `Derived.mean_of`, for the table of which `table_of` makes any columns."""
    integrands, count = problem.inputs.integrands, len(problem.inputs.integrands.names)
    budget = budget_in_bytes(problem.options.get("memory")) - integrands.copied_bytes
    column_bytes = 8 * problem.inputs.rows.total
    if is_lazy(integrands.table) or (problem.options.get("memory") is None and column_bytes * count < budget / 2):
        return problem.mean_of(table_of(slice(0, count)))
    if column_bytes > _ESTIMATOR_SHARE * budget:
        raise OverBudget(
            f"One column of `values` takes {column_bytes / 1e6:,.2f} MB, over half the budget. Raise `memory`."
        )
    width = min(max(int(_TABLE_SHARE * budget / column_bytes), 1), count)
    parts: list[tuple[Estimate, dict[str, Floats]]] = []
    issued: dict[str, type[Warning]] = {}
    done = 0
    while done < count:
        columns = slice(done, min(done + width, count))
        try:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                parts.append(_part(problem, columns, _ESTIMATOR_SHARE * budget).mean_of(table_of(columns)))
        except OverBudget:
            if width == 1:
                raise
            width //= 2
        else:
            done, issued = columns.stop, issued | {str(own.message): own.category for own in caught}
    for message, category in issued.items():
        warn(message, category)
    return _joined(problem, parts)


def _part(problem: Derived, columns: slice, memory: float) -> Derived:
    every = problem.inputs.integrands
    names, kept = every.names[columns], range(columns.start, columns.stop)
    integrands = replace(
        every,
        shape=(len(names),),
        names=names,
        variables=dict.fromkeys(names, ()),
        spoiled=tuple(column - kept.start for column in every.spoiled if column in kept),
        copied_bytes=0,
    )
    inputs = replace(problem.inputs, integrands=integrands)
    return replace(problem, inputs=inputs, options=problem.options | {"memory": memory})


def _joined(problem: Derived, parts: list[tuple[Estimate, dict[str, Floats]]]) -> tuple[Estimate, dict[str, Floats]]:
    """With the details of the last part's fit, but for those that name integrands."""
    results, integrands = [result for result, _ in parts], problem.inputs.integrands
    diagnostics = dict(results[-1].diagnostics)
    for key in {"warnings", *_BY_NAME} & diagnostics.keys():
        diagnostics[key] = list(dict.fromkeys(item for result in results for item in result.diagnostics[key]))
    method = results[-1].method + f" (in the last of {len(parts)} parts, to fit `memory`)" * (len(parts) > 1)
    sums = [result._batch_sums for result in results if result._batch_sums is not None]
    result = replace(
        results[-1],
        names=integrands.names,
        method=method,
        diagnostics=diagnostics,
        _variables=integrands.variables,
        _batch_sums=np.concatenate(sums) if len(sums) == len(results) else None,
    )
    return result, {column: np.concatenate([own[column] for _, own in parts]) for column in COLUMNS}
