"""A Stan model with its data, compiled by the user's CmdStan and evaluated at rows of numbers."""

import contextlib
import json
import os
import signal
import subprocess
import tempfile
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from zerovar._input.arrays import Floats
from zerovar._input.labels import printable
from zerovar._runtime.errors import InputError
from zerovar._sources.files.stan_build import built
from zerovar._sources.files.stan_csv import StanFile
from zerovar._sources.files.stan_install import CmdStan, last_words, optional_cmdstanpy
from zerovar._sources.files.stan_names import group_columns
from zerovar._sources.files.stan_source import translate
from zerovar._sources.record import half_steps, matches_record

#: The draws at which the effect of rounding the parameters is measured, and the trials at each.
_COMPARED, _TRIALS = 500, 4
#: A record that is coarser than this cannot show that the log density differs by a constant and no more.
_FINE = 2e-3
#: An exit status of stan_scores.cpp.
_SOME_ROWS_FAILED = 2
#: Those of a failed assertion, on Unix and on Windows.
_ABORTED = (-signal.SIGABRT, 3)

Done: TypeAlias = "subprocess.CompletedProcess[str]"


@dataclass(frozen=True)
class Scored:
    #: As lp__ has them, and with their constants.
    log_densities: Floats
    whole: Floats
    draws: Floats
    scores: Floats


