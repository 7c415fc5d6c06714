"""The `values` argument: arrays, named arrays or a function, as one table with labels."""

import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from zerovar._arrays import Rows, Table, stacked, table_of
from zerovar._errors import InputError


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


def unnamed(table: Table, shape: tuple[int, ...], given: object, stem: str) -> Integrands:
    """One array's columns, labelled by pandas if it came from there, and as `stem[i]` otherwise."""
    labels = [str(label) for label in getattr(given, "columns", ())]
    if len(shape) == 1 and len(set(labels)) == len(labels) == shape[0]:
        return Integrands(table, shape, labels, dict.fromkeys(labels, ()))
    return Integrands(table, shape, _element_names(stem, shape), {stem: shape})


def read_integrands(values: Any, rows: Rows) -> Integrands:
    """Read an array or a dict of arrays whose leading axes are `rows`."""
    if not isinstance(values, Mapping):
        return unnamed(*table_of(values, "values", rows), values, "f")
    if not values:
        raise InputError("`values` is an empty dict. Give it at least one array.")
    read = {str(name): table_of(array, f"values[{name!r}]", rows) for name, array in values.items()}
    if len(read) < len(values):
        raise InputError("`values` has two keys that read the same as text. Rename one.")
    table = [np.hstack(chain) for chain in zip(*(table for table, _ in read.values()), strict=True)]
    variables = {name: shape for name, (_, shape) in read.items()}
    names = [label for name, shape in variables.items() for label in _element_names(name, shape)]
    return Integrands(table, (len(names),), names, variables)


def evaluate(function: Callable[[Any], Any], draws: Table, draw_shape: tuple[int, ...]) -> Integrands:
    """Call `function` once, on the draws of all chains stacked."""
    points = stacked(draws).astype(np.float64, copy=False).reshape(-1, *draw_shape).view()
    points.flags.writeable = False
    values = function(points)
    try:
        return read_integrands(values, Rows((len(points),), by_chain=False))
    except InputError as error:
        raise InputError(f"{error} The function is called once, with all draws in shape {points.shape}.") from None


def _element_names(name: str, shape: tuple[int, ...]) -> list[str]:
    if not shape:
        return [name]
    return [f"{name}[{','.join(map(str, index))}]" for index in itertools.product(*map(range, shape))]
