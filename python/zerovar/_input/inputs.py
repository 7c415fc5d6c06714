"""An estimator's first three arguments, checked for shape. The core checks the numbers themselves."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from zerovar._input.angles import unrolled
from zerovar._input.arrays import (
    EXPECTED_ORDER,
    Floats,
    Layout,
    Table,
    as_numbers,
    is_lazy,
    layout_of,
    one_for_each_draw,
    stacked,
    table_of,
)
from zerovar._input.chains import Chains
from zerovar._input.fresh import accepted_rows, fresh_of
from zerovar._input.integrands import Integrands, evaluate, own_integrands, read_integrands, unnamed
from zerovar._input.labelled import Arguments, aligned
from zerovar._runtime.errors import InputError, warn
from zerovar._runtime.memory import room_in_bytes
from zerovar._runtime.optional import require

#: The fewest draws from which an error bar is computed.
LEAST_DRAWS = 4
_SMALL_BYTES = 2**26
#: Up to here the core fits on every draw, and would make many passes.
_FEW_DRAWS = 2**18


@dataclass(frozen=True)
class Inputs:
    """What the core reads."""

    rows: Layout
    draws: Table
    scores: Table
    integrands: Integrands
    log_weights: Floats | None
    #: See `Chains.log_surrogate_ratios`.
    log_surrogate_ratios: Floats | None
    #: In place of `log_weights`, if those and the draws stay with Dask's workers.
    lazy_log_weights: Table | None = None
    #: Of one draw as the user gave it, which has no axis if that was one number.
    draw_shape: tuple[int, ...] = ()

    def weights(self) -> Floats:
        """Of draws that are in memory, with sum one."""
        logs = np.zeros(self.rows.total) if self.log_weights is None else self.log_weights
        if not np.isfinite(logs.max()):
            raise InputError("`log_weights` has NaN or +inf, or is -inf everywhere. Check its formula.")
        weights = np.exp(logs - logs.max())
        return np.asarray(weights / weights.sum())


def read_inputs(
    draws: Any,
    scores: Any,
    values: Any,
    log_weights: Any = None,
    *,
    lazy: bool = False,
    is_block: bool = False,
    is_copy: bool = False,
) -> Inputs:
    """Check and convert the arguments that all Stein estimators share.

    With `lazy`, Dask arrays are not loaded. A block of a stream may have any number of draws. A copy, which
    will be read again, keeps its angles as they were drawn.
    """
    source = draws if isinstance(draws, Chains) else None
    if source is not None:
        if scores is not None:
            raise InputError("`scores` was given, but `draws` is a Chains and has its own. Pass integrands as values=.")
        if log_weights is not None and source.log_weights is not None:
            raise InputError("`log_weights` was given, but `draws` is a Chains and has its own. Use its reweight.")
        log_weights = source.log_weights if log_weights is None else log_weights
        draws, scores, values = source.draws, source.scores, source.values if values is None else values
    is_own = source is not None and values is source.values and isinstance(values, Mapping)
    given = aligned(Arguments(draws, scores, values, log_weights))
    rows, draws_table, scores_table, draw_shape = read_points(given.draws, given.scores, lazy=lazy)
    for message in given.warnings:
        warn(message)
    doubts = given.warnings + (
        [] if is_block or is_copy else check_rows(rows, "draws", columns=draws_table[0].shape[1])
    )

    if isinstance(values, Integrands):  # read already, by a function that estimates several times
        integrands = replace(values, table=[as_numbers(block, "values", lazy=lazy) for block in values.table])
    else:
        if given.values is None:
            integrands = unnamed(draws_table, draw_shape, given.draws, "x")
        elif callable(given.values):
            seen = "the unconstrained draws; Chains.derive gives the named values" * bool(source and source.values)
            integrands = replace(evaluate(given.values, draws_table, draw_shape), scale_seen=seen)
        elif source is not None and is_own:
            integrands = own_integrands(replace(source, values=given.values), rows, lazy=lazy)
        else:
            integrands = read_integrands(given.values, rows, lazy=lazy)
        known = None if source is None else source.parameter_names
        names = given.coordinate_names if known is None else list(known)
        is_named = names is not None and len(names) == draws_table[0].shape[1]
        integrands = replace(integrands, source=source, coordinate_names=names if is_named else None, warnings=doubts)
    weights, lazy_weights = _read_weights(given.log_weights, rows, lazy=is_lazy(draws_table))
    if source is not None and source.scores is source._sampled_scores:
        _refuse_other_target(weights, lazy_weights)
    if (fresh := fresh_of(source)) and not (is_copy or is_block):
        draws_table, scores_table = [fresh.mapped.draws], [fresh.mapped.scores]
        integrands = replace(integrands, mapped=fresh.mapped)
    elif source is not None and source.log_surrogate_ratios is None and not is_copy:
        draws_table, scores_table = unrolled(draws_table, scores_table, source._angles or {})
    return Inputs(
        rows,
        _without_weightless(draws_table, weights),
        _without_weightless(scores_table, weights),
        integrands,
        weights,
        read_optional(source.log_surrogate_ratios if source else None, "log_surrogate_ratios", rows),
        lazy_weights,
        draw_shape,
    )


def loaded_if_small(inputs: Inputs) -> Inputs:
    """With Dask arrays in memory, if they are small or have few draws. One reading then costs less than any passes."""
    tables = [inputs.draws, inputs.scores, inputs.integrands.table]
    size = sum(block.nbytes for table in tables for block in table)
    is_small = size <= _SMALL_BYTES or (inputs.rows.total <= _FEW_DRAWS and size < room_in_bytes() / 4)
    if not is_lazy(*tables) or not is_small:
        return inputs
    return loaded(inputs)


def loaded(inputs: Inputs) -> Inputs:
    """With Dask arrays in memory, from one reading."""
    tables = [inputs.draws, inputs.scores, inputs.integrands.table, inputs.lazy_log_weights or []]
    computed = require("dask", "Reading Dask arrays").compute(*tables)
    draws, scores, values, logs = ([as_numbers(block, "draws") for block in table] for table in computed)
    return replace(
        inputs,
        draws=draws,
        scores=scores,
        integrands=replace(inputs.integrands, table=draws if inputs.integrands.table is inputs.draws else values),
        log_weights=stacked(logs)[:, 0].astype(np.float64) if logs else inputs.log_weights,
        lazy_log_weights=None,
    )


def without_weights(inputs: Inputs) -> Inputs:
    """For a method that has no `log_weights`, whose draws may still have come with them.

    Fresh draws are independent, so rejection sampling takes their weights away. Any others are refused.
    """
    if inputs.log_weights is None and inputs.lazy_log_weights is None:
        return inputs
    if inputs.log_weights is None or not fresh_of(inputs.integrands.source):
        raise InputError(
            "`draws` has weights, as from reweight or a column .log_weight, which this method cannot use. "
            "Use estimate or zvcv."
        )
    rows = accepted_rows(inputs.log_weights)
    draws, scores, values = ([stacked(own)[rows]] for own in (inputs.draws, inputs.scores, inputs.integrands.table))
    integrands = replace(inputs.integrands, table=values)
    return Inputs(Layout((len(rows),), by_chain=False), draws, scores, integrands, None, None, None, inputs.draw_shape)


def _refuse_other_target(weights: Floats | None, lazy_weights: Table | None) -> None:
    """Controls from a fit's scores would take the estimate back to the density that was sampled."""
    if lazy_weights is not None or (weights is not None and (weights != weights[0]).any()):
        raise InputError(
            "`log_weights` changes the target, but a fit's scores are those of the density that was sampled, so the "
            "control variates would undo the weights. Call chains.reweight(log_ratios, ratio_scores) on the adapter's "
            "Chains, or pass the draws with the new target's own scores."
        )


