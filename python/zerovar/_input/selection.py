"""Some of the integrands, chosen by name."""

import math
from dataclasses import replace
from typing import Any

from zerovar._input.arrays import is_lazy
from zerovar._input.integrands import Integrands
from zerovar._input.labels import elements_among, listing
from zerovar._runtime.errors import InputError


def selected(integrands: Integrands, var_names: Any) -> Integrands:
    """The variables and elements in `var_names`, in that order; or all but those that start with "~", as in ArviZ."""
    wanted = [var_names] if isinstance(var_names, str) else list(var_names) if hasattr(var_names, "__iter__") else []
    if not wanted or not all(isinstance(name, str) for name in wanted):
        raise InputError(f'`var_names` is {var_names!r}. Pass one or more names, as in ["alpha", "beta[1]"].')
    spans, start = {}, 0
    for name, shape in integrands.variables.items():
        spans[name] = range(start, start + math.prod(shape))
        start += math.prod(shape)
    known = {name: range(column, column + 1) for column, name in enumerate(integrands.names)} | spans
    unwanted = [name[1:] for name in wanted if name.startswith("~") and name not in known]
    wanted = [name for name in wanted if name in known or not name.startswith("~")] or list(spans)
    wanted, unwanted = (
        [own for name in names for own in ([name] if name in known else elements_among(spans, name) or [name])]
        for names in (wanted, unwanted)
    )
    if unknown := [name for name in wanted + unwanted if name not in known]:
        raise InputError(f"`var_names` has {listing(unknown)}. Choose from {listing(spans, most=20)}, or an element.")

    taken = {column for name in unwanted for column in known[name]}
    columns: list[int] = []
    variables: dict[str, tuple[int, ...]] = {}
    for name in wanted:
        own = [column for column in known[name] if column not in taken]
        is_whole = name in spans and len(own) == len(spans[name])
        variables |= {name: integrands.variables[name]} if is_whole else {integrands.names[k]: () for k in own}
        columns += own
        taken.update(own)
    if not columns:
        raise InputError("`var_names` leaves out everything. Keep at least one variable.")
    spoiled = set(integrands.spoiled)
    is_run = columns == list(range(columns[0], columns[0] + len(columns)))
    table = [block[:, slice(columns[0], columns[-1] + 1) if is_run else columns] for block in integrands.table]
    return replace(
        integrands,
        table=table,
        copied_bytes=integrands.copied_bytes if is_run or is_lazy(table) else sum(block.nbytes for block in table),
        shape=(len(columns),),
        names=[integrands.names[column] for column in columns],
        variables=variables,
        spoiled=tuple(index for index, column in enumerate(columns) if column in spoiled),
    )