class StanProgram:
    """A model with its data, and with the seed and the flags of the `run`. It is compiled on first use."""

    def __init__(self, model: Any, data: Any, run: StanFile) -> None:
        self._data, self._seed = _as_bytes(data), run.count("seed") or 0
        self.translation = translate(model, run.settings, self._cmdstan)

    def __getstate__(self) -> dict[str, Any]:
        """Another machine has its own CmdStan, and its own cache."""
        return {name: own for name, own in vars(self).items() if name not in ("_cmdstan", "_executable")}

    @cached_property
    def _cmdstan(self) -> CmdStan:
        return CmdStan()

    @cached_property
    def _executable(self) -> Path:
        return built(self.translation, self._cmdstan)

    @cached_property
    def _names(self) -> list[list[str]]:
        """As the columns of Stan's files have them."""
        _check_finished(done := self._run())
        return [part.split() for part in done.stdout.split("\n\n")]

    @property
    def parameters(self) -> list[str]:
        return self._names[0]

    @property
    def coordinates(self) -> list[str]:
        return self._names[1]

    @property
    def columns(self) -> list[str]:
        """With the transformed parameters and the generated quantities."""
        return self._names[2]

    @cached_property
    def _zero_sums(self) -> list[tuple[Any, tuple[int, ...]]]:
        columns, fewer = group_columns(self.parameters), group_columns(self.coordinates)
        return [
            # A matrix sums to zero both ways, so it has a row fewer too.
            (own, (-1, -2) if name in fewer and own.shape[:-1] != fewer[name].shape[:-1] else (-1,))
            for name in self.translation.declared_as("sum_to_zero")
            if (own := columns.get(name)) is not None
        ]

    def at_points(self, points: Floats) -> Scored:
        """From unconstrained rows, with NaN in those that the model rejects."""
        return _as_scored(self._map_whatever(points, 2 + 2 * len(self.coordinates), "unconstrained"))

    def values_at(self, points: Floats) -> Floats:
        """The `columns`, likewise."""
        return self._map_whatever(points, len(self.columns), "values")

    def score(self, values: Floats) -> Scored:
        """From a row of the parameters for each draw."""
        scored, failure = self._evaluate(values)
        if failure:
            raise _not_evaluated(failure)
        return scored

    def has_record(self, values: Floats, log_densities: Floats, lp: Floats, digits: int) -> bool:
        """Whether the `log_densities` at these `values` are the run's, given that it kept so many `digits`."""
        if matches_record(log_densities, lp, has_offset=False):
            return True
        rows = slice(None, None, -(-len(lp) // _COMPARED))
        values, log_densities, lp = values[rows], log_densities[rows], lp[rows]
        # Equal numbers move alike, which keeps a matrix symmetric.
        signs = [np.sign(np.sin(np.frexp(values)[0] * 1e9 * (trial + 1))) for trial in range(_TRIALS)]
        moved = self._evaluate(np.concatenate([values + own * half_steps(values, digits) for own in signs]))[0]
        effects = np.sqrt(((moved.log_densities.reshape(_TRIALS, -1) - log_densities) ** 2).mean(axis=0))
        # A draw that was moved across a bound could be off by any amount.
        effects[~np.isfinite(effects)] = np.ptp(lp)
        slack = 3 * np.maximum(effects, np.median(effects))
        is_fine = np.median(slack + half_steps(lp, digits)) < _FINE
        return matches_record(log_densities, lp, slack, has_offset=bool(is_fine))

    def _evaluate(self, values: Floats) -> tuple[Scored, str]:
        """With NaN in the rows that fail, and the first one's cause."""
        values = np.array(values, dtype=np.float64, order="C")
        # Rounding has spoilt these sums, by more than any fixed tolerance if the numbers are large.
        for columns, axes in self._zero_sums:
            for axis in axes:
                values[:, columns] -= values[:, columns].mean(axis=axis, keepdims=True)
        table, done = self._map(values, 2 + 2 * len(self.coordinates), "constrained")
        _check_finished(done)
        return _as_scored(table), last_words(done) if done.returncode else ""

    def _map_whatever(self, points: Floats, width: int, mode: str) -> Floats:
        """A rejection inside a vector's literal fails an assertion of Eigen's, so the program may have to go on."""
        parts, start = [np.empty((0, width))], 0
        while start < len(points):
            table, done = self._map(points[start:], width, mode)
            if done.returncode in _ABORTED and len(table) < len(points) - start:
                table = np.vstack([table, np.full(width, np.nan)])
            else:
                _check_finished(done)
            parts.append(table)
            start += len(table)
        return np.concatenate(parts)

    def _map(self, rows: Floats, width: int, mode: str) -> tuple[Floats, Done]:
        """The rows that were written. The input seeds the generator, so that other rows get other random numbers."""
        with tempfile.TemporaryDirectory() as folder:
            source, target = Path(folder, "rows"), Path(folder, "results")
            source.write_bytes(numbers := rows.tobytes())
            done = self._run(source, target, mode, str(zlib.crc32(numbers)))
            if not target.exists():
                raise _not_evaluated(last_words(done))
            table = np.fromfile(target)
        return table[: len(table) - len(table) % width].reshape(-1, width), done

    def _run(self, *arguments: Path | str) -> Done:
        with tempfile.TemporaryDirectory() as folder:
            (data := Path(folder, "data")).write_bytes(self._data)
            return self._cmdstan.run([self._executable, data, str(self._seed), *arguments])


def _check_finished(done: Done) -> None:
    if done.returncode not in (0, _SOME_ROWS_FAILED):
        raise _not_evaluated(last_words(done))


def _as_scored(table: Floats) -> Scored:
    return Scored(table[:, 0], table[:, 1], *np.split(table[:, 2:], 2, axis=1))


def _not_evaluated(cause: str) -> InputError:
    return InputError(
        f"`model` cannot be evaluated on these draws ({cause}). Pass the model and the `data` that were sampled. If a "
        "draw was rounded onto a bound, sample again with more sig_figs."
    )


def _as_bytes(data: Any) -> bytes:
    if data is None or isinstance(data, Mapping):
        try:
            return _as_json({} if data is None else data)
        except (TypeError, ValueError, RecursionError) as error:
            raise InputError(f"`data` cannot be written as JSON ({error}). Pass numbers and arrays.") from None
    if not isinstance(data, str | os.PathLike) or not Path(data).is_file():
        raise InputError(f"`data` is {printable(str(data)[:200])}, which is no file. Pass a JSON file, or a dict.")
    return Path(data).read_bytes()


def _as_json(data: Mapping[str, Any]) -> bytes:
    """By CmdStanPy's own writer, which knows Stan's tuples and complex numbers. Plain numbers need none."""
    if cmdstanpy := optional_cmdstanpy():
        with tempfile.TemporaryDirectory() as folder, contextlib.suppress(TypeError):
            cmdstanpy.write_stan_json(str(path := Path(folder, "data.json")), data)
            return path.read_bytes()
    return json.dumps(dict(data), default=lambda array: (np.asarray(array) + 0).tolist()).encode()