def _read_weights(given: Any, rows: Layout, *, lazy: bool) -> tuple[Floats | None, Table | None]:
    """The logarithms in memory, or else as Dask arrays."""
    if lazy and given is not None:
        table = table_of(given, "log_weights", rows, lazy=True)[0]
        if is_lazy(table) and table[0].shape[1] == 1:
            return None, table
    return read_optional(given, "log_weights", rows), None


def _without_weightless(table: Table, log_weights: Floats | None) -> Table:
    """A draw of weight zero may hold anything, so a copy of the last one with any weight stands in for it."""
    if log_weights is None or is_lazy(table) or (is_weighted := log_weights != -np.inf).all() or not is_weighted.any():
        return table
    stand_ins = np.maximum.accumulate(np.where(is_weighted, np.arange(len(log_weights)), is_weighted.argmax()))
    return np.split(stacked(table)[stand_ins], np.cumsum([len(block) for block in table])[:-1])


def read_points(draws: Any, scores: Any, *, lazy: bool = False) -> tuple[Layout, Table, Table, tuple[int, ...]]:
    """The layout, the tables of draws and of scores, and the shape of one draw."""
    if scores is None:
        raise InputError("`scores` is missing. Pass the gradient of the log density at each draw.")
    rows, draws_table, shape = layout_of(draws, "draws", lazy=lazy)
    scores_table, scores_shape = table_of(scores, "scores", rows, lazy=lazy)
    if scores_table[0].shape[1] != draws_table[0].shape[1] or len(scores_shape) > 1:
        raise InputError(
            f"`scores` has rows of shape {scores_shape}, but `draws` has rows of shape {shape}. "
            "Pass one derivative for each coordinate."
        )
    return rows, draws_table, scores_table, shape


def check_rows(rows: Layout, name: str, *, columns: int) -> list[str]:
    """Refuse too few draws, and warn of axes that look swapped. Returns that warning."""
    if rows.total < LEAST_DRAWS:
        raise InputError(f"`{name}` has {rows}, but at least {LEAST_DRAWS} are needed. {EXPECTED_ORDER}")
    if len(rows.lengths) > max(rows.lengths):
        message = f"`{name}` was read as {rows}: more chains than draws. {EXPECTED_ORDER}"
    elif columns > rows.total:
        message = f"`{name}` was read as {rows} with d = {columns}: more columns than draws. {EXPECTED_ORDER}"
    else:
        return []
    warn(message)
    return [message]


def read_optional(given: Any, name: str, rows: Layout) -> Floats | None:
    return None if given is None else one_for_each_draw(given, name, rows)
