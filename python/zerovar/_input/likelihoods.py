"""The `distributions` argument: frozen SciPy distributions whose parameters vary with the draw."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from zerovar._input.arrays import Floats, Layout, as_numbers
from zerovar._runtime.errors import InputError


@dataclass(frozen=True)
class _Parameter:
    #: A row for each draw, or one for all.
    table: NDArray[Any]
    #: The column of `table` for each point.
    columns: NDArray[np.intp]

    def at(self, rows: Any, points: NDArray[np.intp]) -> Floats:
        table = self.table if len(self.table) == 1 else self.table[rows]
        return np.asarray(table if table.shape[1] == 1 else table[:, self.columns[points]], dtype=np.float64)


@dataclass(frozen=True)
class Likelihood:
    """The law of one outcome at each of its points, given each draw."""

    argument: str
    family: Any
    #: By position, and then by name.
    parameters: dict[int | str, _Parameter]
    shape: tuple[int, ...]

    @property
    def is_discrete(self) -> bool:
        return hasattr(self.family, "pmf")

    def call(self, method: str, rows: Any, points: NDArray[np.intp], *first: Any, **options: Any) -> Any:
        """SciPy's `method`, whose result broadcasts to (rows, points)."""
        own = {key: parameter.at(rows, points) for key, parameter in self.parameters.items()}
        by_position = [array for key, array in own.items() if isinstance(key, int)]
        by_name = {key: array for key, array in own.items() if isinstance(key, str)}
        with np.errstate(all="ignore"):
            return getattr(self.family, method)(*first, *by_position, **by_name, **options)


def read_likelihoods(distributions: Any, rows: Layout) -> dict[str, Likelihood]:
    if not isinstance(distributions, Mapping) or not distributions:
        raise InputError('`distributions` must be a dict with one or more names, as in {"y": stats.norm(mu, sigma)}.')
    read = {str(name): _read(given, f"distributions[{name!r}]", rows) for name, given in distributions.items()}
    if len(read) < len(distributions):
        raise InputError("`distributions` has two keys that read the same as text. Rename one.")
    return read


def _read(frozen: Any, argument: str, rows: Layout) -> Likelihood:
    if not all(hasattr(frozen, name) for name in ("dist", "args", "kwds", "cdf")):
        raise InputError(
            f"`{argument}` is of type {type(frozen).__name__}. Pass a frozen SciPy distribution of one variable, such "
            "as stats.norm(mu, sigma) or stats.poisson(rate)."
        )
    arrays = {key: as_numbers(given, argument) for key, given in [*enumerate(frozen.args), *frozen.kwds.items()]}
    is_stacked = not rows.by_chain or len(set(rows.lengths)) > 1
    leading = (rows.total,) if is_stacked else (len(rows.lengths), rows.lengths[0])
    widest = max((array.shape for array in arrays.values()), key=len, default=())
    by_draw = {key: _by_draw(array, leading, widest, argument) for key, array in arrays.items()}
    found = f"`{argument}` has parameters of shapes {[array.shape for array in arrays.values()]}"
    if all(len(array) == 1 for array in by_draw.values()):
        raise InputError(f"{found}. At least one must start with the axes {leading}, for the {rows}.")
    try:
        shape = np.broadcast_shapes(*(array.shape[1:] for array in by_draw.values()))
    except ValueError:
        raise InputError(f"{found}. After the draws' axes {leading}, they must broadcast together.") from None
    if not math.prod(shape):
        raise InputError(f"{found}, with no points. Give it at least one.")

    def parameter(array: NDArray[Any]) -> _Parameter:
        columns = np.arange(array[0].size).reshape(array.shape[1:])
        return _Parameter(array.reshape(len(array), -1), np.broadcast_to(columns, shape).ravel())

    likelihood = Likelihood(argument, frozen.dist, {key: parameter(array) for key, array in by_draw.items()}, shape)
    shift = arrays.get("loc", arrays.get(frozen.dist.numargs, 0))
    if likelihood.is_discrete and np.any(shift != np.round(shift)):
        raise InputError(f"`{argument}` is discrete, but its `loc` is not whole. Shift the results instead.")
    return likelihood


def _by_draw(array: NDArray[Any], leading: tuple[int, ...], widest: tuple[int, ...], argument: str) -> NDArray[Any]:
    """With one first axis, of all draws or of length one."""
    count, own = len(leading), array.shape
    is_of_points = len(own) <= len(widest) - count and own == widest[len(widest) - len(own) :]
    if own[:count] == leading:
        if is_of_points:
            raise InputError(
                f"`{argument}` has a parameter of shape {own}, which could be by draw or by point. Give it all axes, "
                "as with sigma[:, None]."
            )
        return array.reshape(math.prod(leading), *own[count:])
    return array.reshape(1, *own[count:]) if own[:count] == (1,) * count and len(own) == len(widest) else array[None]
