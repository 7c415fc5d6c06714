"""The columns that R's posterior and Stan reserve. They order, weight and describe draws, and are no integrands."""

import enum
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from zerovar._input.arrays import Floats
from zerovar._runtime.errors import InputError

#: Shorter runs of a counter are more likely chance than chains.
_SHORTEST_RUN = 4


class Role(enum.Enum):
    """What a reserved column says. Of several columns in one role, the one that is listed first counts."""

    CHAIN = (".chain", "chain__", "chain")
    ITERATION = (".iteration", "iter__", "iteration")
    DRAW = (".draw", "draw__", "draw")
    LOG_WEIGHT = (".log_weight",)
    DIVERGENCE = ("divergent__", "diverging")
    # Stan reserves every name that ends so, but PyMC's parameters have names such as sigma_log__.
    SAMPLER = ("lp__", "accept_stat__", "stepsize__", "treedepth__", "n_leapfrog__", "energy__", "int_time__")


_ROLES = {name: role for role in Role for name in role.value}


@dataclass(frozen=True)
class Arrangement:
    """What the reserved columns say of a table's rows."""

    #: For each chain, its rows in the order in which they were drawn.
    rows: list[slice | NDArray[np.intp]]
    #: In the table's own order.
    log_weights: Floats | None
    warnings: list[str]


def role_of(name: str) -> Role | None:
    """The column's role, if its name is reserved. The caller exempts a column that has a score."""
    return _ROLES.get(name.lower())


def by_role(columns: Mapping[str, Any]) -> dict[Role, str]:
    """The name of the column that counts in each role."""
    names = {name.lower(): name for name in columns}
    return {role: names[known] for known, role in reversed(_ROLES.items()) if known in names}


def arrange(reserved: Mapping[str, Any], where: str) -> Arrangement:
    """Sort the rows into chains. `reserved` holds flat columns of numbers, and `where` names their table."""
    names = by_role(reserved)
    columns = {role: np.asarray(reserved[name], dtype=np.float64) for role, name in names.items()}
    chain, log_weights = columns.get(Role.CHAIN), columns.get(Role.LOG_WEIGHT)
    if chain is not None and len(bad := np.flatnonzero(~_is_whole(chain))):
        raise InputError(
            f"{where}: the column {names[Role.CHAIN]!r} must number the chains, but is {chain[bad[0]]} in row "
            f"{bad[0] + 1}. Repair it, or rename it if it is a parameter."
        )
    if log_weights is not None and len(bad := np.flatnonzero(~(log_weights < np.inf))):
        raise InputError(
            f"{where}: {names[Role.LOG_WEIGHT]!r} is {log_weights[bad[0]]} in row {bad[0] + 1}. Give every draw a "
            "finite log weight, or -inf to leave it out."
        )
    counters = {names[role]: columns[role] for role in (Role.DRAW, Role.ITERATION) if role in columns}
    rows, unusable = _chains(chain, counters)
    warnings = [
        f"{where}: {name!r} does not number the draws of each chain once, so the rows keep their order. If they "
        "repeat or are out of order, the error bars are too small. Add a column .chain, or rename this one."
        for name in unusable
    ]
    if (diverged := columns.get(Role.DIVERGENCE)) is not None:
        warnings += divergence_warnings(int(np.count_nonzero(diverged > 0)), len(diverged))
    return Arrangement(rows, log_weights, warnings)


def divergence_warnings(divergences: int, draws: int) -> list[str]:
    if not divergences:
        return []
    return [
        f"{divergences} of {draws} transitions diverged, so the chains may miss part of the posterior. Control "
        "variates cannot repair that, and the error bars leave it out unless they rest on fresh draws, as from "
        "`refine`. A higher target acceptance rate or another parameterisation may prevent it."
    ]


def _chains(chain: Floats | None, counters: dict[str, Floats]) -> tuple[list[slice | NDArray[np.intp]], list[str]]:
    """Each chain's rows, and the counters' names if none could order them. The later of two counters prevails."""
    if chain is None and not counters:
        return [slice(None)], []
    labels = np.zeros(len(next(iter(counters.values())))) if chain is None else chain
    order, is_ordered = np.argsort(labels, kind="stable"), False
    for counter in counters.values():
        if not _is_whole(counter).all():
            continue
        ordered = np.lexsort((counter, labels))
        if ((np.diff(labels[ordered]) != 0) | (np.diff(counter[ordered]) != 0)).all():
            order, is_ordered = ordered, True
        elif chain is None and (unlabelled := _unlabelled_chains(counter[order])):
            return [_as_slice(order[rows]) for rows in unlabelled], []
    chains = np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)
    return [_as_slice(rows) for rows in chains], [] if is_ordered else list(counters)[-1:]


def _unlabelled_chains(counter: Floats) -> list[NDArray[np.intp]]:
    """The chains that a repeating counter shows: one after another, or step by step as an ensemble's walkers."""
    steps, rows = np.diff(counter), np.arange(len(counter))
    if (steps != 0).all():
        starts = np.flatnonzero(steps < 0) + 1
        return np.split(rows, starts) if np.diff([0, *starts, len(rows)]).min() >= _SHORTEST_RUN else []
    walkers = np.unique(counter, return_counts=True)[1]
    if (steps >= 0).all() and (walkers == walkers[0]).all() and len(walkers) >= _SHORTEST_RUN:
        return list(rows.reshape(len(walkers), -1).T)
    return []


def _as_slice(rows: NDArray[np.intp]) -> slice | NDArray[np.intp]:
    """Layout that are in order already need no copy."""
    return slice(int(rows[0]), int(rows[-1]) + 1) if len(rows) and (np.diff(rows) == 1).all() else rows


def _is_whole(column: Floats) -> NDArray[np.bool_]:
    # Beyond 2⁵³ a float cannot count.
    is_whole: NDArray[np.bool_] = (np.abs(column) <= 2.0**53) & (column == np.floor(column))
    return is_whole
