"""A model as the core calls it: on flat points, with its angles on the line, and with checked results."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from zerovar._input.angles import Arcs, arcs_of, rolled_up
from zerovar._input.arrays import Floats, as_numbers, stacked
from zerovar._input.chains import Chains
from zerovar._input.inputs import read_points
from zerovar._input.labels import cause_of
from zerovar._input.model import Model
from zerovar._runtime.errors import InputError
from zerovar._runtime.options import optional_integer

#: What numerical code raises for a point that it cannot handle, such as a matrix with no Cholesky factor.
_REJECTIONS = (ValueError, ArithmeticError)


@dataclass(frozen=True)
class Unrolling:
    """The change from the model's coordinates to the core's, in which an angle runs over the whole line."""

    arcs: Arcs
    #: Where each angle's turn starts, for the model.
    starts: dict[int, float]

    @staticmethod
    def of(chains: Chains, points: Floats) -> "Unrolling":
        if chains.log_surrogate_ratios is not None:
            return Unrolling({}, {})
        arcs = arcs_of(*read_points(chains.draws, chains.scores)[1:3], chains._angles or {})
        return Unrolling(arcs, {k: 0.0 if points[:, k].min() >= 0 else -np.pi for k in arcs})

    @property
    def is_invertible(self) -> bool:
        """Not if a circle was cut into two arcs, which share the line."""
        return all(length == 2 * np.pi for _, length in self.arcs.values())

    def inverse(self, unrolled: Floats) -> tuple[Floats, Floats]:
        """The model's points, and how far round its arc each angle is."""
        points, shares = unrolled.copy() if self.arcs else unrolled, np.empty((len(unrolled), len(self.arcs)))
        for rank, (k, (start, _)) in enumerate(self.arcs.items()):
            points[:, k], shares[:, rank] = rolled_up(unrolled[:, k], start, self.starts[k])
        return points, shares

    def log_jacobians(self, unrolled: Floats) -> Floats:
        logits = unrolled[:, list(self.arcs)]
        return np.asarray((np.log(2 * np.pi) - np.logaddexp(0, logits) - np.logaddexp(0, -logits)).sum(axis=1))

    def carry(self, scores: Floats, shares: Floats) -> None:
        """Turns the model's `scores` into the core's."""
        scores[:, list(self.arcs)] *= 2 * np.pi * shares * (1 - shares)
        scores[:, list(self.arcs)] += 1 - 2 * shares

    def carry_back(self, scores: Floats, shares: Floats) -> None:
        scores[:, list(self.arcs)] -= 1 - 2 * shares
        scores[:, list(self.arcs)] /= 2 * np.pi * shares * (1 - shares)


class Evaluation:
    """The core's first call is at the chains' own draws, where no point may fail."""

    def __init__(self, model: Model, dimension: int, unrolling: Unrolling, evaluations: Any) -> None:
        self.has_scores, self.evaluations = model.scores is not None, optional_integer(evaluations, "evaluations", 1)
        self._model, self._dimension, self._unrolling, self._may_reject = model, dimension, unrolling, False

    def evaluate(self, flat: Floats, with_scores: bool) -> tuple[Floats, Floats]:
        """The log densities, and the flat scores if they are wanted."""
        unrolled = flat.reshape(-1, self._dimension)
        # Fresh draws go far out on purpose.
        with np.errstate(all="ignore"):
            points, shares = self._unrolling.inverse(unrolled)
            logs, scores = self._at(points, with_scores)
            if with_scores:
                self._unrolling.carry(scores, shares)
            self._may_reject = True
            return logs + self._unrolling.log_jacobians(unrolled), scores.ravel()

    def _at(self, points: Floats, with_scores: bool) -> tuple[Floats, Floats]:
        """A batch that raises is halved, until only the points at fault are rejected."""
        shape = (len(points), self._dimension * with_scores)
        try:
            given = points.copy()
            logs, scores = (
                self._model._density_and_scores(given) if with_scores else (self._model.log_density(given), [])
            )
        except InputError:
            raise
        except _REJECTIONS as error:
            if not self._may_reject:
                raise InputError(
                    f"`model` failed at the chains' own draws ({cause_of(error)}). Its functions are called with "
                    f"unconstrained points in the shape {points.shape}."
                ) from error
            if len(points) == 1:
                return np.full(1, np.nan), np.full(shape, np.nan)
            logs, scores = map(
                np.concatenate, zip(*(self._at(own, with_scores) for own in np.array_split(points, 2)), strict=True)
            )
        return _checked(logs, "log_density", shape[:1]), _checked(scores, "scores", shape) if with_scores else np.empty(
            shape
        )


def _checked(result: Any, name: str, shape: tuple[int, ...]) -> Floats:
    array = as_numbers(result, f"model.{name}(points)")
    if array.shape[:1] != shape[:1] or array.size != np.prod(shape):
        raise InputError(
            f"`model.{name}` gave the shape {array.shape} for {shape[0]} points, but must give {shape}. Write it for a "
            "batch of points, as with jax.vmap."
        )
    return np.array(array.reshape(shape), dtype=np.float64, order="C")


def points_of(chains: Chains) -> Floats:
    """The draws as the model takes them."""
    return np.asarray(stacked(read_points(chains.draws, chains.scores)[1]), dtype=np.float64)


def values_at(function: Callable[[Any], Any], points: Floats) -> Any:
    """A model's values, as an array or a dict of them with a row for each point."""
    with np.errstate(all="ignore"):
        values = function(points.copy())
    named = dict(values) if hasattr(values, "items") and not hasattr(values, "shape") else {None: values}
    for name, array in named.items():
        named[name] = as_numbers(array, "model.values(points)")
        if named[name].shape[:1] != (len(points),):
            raise InputError(
                f"`model.values` gave the shape {named[name].shape} for {len(points)} points. Give every value a row "
                "for each point."
            )
    return named.get(None, named)
