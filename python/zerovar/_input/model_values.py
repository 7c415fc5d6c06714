"""A model's values at new points, taken through the steps that the chains' values went through."""

import contextlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from zerovar._input.arrays import Layout, as_numbers

#: From (n, d) points to arrays by name. A name that cannot be computed is absent.
NamedValues: TypeAlias = Callable[[Any], Mapping[str, Any]]
NamedFunction: TypeAlias = Callable[[Mapping[str, Any]], Any]

#: The draws at which a derived value must come out as it did.
_KEPT_DRAWS = 64


@dataclass(frozen=True)
class Named:
    """A model's own function, whose result has the name that `Chains` give a bare array."""

    function: Callable[[Any], Any]

    def __call__(self, points: Any) -> Mapping[str, Any]:
        values = self.function(points)
        return values if isinstance(values, Mapping) else {"f": values}


@dataclass(frozen=True)
class Points:
    """For chains whose values are their draws, which have this shape."""

    shape: tuple[int, ...]

    def __call__(self, points: Any) -> Mapping[str, Any]:
        return {"x": np.reshape(points, (len(points), *self.shape))}


@dataclass(frozen=True)
class OfDraws:
    """A function that was written for draws of this shape."""

    function: Callable[[Any], Any]
    shape: tuple[int, ...]

    def __call__(self, points: Any) -> Any:
        return self.function(np.reshape(points, (len(points), *self.shape)))


@dataclass(frozen=True)
class Selected:
    earlier: NamedValues
    #: For each name, a variable and an index into one draw of it.
    places: Mapping[str, tuple[str, tuple[int, ...]]]

    def __call__(self, points: Any) -> Mapping[str, Any]:
        values = self.earlier(points)
        known = ((name, variable, index) for name, (variable, index) in self.places.items() if variable in values)
        return {name: element_of(values[variable], index) for name, variable, index in known}


class Derived:
    """`functions` map the values so far to one more. The chains' `values`, laid out as `rows`, have their results."""

    def __init__(
        self, earlier: NamedValues, functions: Mapping[str, NamedFunction], values: Mapping[str, Any], rows: Layout
    ) -> None:
        self._earlier, self._functions = earlier, functions
        self._has_chain_axis = rows.by_chain and len(set(rows.lengths)) == 1
        self._kept = {
            name: as_numbers(array[0] if rows.by_chain else array, "values", lazy=True)[:_KEPT_DRAWS]
            for name, array in values.items()
        }

    def __call__(self, points: Any) -> Mapping[str, Any]:
        values = dict(self._earlier(points))
        for name, function in self._functions.items():
            # It may need a value that the model lacks, or an array that only the chains' length fits.
            with contextlib.suppress(ValueError, TypeError, LookupError), np.errstate(all="ignore"):
                if self._is_as_it_was(name):
                    values[name] = self._apply(function, values).reshape(len(points), *self._kept[name].shape[1:])
        return values

    def _is_as_it_was(self, name: str) -> bool:
        """Not if it looks across draws, or reads a variable that has changed since. One that simulates cannot tell."""
        kept = {key: np.asarray(array) for key, array in self._kept.items()}
        once, twice = (self._apply(self._functions[name], kept) for _ in range(2))
        is_same = np.allclose(once, kept[name], rtol=1e-5, atol=0, equal_nan=True)
        return is_same or not np.array_equal(once, twice, equal_nan=True)

    def _apply(self, function: NamedFunction, values: Mapping[str, Any]) -> Any:
        if not self._has_chain_axis:
            return as_numbers(function(values), "values")
        return as_numbers(function({key: np.asarray(array)[None] for key, array in values.items()}), "values")[0]


def element_of(array: Any, index: tuple[int, ...]) -> Any:
    """In every draw."""
    key: Any = (..., *index)
    return as_numbers(array, "values", lazy=True)[key]
