"""Users' arrays as lists of two-dimensional views that the core reads in place."""

import math
import sys
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from zerovar._runtime.errors import InputError, OverBudget
from zerovar._runtime.memory import room_in_bytes

Floats: TypeAlias = NDArray[np.float64]
#: Blocks of rows, float32 or float64, that stack into one (draws, columns) table. Read lazily, they may be Dask arrays.
Table: TypeAlias = list[NDArray[Any]]

EXPECTED_ORDER = "The expected order of axes is (draws, d), or (chains, draws, d)."


@dataclass(frozen=True)
class Layout:
    """How the user laid out the draws."""

    #: The number of draws in each chain.
    lengths: tuple[int, ...]
    #: Whether arrays have an axis, or a list, of chains before the axis of draws.
    by_chain: bool

    @property
    def total(self) -> int:
        return sum(self.lengths)

    def arranged(self, flat: NDArray[Any]) -> Any:
        """An array with a row for each draw, with the leading axes that the user gave the draws."""
        if not self.by_chain:
            return flat
        if len(set(self.lengths)) == 1:
            return flat.reshape(len(self.lengths), -1, *flat.shape[1:])
        return np.split(flat, np.cumsum(self.lengths)[:-1])

    def __str__(self) -> str:
        if not self.by_chain:
            return f"{self.total} draws"
        if len(set(self.lengths)) == 1:
            return f"{len(self.lengths)} chain{'s' * (len(self.lengths) > 1)} of {self.lengths[0]} draws"
        return f"chains of {', '.join(map(str, self.lengths))} draws"


def dask_array(given: Any) -> Any:
    """The Dask array that `given` is, or that it holds as an xarray variable; otherwise None."""
    if (dask := sys.modules.get("dask.array")) is None:
        return None
    is_chunked_variable = hasattr(given, "dims") and hasattr(given, "dtype") and given.chunks is not None
    array = given.data if is_chunked_variable else given
    return array if isinstance(array, dask.Array | dask.core.Array) else None


def is_lazy(*tables: Table) -> bool:
    return any(dask_array(block) is not None for table in tables for block in table)


def _checked_dask_array(array: Any, name: str, *, lazy: bool) -> Any:
    if math.isnan(array.size):
        raise InputError(f"`{name}` is a Dask array of unknown shape. Call its compute_chunk_sizes() first.")
    # The arrays of Dask's query planner can neither be reshaped nor hand out their chunks.
    is_planned = not hasattr(sys.modules["dask.array"].Array, "to_delayed")
    if lazy and not is_planned:
        return array.astype(as_numbers(np.empty(0, array.dtype), name).dtype)
    if (size := array.size * array.dtype.itemsize) > room_in_bytes() / 2:
        way_out = (
            'Set Dask\'s option "array.query-planning" to False before importing dask.array.'
            if is_planned
            else 'Use estimate, zvcv, or secf with solver="low_rank", which leave it where it is.'
        )
        raise OverBudget(
            f"`{name}` is a Dask array of {size / 1e9:.1f} GB, which this function would have to load. {way_out}"
        )
    return as_numbers(array.compute(), name)


def as_numbers(given: object, name: str, *, lazy: bool = False) -> NDArray[Any]:
    """`given` as a float array, not copied if it is float32 or float64 already. With `lazy`, a Dask array stays one."""
    if (chunked := dask_array(given)) is not None:
        checked: NDArray[Any] = _checked_dask_array(chunked, name, lazy=lazy)
        return checked
    if _has_mask(given):
        raise InputError(f"`{name}` is a masked array, whose mask would be ignored. Pass a plain array of valid draws.")
    try:
        array = np.asarray(given)
    except (ValueError, TypeError) as error:
        raise InputError(f"`{name}` is not a rectangular array of numbers ({error}). {EXPECTED_ORDER}") from None
    if array.dtype.kind == "O" and all(isinstance(item, int | float | np.integer | np.floating) for item in array.flat):
        # pandas gives objects for a mix of boolean and other columns.
        try:
            array = array.astype(np.float64)
        except OverflowError:
            raise InputError(f"`{name}` has an integer beyond the range of float64. Rescale it.") from None
    if array.dtype.kind == "c":
        raise InputError(f"`{name}` is complex. Pass its real and imaginary parts as separate columns.")
    # The second test admits the small float types of JAX, such as bfloat16.
    if array.dtype.kind not in "biuf" and not np.can_cast(array.dtype, np.float64):
        found = "strings" if array.dtype.kind in "SUT" else f"items of type {array.dtype}"
        raise InputError(f"`{name}` must hold real numbers, but it holds {found}. Convert it to a float array.")
    if array.dtype in (np.float32, np.float64) and array.flags.aligned:
        return array
    with np.errstate(over="ignore"):  # the core names the row of a long double that became infinite
        return array.astype(np.float64)


