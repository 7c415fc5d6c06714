"""The `values` argument: arrays, named arrays or a function, as one table with labels."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from zerovar._input.arrays import Floats, Layout, Table, is_lazy, stacked, table_of
from zerovar._input.chains import Chains
from zerovar._input.fresh import Mapped
from zerovar._input.labels import Axes, axes_of, element_names
from zerovar._input.rounding import with_exact_constants
from zerovar._runtime.errors import InputError

#: The draws on which a function is tried, to learn the shape of what it returns.
_PROBED_ROWS = 64


@dataclass(frozen=True)
class Integrands:
    """The columns whose means are wanted."""

    table: Table
    #: The shape of `Estimate.mean`.
    shape: tuple[int, ...]
    #: One label for each column.
    names: list[str]
    #: The shape of each variable, in the order of the columns.
    variables: dict[str, tuple[int, ...]]
    #: The axes of the variables whose model labels them.
    axes: dict[str, Axes] = field(default_factory=dict)
    #: Columns that were not finite. The table has stand-ins in their place, and the result NaN.
    spoiled: tuple[int, ...] = ()
    #: For the names of those that were only infinite, the range within which quantiles exist. Its ends stand in.
    finite_ranges: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    #: Columns that the user never sees, and is not warned of.
    hidden: tuple[int, ...] = ()
    #: Where the draws came from, for its precision, timings and warnings.
    source: Chains | None = None
    #: If the core gets the draws in the variables of a map.
    mapped: Mapped | None = None
    #: A name for each column of the draws, if they have any.
    coordinate_names: Sequence[str] | None = None
    #: Doubts about the input, which were issued when it was read.
    warnings: Sequence[str] = ()
    #: What a function was called with, if the user cannot tell.
    scale_seen: str = ""
    #: What to say before each warning, if these are one part of a larger problem.
    where: str = ""
    #: What joining or choosing the values took, which counts against the budget.
    copied_bytes: int = 0
    #: When the estimator began, by `time.perf_counter`.
    started: float = field(default_factory=time.perf_counter)


def unnamed(table: Table, shape: tuple[int, ...], given: object, stem: str) -> Integrands:
    """One array's columns, labelled by pandas if it came from there, and as `stem[i]` otherwise."""
    labels = [str(label) for label in getattr(given, "columns", ())]
    if len(shape) == 1 and len(set(labels)) == len(labels) == shape[0]:
        return Integrands(table, shape, labels, dict.fromkeys(labels, ()))
    return Integrands(table, shape, _element_names(stem, shape), {stem: shape})


def read_integrands(values: Any, rows: Layout, argument: str = "values", *, lazy: bool = False) -> Integrands:
    """Read an array or a dict of arrays whose leading axes are `rows`."""
    if not isinstance(values, Mapping):
        table, shape = table_of(values, argument, rows, lazy=lazy)
        return unnamed(with_exact_constants(table), shape, values, "f")
    if not values:
        raise InputError(f"`{argument}` is an empty dict. Give it at least one array.")
    read = {str(name): table_of(array, f"{argument}[{name!r}]", rows, lazy=lazy) for name, array in values.items()}
    if len(read) < len(values):
        raise InputError(f"`{argument}` has two keys that read the same as text. Rename one.")
    chains = list(zip(*(with_exact_constants(table) for table, _ in read.values()), strict=True))
    table = [chain[0] if len(read) == 1 else np.hstack(chain) for chain in chains]
    copied = 0 if len(read) == 1 or is_lazy(table) else sum(block.nbytes for block in table)
    variables = {name: shape for name, (_, shape) in read.items()}
    names = [label for name, shape in variables.items() for label in _element_names(name, shape)]
    return Integrands(table, (len(names),), names, variables, copied_bytes=copied)


def evaluate(function: Callable[[Any], Any], draws: Table, draw_shape: tuple[int, ...]) -> Integrands:
    """Call `function` once, on the draws of all chains stacked; or, for Dask arrays, on each chunk when it is read."""
    if is_lazy(draws):
        return _evaluate_lazily(function, stacked(draws), draw_shape)
    points = stacked(draws).astype(np.float64, copy=False).reshape(-1, *draw_shape).view()
    points.flags.writeable = False
    values = function(points)
    try:
        return read_integrands(values, Layout((len(points),), by_chain=False))
    except InputError as error:
        raise InputError(f"{error} The function is called once, with all draws in shape {points.shape}.") from None


def _values_of_chunk(function: Callable[[Any], Any], draw_shape: tuple[int, ...], chunk: Floats) -> Floats:
    return evaluate(function, [chunk], draw_shape).table[0].astype(np.float64, copy=False)


def _evaluate_lazily(function: Callable[[Any], Any], draws: Any, draw_shape: tuple[int, ...]) -> Integrands:
    first, of_chunk = np.asarray(draws[:_PROBED_ROWS]), partial(_values_of_chunk, function, draw_shape)
    probe, half = evaluate(function, [first], draw_shape), max(len(first) // 2, 1)
    if not np.allclose(of_chunk(first[:half]), probe.table[0][:half], rtol=1e-5, atol=0, equal_nan=True):
        raise InputError(
            "`values` gives a draw other results among other draws, but on Dask arrays it is called on each chunk. "
            "Make each row depend on its own draw alone, or pass an array."
        )
    draws = draws.rechunk({0: tuple(length for length in draws.chunks[0] if length), 1: -1})
    table = draws.map_blocks(of_chunk, chunks=(draws.chunks[0], (len(probe.names),)), meta=np.empty((0, 0)))
    return replace(probe, table=[table])


def own_integrands(chains: Chains, rows: Layout, *, lazy: bool = False) -> Integrands:
    """The named values of `chains`, labelled by its coordinates, with columns that are not finite set aside."""
    read = read_integrands(chains.values, rows, lazy=lazy)
    axes = {name: axes_of(name, shape, chains.dims, chains.coords) for name, shape in read.variables.items()}
    names = [label for name in axes for label in element_names(name, axes[name])]
    with np.errstate(invalid="ignore"):  # the extremes show NaN too, with no table of flags
        finite = np.logical_and.reduce([np.isfinite(block.min(0) / 2 + block.max(0) / 2) for block in read.table])
    is_here = not is_lazy(read.table)
    ranges = {k: ends for k in np.flatnonzero(~finite).tolist() if is_here and (ends := _finite_range(read.table, k))}
    # With nothing left to estimate, the core's error names the first bad row.
    spoiled = np.flatnonzero(~finite).tolist() if finite.any() or ranges else []
    if spoiled and not read.copied_bytes:
        read = replace(read, table=[block.copy() for block in read.table])
    for block in read.table if spoiled else ():
        block[:, [column for column in spoiled if column not in ranges]] = 0
        for column, ends in ranges.items():
            block[:, column] = block[:, column].clip(*ends)
    named_ranges = {names[column]: ends for column, ends in ranges.items()}
    return replace(read, names=names, axes=axes, spoiled=tuple(spoiled), finite_ranges=named_ranges)


def _finite_range(table: Table, column: int) -> tuple[float, float] | None:
    """The outermost finite draw on each side that has infinite ones. None if there is a NaN, or nothing finite."""
    draws = np.concatenate([block[:, column] for block in table])
    finite = draws[np.isfinite(draws)]
    if not len(finite) or np.isnan(draws).any():
        return None
    return finite.min() if draws.min() == -np.inf else -np.inf, finite.max() if draws.max() == np.inf else np.inf


def _element_names(name: str, shape: tuple[int, ...]) -> list[str]:
    return element_names(name, axes_of(name, shape, {}, {}))
