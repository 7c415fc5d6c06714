"""The `Model` of a Stan run."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from zerovar._input.arrays import Floats
from zerovar._input.model import Evaluator
from zerovar._runtime.errors import InputError
from zerovar._sources.constants import Constants
from zerovar._sources.files.stan_program import StanProgram
from zerovar._sources.record import half_steps, is_reproduced, matches_record
from zerovar._sources.samplers.attached import read_points, without_overflow

#: The draws at which the log density is compared, and those of them at which the values are.
_DENSITIES, _VALUES = 200, 9


@dataclass(frozen=True)
class Witnesses:
    """Some draws, with what the files hold there."""

    draws: Floats
    #: None if it has been compared already.
    lp: Floats | None
    digits: int
    #: The names of the columns of the draws, and of the values.
    coordinates: list[str]
    columns: list[str]
    values: Floats

    @classmethod
    def of(
        cls, draws: Floats, lp: Floats | None, digits: int, coordinates: list[str], columns: list[str], values: Floats
    ) -> "Witnesses":
        """From a whole chain."""
        rows = np.random.default_rng(0).permutation(len(draws))[:_DENSITIES]
        return cls(draws[rows], None if lp is None else lp[rows], digits, coordinates, columns, values[rows[:_VALUES]])


class StanModel(Evaluator):
    """The `program` holds its own copy of the code and the data, so it is compared with the run only once.

    `groups` has the position of each variable's elements among the witnesses' columns.
    """

    def __init__(
        self, program: StanProgram, constants: Constants, witnesses: Witnesses, groups: Mapping[str, NDArray[np.intp]]
    ) -> None:
        self._unchecked, self._constants, self._witnesses, self._groups = program, constants, witnesses, groups

    def density_and_scores(self, points: Any) -> tuple[Floats, Floats]:
        scored = self._program.at_points(read_points(points, self._witnesses.draws.shape[1]))
        return without_overflow(scored.whole + self._constants.missing), scored.scores

    def values(self, points: Any) -> dict[str, Floats]:
        table = self._program.values_at(read_points(points, self._witnesses.draws.shape[1]))
        return {name: table[:, positions] for name, positions in self._positions.items()}

    def check_constants(self) -> tuple[str, ...]:
        return self._constants.check()

    @cached_property
    def _program(self) -> StanProgram:
        program, known = self._unchecked, self._witnesses
        if program.coordinates != known.coordinates:
            raise _other_model("its parameters are not those of the files")
        if known.lp is not None:
            scored = program.at_points(known.draws)
            slack = 2 * (np.abs(scored.scores) * half_steps(known.draws, known.digits)).sum(axis=1)
            if not matches_record(
                scored.log_densities, known.lp, np.maximum(slack, np.median(slack)), has_offset=False
            ):
                raise _other_model("its log density is not the files' lp__")
        return program

    @cached_property
    def _positions(self) -> dict[str, NDArray[np.intp]]:
        """Among the program's columns, for the variables that it computes as the run did, or else simulates."""
        known, places = self._witnesses, {name: place for place, name in enumerate(self._program.columns)}
        positions = np.array([places.get(name, -1) for name in known.columns])
        once, twice = np.split(self._program.values_at(np.tile(known.draws[:_VALUES], (2, 1)))[:, positions], 2)

        def is_same(group: NDArray[np.intp]) -> bool:
            pairs = zip(once[:, group], known.values[:, group], strict=True)
            is_random = not np.array_equal(once[:, group], twice[:, group], equal_nan=True)
            return is_random or 2 * sum(is_reproduced(own[None], stored[None]) for own, stored in pairs) > len(once)

        groups = self._groups.items()
        return {name: positions[group] for name, group in groups if (positions[group] >= 0).all() and is_same(group)}


def _other_model(evidence: str) -> InputError:
    return InputError(f"`model` is not the one that was sampled: {evidence}. Pass read_stan that model and its `data`.")
