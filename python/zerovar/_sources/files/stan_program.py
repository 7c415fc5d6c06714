"""Scores for a Stan run that saved none, from its model compiled by the user's CmdStan."""

import contextlib
import json
import os
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from zerovar._input.arrays import Floats
from zerovar._input.labels import listing, printable
from zerovar._runtime.errors import InputError
from zerovar._sources.files.stan_build import built
from zerovar._sources.files.stan_csv import StanFile
from zerovar._sources.files.stan_install import CmdStan, last_words, optional_cmdstanpy
from zerovar._sources.files.stan_names import group_columns
from zerovar._sources.files.stan_pairs import HOW_TO_SAVE
from zerovar._sources.files.stan_source import translate
from zerovar._sources.record import half_steps, matches_record

#: The draws at which the effect of rounding the parameters is measured, and the trials at each.
_COMPARED, _TRIALS = 500, 4
#: A record that is coarser than this cannot show that the log density differs by a constant and no more.
_FINE = 2e-3
#: An exit status of stan_scores.cpp.
_SOME_ROWS_FAILED = 2


@dataclass(frozen=True)
class Scored:
    log_densities: Floats
    draws: Floats
    scores: Floats


class StanProgram:
    """A model with its data, and with the seed and the flags of the `run`."""

    def __init__(self, model: Any, data: Any, run: StanFile) -> None:
        self._data, self._seed, self._cmdstan = _as_bytes(data), run.count("seed") or 0, CmdStan()
        translation = translate(model, run.settings, self._cmdstan)
        if names := translation.declared_as("unit_vector"):
            raise InputError(
                f"`model` has the unit_vector {listing(names)}. Stan samples its length too, which the output leaves "
                f"out, so the scores need diagnostic files. {HOW_TO_SAVE}."
            )
        self._executable = built(translation, self._cmdstan)
        constrained, _, free = self._run()[0].partition("\n\n")
        #: As the columns of Stan's files have them.
        self.parameters, self.coordinates = constrained.split(), free.split()
        columns, fewer = group_columns(self.parameters), group_columns(self.coordinates)
        self._zero_sums = [
            # A matrix sums to zero both ways, so it has a row fewer too.
            (own, (-1, -2) if name in fewer and own.shape[:-1] != fewer[name].shape[:-1] else (-1,))
            for name in translation.declared_as("sum_to_zero")
            if (own := columns.get(name)) is not None
        ]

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
        with tempfile.TemporaryDirectory() as folder:
            source, target = Path(folder, "values"), Path(folder, "scores")
            values.tofile(source)
            failure = self._run(source, target)[1]
            table = np.fromfile(target).reshape(len(values), -1)
        return Scored(table[:, 0], *np.split(table[:, 1:], 2, axis=1)), failure

    def _run(self, *files: Path) -> tuple[str, str]:
        with tempfile.TemporaryDirectory() as folder:
            (data := Path(folder, "data")).write_bytes(self._data)
            done = self._cmdstan.run([self._executable, data, str(self._seed), *files])
        if done.returncode not in (0, _SOME_ROWS_FAILED):
            raise _not_evaluated(last_words(done))
        return done.stdout, last_words(done) if done.returncode else ""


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
