"""What every adapter's `Model` does: it checks the points, and that the model is still the one that was sampled."""

import warnings
from abc import abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from zerovar._input.arrays import Floats, as_numbers
from zerovar._input.chains import Chains
from zerovar._input.model import Evaluator
from zerovar._runtime.errors import InputError
from zerovar._sources.constants import Constants
from zerovar._sources.record import is_reproduced, uncertainty
from zerovar._sources.samplers.common import explained, real_parts

_LANDMARKS = 5
_WAY_OUT = "Pass a zerovar.Model of your own as model=."


@dataclass(frozen=True)
class Landmarks:
    """A few draws, with what the sampler found there. Dask's arrays stay lazy."""

    points: Any
    #: The library's own. None if it recorded none.
    log_densities: Any
    values: Mapping[str, Any]

    @classmethod
    def of(cls, chains: Chains, log_densities: Any) -> "Landmarks":
        rows = np.unique(np.linspace(0, len(chains.draws[0]) - 1, _LANDMARKS).astype(int))
        values = {name: array[0][rows] for name, array in (chains.values or {}).items()}
        return cls(chains.draws[0][rows], None if log_densities is None else log_densities[0][rows], values)

    @classmethod
    def last_of(cls, chains: Chains, log_densities: Any) -> "Landmarks":
        """For a sampler that kept the log density only in each chain's last state."""
        values = {name: array[:, -1] for name, array in (chains.values or {}).items()}
        return cls(chains.draws[:, -1], log_densities, values)


class Attached(Evaluator):
    """A model that lives in the user's process, where its data can change. So each call starts at the landmarks."""

    def __init__(self, landmarks: Landmarks, constants: Constants) -> None:
        self._landmarks, self._constants = landmarks, constants

    @abstractmethod
    def _densities(self, known: Floats, points: Floats) -> tuple[Floats, Floats]:
        """The library's log density and the scores at the `known` points, and then at others that it may reject."""

    @abstractmethod
    def _named(self, known: Floats, points: Floats) -> dict[str, Any]:
        """Likewise, the values."""

    def _rounding(self, known: Floats, log_densities: Floats) -> float:
        """How far the sampler's own arithmetic may have put its record from these `log_densities`."""
        return 0.0

    def density_and_scores(self, points: Any) -> tuple[Floats, Floats]:
        known = np.asarray(self._landmarks.points, np.float64)
        points = read_points(points, known.shape[1])
        with _quietly(), explained("Evaluating `model`", _WAY_OUT):
            logs, scores = (np.asarray(part, np.float64) for part in self._densities(known, points))
            self._check_unchanged(known, logs[: len(known)])
        return without_overflow(logs[len(known) :] + self._constants.missing), scores[len(known) :]

    def values(self, points: Any) -> dict[str, Any]:
        known, stored = np.asarray(self._landmarks.points, np.float64), self._landmarks.values
        points = read_points(points, known.shape[1])
        with _quietly(), explained("Computing the values of `model`", _WAY_OUT):
            computed = real_parts(self._named(known, points))
            # One that was edited in the trace, or whose data has changed, now means something else.
            same = [
                own for own in stored if own in computed and is_reproduced(computed[own][: len(known)], stored[own])
            ]
        return {name: np.asarray(computed[name][len(known) :], np.float64) for name in same}

    def check_constants(self) -> tuple[str, ...]:
        return self._constants.check()

    def _check_unchanged(self, known: Floats, computed: Floats) -> None:
        if self._landmarks.log_densities is None:
            return
        recorded = np.asarray(self._landmarks.log_densities, np.float64)
        # The median, since a draw next to a bound loses digits, while other data would show in every draw.
        excess = np.median(np.abs(computed - recorded) - uncertainty(computed, recorded))
        if not (excess <= 0 or excess <= self._rounding(known, computed)):
            raise InputError(
                "`model` is no longer the one that was sampled: its log density at the draws differs from the recorded "
                "one. Restore the data that it had, and call its adapter again."
            )


class Unusable(Evaluator):
    """Stands in for a model that the chains themselves did not need, and that cannot be evaluated."""

    def __init__(self, message: str) -> None:
        self._message = message

    def density_and_scores(self, points: Any) -> NoReturn:
        raise InputError(self._message)

    def values(self, points: Any) -> NoReturn:
        raise InputError(self._message)

    def check_constants(self) -> NoReturn:
        raise InputError(self._message)


def read_points(points: Any, d: int) -> Floats:
    array = as_numbers(points, "points").astype(np.float64, copy=False)
    if array.ndim != 2 or array.shape[1] != d:
        raise InputError(f"`points` has shape {array.shape}. Pass (n, {d}), with the columns of the chains' draws.")
    return array


def without_overflow(log_densities: Floats) -> Floats:
    """+inf would take all the weight."""
    return np.where(log_densities == np.inf, np.nan, log_densities)


@contextmanager
def _quietly() -> Iterator[None]:
    """Far from the draws, overflow and singular matrices are expected."""
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield
