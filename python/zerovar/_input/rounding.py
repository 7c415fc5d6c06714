"""What rounded numbers allow an error bar to claim."""

from collections.abc import Iterable

import numpy as np

from zerovar._input.arrays import Floats, Table, is_lazy, table_of
from zerovar._input.chains import Chains
from zerovar._input.labels import listing

#: The significant decimal digits that float32 holds.
FLOAT32_DIGITS = 7
#: Rounding by this share of a coordinate's conditional sd is enough to fail the check of the scores.
_COARSE = 0.3
_PROBED_ROWS = 1000
#: The numbers that are worked on at once, so that no copy of all values is made.
_SLAB = 2**18
#: How far arithmetic may leave a constant, in units of rounding.
_LAST_BITS = 8


def digits_held(tables: Iterable[Floats]) -> int | None:
    """The significant digits to which numbers read from text were rounded, or None if they look unrounded.

    Trailing zeros are often left out, so this is the most that any number in a sample has.
    """
    most = 0
    for table in tables:
        sample = table[:: max(1, len(table) // 12), :: max(1, table.shape[1] // 12)]
        for number in sample[np.isfinite(sample)]:
            most = max(most, len(repr(float(number)).partition("e")[0].replace(".", "").strip("-0")))
    return most if 0 < most <= 15 else None


def with_exact_constants(table: Table) -> Table:
    """With the columns made constant that vary only in their last bits, as a correlation matrix's diagonal does."""
    if is_lazy(table):
        return table
    first = table[0][0].astype(np.float64)
    # In float32 a real quantity can be that narrow too, so there only what was normalised to one counts.
    is_single = table[0].dtype == np.float32
    allowed = _LAST_BITS * np.finfo(table[0].dtype).eps * np.abs(first)
    with np.errstate(invalid="ignore", over="ignore"):
        is_near = np.isfinite(first) & (np.abs(table[0][:: max(1, len(table[0]) // 8)] - first) <= allowed).all(axis=0)
        columns = np.flatnonzero(is_near & (np.abs(np.abs(first) - 1) <= allowed if is_single else first != 0))
        reach = np.zeros(len(columns))
        for rows in _slabs(table) if len(columns) else ():
            reach = np.maximum(reach, np.abs(rows[:, columns] - first[columns]).max(axis=0))
    if not len(columns := columns[(reach > 0) & (reach <= allowed[columns])]):
        return table
    typical, copies = np.median(table[0][:, columns], axis=0), [block.copy() for block in table]
    for block in copies:
        block[:, columns] = typical
    return copies


def respect_rounding(columns: dict[str, Floats], values: Table, digits: int) -> list[int]:
    """Raise error bars, in place, to the rounding error of one typical value. Returns the columns raised.

    Rounding to a step h has error h/√12. Averaging shrinks that only if it is independent between draws, which it is
    not for a quantity that varies by less than h, nor for a sampler that worked at this precision.
    """
    count = sum(map(len, values))
    with np.errstate(all="ignore"):  # a column of zeros has a step of zero
        size = np.asarray(sum((np.abs(rows) / count).sum(axis=0, dtype=np.float64) for rows in _slabs(values)))
        floor = 10.0 ** (np.floor(np.log10(size)) + 1 - digits) / np.sqrt(12)
        limited = np.flatnonzero(columns["mcse"] < floor)
        if not len(limited):
            return []
        plain_mcse = np.maximum(columns["plain_mcse"], floor)[limited]
        groups = np.array_split(limited, 1 if is_lazy(values) else min(len(limited), 1 + count * len(limited) // _SLAB))
        spread = np.concatenate(
            [np.concatenate([block[:, own] / floor[own] for block in values]).var(axis=0, ddof=1) for own in groups]
        )
        columns["ess"][limited] = np.where(columns["plain_mcse"][limited] > 0, spread, columns["ess"][limited])
        columns["variance_reduction"][limited] = (plain_mcse / floor[limited]) ** 2
    columns["mcse"][limited] = floor[limited]
    columns["plain_mcse"][:] = np.maximum(columns["plain_mcse"], floor)
    return list(limited.tolist())


def _slabs(table: Table) -> Table:
    step = max(_SLAB // table[0].shape[1], 1)
    return table if is_lazy(table) else [block[k : k + step] for block in table for k in range(0, len(block), step)]


def rounding_fault(chains: Chains, failure: str) -> str | None:
    """What to say in place of a `failure` of the scores' check, if the draws were rounded too coarsely to pass it."""
    if not chains.digits:
        return None
    rows = chains._rows()
    draws, scores = (
        np.asarray(table_of(array, "draws", rows, lazy=True)[0][0][:_PROBED_ROWS], dtype=np.float64)
        for array in (chains.draws, chains.scores)
    )
    with np.errstate(all="ignore"):
        steps = 10.0 ** (np.floor(np.log10(np.abs(draws).mean(axis=0))) + 1 - chains.digits)
        coarse = np.flatnonzero(steps * scores.std(axis=0) > _COARSE)
    if not len(coarse):
        return None
    names = chains.parameter_names
    affected = listing(column if names is None else names[column] for column in coarse.tolist())
    ending = " The plain average is returned." * ("plain average" in failure)
    return (
        f"Rounding to {chains.digits} digits is too coarse for the draws of {affected}, which vary little beside their "
        "distance from zero. The scores then no longer belong to them. Save more digits, as with sig_figs=18 in "
        f"Stan, or centre those parameters.{ending}"
    )
