"""What every sampler's adapter needs."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray

from zerovar._input.arrays import dask_array
from zerovar._input.chains import Chains
from zerovar._input.labels import axes_of, cause_of, element_names, listing
from zerovar._input.reserved import divergence_warnings
from zerovar._input.rounding import FLOAT32_DIGITS
from zerovar._runtime.errors import InputError, warn


def joined(chains: list[NDArray[Any]]) -> Any:
    """One array with an axis of chains, or the list itself if their lengths differ."""
    if len(chains) == 1:
        return chains[0][None]
    return np.stack(chains) if len({len(chain) for chain in chains}) == 1 else chains


def flatten(variables: Mapping[str, Any]) -> NDArray[Any]:
    """Arrays of shape (chains, n, ...) side by side, as (chains, n, d)."""
    arrays = [np.asarray(array) for array in variables.values()]
    return np.concatenate([array.reshape(*array.shape[:2], -1) for array in arrays], axis=2)


def unflatten(points: NDArray[Any], shapes: Sequence[tuple[int, ...]]) -> list[NDArray[Any]]:
    """Rows of flat draws as one array of rows for each variable."""
    parts = np.split(points, np.cumsum([math.prod(shape) for shape in shapes])[:-1], axis=1)
    return [part.reshape(len(points), *shape) for part, shape in zip(parts, shapes, strict=True)]


def flat_names(variables: Mapping[str, Any]) -> list[str]:
    """The names of the columns that `flatten` gives."""
    axes = {name: axes_of(name, np.shape(array)[2:], {}, {}) for name, array in variables.items()}
    return [label for name in axes for label in element_names(name, axes[name])]


def discrete_error(names: Iterable[str]) -> InputError:
    return InputError(
        f"The model has discrete parameters ({listing(names)}), and the log density has no gradient in those. "
        "Sum them out of the model and sample the rest."
    )


@contextmanager
def explained(step: str, way_out: str) -> Iterator[None]:
    """Turns whatever the sampler's own code raises in this `step` into an `InputError`."""
    try:
        yield
    except (InputError, MemoryError, ModuleNotFoundError, Warning):
        raise
    except Exception as error:
        raise InputError(f"{step} failed ({cause_of(error)}). {way_out}") from None


def assemble(
    draws: Any, scores: Any, values: Mapping[str, Any], diverging: Any, doubts: tuple[str, ...] = (), **details: Any
) -> Chains:
    """`Chains` from arrays with leading axes (chains, n), or lists of chains. Any divergence is warned of."""
    draws, scores = _as_array(draws), _as_array(scores)
    count = 0 if diverging is None else int(np.count_nonzero(_as_array(diverging)))
    warnings = divergence_warnings(count, sum(map(len, draws)))
    for message in warnings:
        warn(message)
    arrays = {name: _as_array(array) for name, array in values.items()}
    return Chains(
        draws,
        scores,
        real_parts(arrays),
        digits=FLOAT32_DIGITS if np.float32 in (draws[0].dtype, scores[0].dtype) else None,
        warnings=(*doubts, *warnings),
        _sampled_scores=scores,
        **details,
    )


def _as_array(given: Any) -> Any:
    if isinstance(given, list):
        return given
    return np.asarray(given) if (chunked := dask_array(given)) is None else chunked


def real_parts(arrays: dict[str, Any]) -> dict[str, Any]:
    """The variables that have any elements, with each complex one as two."""
    parts: dict[str, Any] = {}
    for name, array in arrays.items():
        if np.iscomplexobj(array[0]):
            for part in "real", "imag":
                is_ragged = isinstance(array, list)
                parts[f"{name}.{part}"] = [getattr(own, part) for own in array] if is_ragged else getattr(array, part)
        elif array[0].size:
            parts[name] = array
    return parts