def finite_array(given: object, name: str) -> Floats:
    """`given` as a float64 array with at least one axis and one entry, all finite."""
    array = np.atleast_1d(as_numbers(given, name)).astype(np.float64, copy=False)
    if array.size == 0:
        raise InputError(f"`{name}` is empty. Give it at least one entry.")
    if not np.isfinite(array).all():
        index = np.argwhere(~np.isfinite(array))[0].tolist()
        raise InputError(f"`{name}` is {array[tuple(index)]} at index {index}. Every entry must be finite.")
    return array


def _has_mask(given: object) -> bool:
    items = given if isinstance(given, list | tuple) else [given]
    return any(isinstance(item, np.ma.MaskedArray) for item in items)


def is_ragged(given: object) -> bool:
    """Whether `given` is a list of sequences with different lengths."""
    try:
        return isinstance(given, list | tuple) and len({len(item) for item in given}) > 1
    except TypeError:
        return False


def _is_list_of_matrices(given: object) -> bool:
    return isinstance(given, list | tuple) and len(given) > 0 and all(getattr(item, "ndim", 0) == 2 for item in given)


def _could_be_a_chain(item: object) -> bool:
    # Plain lists of numbers with different lengths are more likely damaged rows than chains.
    return hasattr(item, "ndim") or (isinstance(item, list | tuple) and all(hasattr(row, "__len__") for row in item))


def layout_of(
    given: Any, name: str, *, any_shape: bool = False, lazy: bool = False
) -> tuple[Layout, Table, tuple[int, ...]]:
    """Read an (n,), (n, d) or (chains, n, d) array, or a list of chains: its rows, table and shape of one draw.

    With `any_shape`, (chains, n) may be followed by more than one axis.
    """
    are_chains = is_ragged(given) and all(map(_could_be_a_chain, given))
    if are_chains or _is_list_of_matrices(given):
        rows = Layout(tuple(len(chain) for chain in given), by_chain=True)
    else:
        given = as_numbers(given, name, lazy=lazy)
        if given.ndim == 0 or (given.ndim > 3 and not any_shape):
            raise InputError(f"`{name}` has shape {given.shape}, but needs one to three axes. {EXPECTED_ORDER}")
        by_chain = given.ndim >= 3
        rows = Layout((given.shape[1],) * len(given) if by_chain else (len(given),), by_chain)
    if not rows.lengths or min(rows.lengths) == 0:
        raise InputError(f"`{name}` has a chain with no draws; at least 4 draws are needed in all. {EXPECTED_ORDER}")
    return rows, *table_of(given, name, rows, lazy=lazy)


def table_of(given: Any, name: str, rows: Layout, *, lazy: bool = False) -> tuple[Table, tuple[int, ...]]:
    """Read an array whose leading axes are `rows`: its table, and the shape of one row."""
    if rows.by_chain and isinstance(given, list | tuple) and len(given) == len(rows.lengths):
        chains = [as_numbers(chain, name, lazy=lazy) for chain in given]
        found = f"chains of shapes {[chain.shape for chain in chains[:8]]}"
    else:
        array = as_numbers(given, name, lazy=lazy)
        chains = list(array) if rows.by_chain and array.ndim > 1 else [array]
        found = f"shape {array.shape}"
    if [chain.shape[:1] for chain in chains] != [(length,) for length in rows.lengths]:
        raise InputError(f"`{name}` has {found}, but needs one row for each of the {rows}. {EXPECTED_ORDER}")
    shape = chains[0].shape[1:]
    if any(chain.shape[1:] != shape for chain in chains):
        raise InputError(f"`{name}` has {found}. Give every chain the same columns.")
    if math.prod(shape) == 0:
        raise InputError(f"`{name}` has {found}, with no columns. Give it at least one.")
    return [chain.reshape(len(chain), -1) for chain in chains], shape


def one_for_each_draw(given: Any, name: str, rows: Layout) -> Floats:
    """Read one number for each draw, as a flat array."""
    table, shape = table_of(given, name, rows)
    if shape not in ((), (1,)):
        raise InputError(f"`{name}` has rows of shape {shape}. Pass one number for each draw.")
    return np.ascontiguousarray(stacked(table)[:, 0], dtype=np.float64)


def stacked(table: Table) -> NDArray[Any]:
    """The whole table as one array, which is a copy only if there are several blocks."""
    return table[0] if len(table) == 1 else np.concatenate(table)
