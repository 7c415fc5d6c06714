"""An estimator's first three arguments, checked for shape. The core checks the numbers themselves."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from zerovar._arrays import EXPECTED_ORDER, Floats, Rows, Table, layout_of, stacked, table_of
from zerovar._chains import Chains
from zerovar._errors import InputError, warn
from zerovar._integrands import Integrands, evaluate, own_integrands, read_integrands, unnamed

#: The fewest draws from which an error bar is computed.
LEAST_DRAWS = 4


@dataclass(frozen=True)
class Inputs:
    """What the core reads."""

    rows: Rows
    draws: Table
    scores: Table
    integrands: Integrands
    log_weights: Floats | None


def read_inputs(draws: Any, scores: Any, values: Any, log_weights: Any = None) -> Inputs:
    """Check and convert the arguments that all Stein estimators share."""
    source = draws if isinstance(draws, Chains) else None
    if source is not None:
        if scores is not None:
            raise InputError("`scores` was given, but `draws` is a Chains and has its own. Pass integrands as values=.")
        draws, scores, values = source.draws, source.scores, source.values if values is None else values
    rows, draws_table, scores_table, draw_shape = read_points(draws, scores)
    check_rows(rows, "draws", columns=draws_table[0].shape[1])
    if isinstance(values, Integrands):  # read already, by a function that estimates several times
        return Inputs(rows, draws_table, scores_table, values, read_log_weights(log_weights, rows))
    if values is None:
        integrands = unnamed(draws_table, draw_shape, draws, "x")
    elif callable(values):
        integrands = evaluate(values, draws_table, draw_shape)
    elif source is not None and values is source.values and isinstance(values, Mapping):
        integrands = own_integrands(source, rows)
    else:
        integrands = read_integrands(values, rows)
    integrands = replace(integrands, source=source)
    return Inputs(rows, draws_table, scores_table, integrands, read_log_weights(log_weights, rows))


def read_points(draws: Any, scores: Any) -> tuple[Rows, Table, Table, tuple[int, ...]]:
    """The layout, the tables of draws and of scores, and the shape of one draw."""
    if scores is None:
        raise InputError("`scores` is missing. Pass the gradient of the log density at each draw.")
    rows, draws_table, shape = layout_of(draws, "draws")
    scores_table, scores_shape = table_of(scores, "scores", rows)
    if scores_table[0].shape[1] != draws_table[0].shape[1] or len(scores_shape) > 1:
        raise InputError(
            f"`scores` has rows of shape {scores_shape}, but `draws` has rows of shape {shape}. "
            "Pass one derivative for each coordinate."
        )
    return rows, draws_table, scores_table, shape


def check_rows(rows: Rows, name: str, *, columns: int) -> None:
    """Refuse too few draws, and warn of axes that look swapped."""
    if rows.total < LEAST_DRAWS:
        raise InputError(f"`{name}` has {rows}, but at least {LEAST_DRAWS} are needed. {EXPECTED_ORDER}")
    if len(rows.lengths) > max(rows.lengths):
        warn(f"`{name}` was read as {rows}: more chains than draws. {EXPECTED_ORDER}")
    elif columns > rows.total:
        warn(f"`{name}` was read as {rows} with d = {columns}: more columns than draws. {EXPECTED_ORDER}")


def read_log_weights(log_weights: Any, rows: Rows, name: str = "log_weights") -> Floats | None:
    if log_weights is None:
        return None
    table, shape = table_of(log_weights, name, rows)
    if shape not in ((), (1,)):
        raise InputError(f"`{name}` has rows of shape {shape}. Pass one number for each draw.")
    return np.ascontiguousarray(stacked(table)[:, 0], dtype=np.float64)
