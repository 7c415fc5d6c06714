"""CmdStan's output and diagnostic files as `Chains`."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from zerovar._input.arrays import Floats
from zerovar._input.chains import Chains
from zerovar._input.labels import default_dims, listing, printable
from zerovar._input.model import Record
from zerovar._input.reserved import divergence_warnings
from zerovar._input.rounding import digits_held
from zerovar._runtime.errors import InputError, warn
from zerovar._runtime.memory import budget_in_bytes
from zerovar._sources.files.paths import expand, fault
from zerovar._sources.files.rows import RowReader
from zerovar._sources.files.stan_constants import constants_of
from zerovar._sources.files.stan_csv import StanDraws, StanFile, read_draws
from zerovar._sources.files.stan_model import StanModel, Witnesses
from zerovar._sources.files.stan_names import choose_columns, group_columns, label
from zerovar._sources.files.stan_pairs import HOW_TO_SAVE, missing_diagnostic, pair_files, same_start
from zerovar._sources.files.stan_program import StanProgram
from zerovar._sources.files.text import lines_within
from zerovar._sources.samplers.attached import Unusable
from zerovar._sources.samplers.common import joined

_NO_MORE_THAN_FLOAT64 = 16
_WITHOUT_CONSTANTS = (
    "Stan's lp__ omits the constants of `~` statements. Pass read_stan the `model` and its `data`, which restore them."
)


@dataclass(frozen=True)
class _Chain:
    """One chain after warm-up."""

    draws: Floats
    scores: Floats
    values: Floats
    #: The files' lp__, or the log density with its constants if the model gave the scores.
    lp: Floats
    divergences: int
    digits: int
    sampling_time: float | None
    warnings: list[str]


def read_stan(
    output_files: Any,
    diagnostic_files: Any = None,
    *,
    model: Any = None,
    data: Any = None,
    variables: str | Sequence[str] | None = None,
    memory: float | str | None = None,
    threads: int | None = None,
) -> Chains:
    """Read a CmdStan run, with the gradients that it saved or else with those of its model.

    The draws are the diagnostic files' unconstrained parameters, and the scores are minus their g_ columns. The
    integrands are the output files' parameters, transformed parameters and generated quantities, numbered from 1 as
    in Stan. Warm-up is left out.

    Parameters
    ----------
    output_files
        A path, a pattern such as "output_*.csv", a list of these, or a CmdStanPy fit. Files may be gzipped.
    diagnostic_files
        The same for the diagnostic files, in the same order. By default they are found beside the output.
    model, data
        The run's .stan file or CmdStanModel, and its data as CmdStanPy takes them. They are needed if there are no
        diagnostic files, and by `refine` and `log_marginal_likelihood`. On first use the model is compiled once more,
        with CmdStan 2.33 or later, and its log density must match the run's lp__.
    variables
        The variables to keep as integrands. All by default.
    memory
        A number of bytes or a size such as "2 GB", by default half of what is free. Each number kept takes 16 bytes.
    threads
        The most threads that parse.

    Examples
    --------
    >>> import pathlib, tempfile, zerovar as zv
    >>> folder = tempfile.TemporaryDirectory()
    >>> output, diagnostic = (pathlib.Path(folder.name, name) for name in ("fit.csv", "fit-diagnostic.csv"))
    >>> _ = output.write_text("lp__,sigma\\n-0.71828,2.71828\\n")
    >>> _ = diagnostic.write_text("lp__,sigma,p_sigma,g_sigma\\n-0.71828,1,0.3,1.71828\\n")
    >>> chains = zv.read_stan(output)
    >>> chains.draws, chains.scores, chains.values
    (array([[[1.]]]), array([[[-1.71828]]]), {'sigma': array([[2.71828]])})
    >>> folder.cleanup()
    """
    with lines_within(budget_in_bytes(memory)):
        return read_pairs(
            find_pairs(output_files, diagnostic_files), variables, RowReader(memory, threads), model, data
        )


def find_pairs(output_files: Any, diagnostic_files: Any) -> list[tuple[StanFile, StanFile | None]]:
    """The files of a run, by chain."""
    # CmdStanPy 1 keeps a fit's files on its runset. Asking a fit for an attribute that it lacks loads all its draws.
    fit = getattr(output_files, "__dict__", {}).get("runset", output_files)
    if hasattr(fit, "csv_files"):
        output_files = fit.csv_files
        if diagnostic_files is None and all(saved := getattr(fit, "diagnostic_files", None) or [None]):
            # A fit whose CSV files were moved may still list its diagnostic files where they were.
            diagnostic_files = saved if all(Path(str(path)).exists() for path in saved) else None
    outputs = expand(output_files, "output_files")
    return pair_files(outputs, None if diagnostic_files is None else expand(diagnostic_files, "diagnostic_files"))


def read_pairs(
    pairs: list[tuple[StanFile, StanFile | None]],
    variables: str | Sequence[str] | None,
    reader: RowReader,
    model: Any = None,
    data: Any = None,
) -> Chains:
    """Read and cross-check the chains."""
    first = pairs[0][0]
    columns = choose_columns(first.names, variables)
    if model is None and data is not None:
        raise InputError("`data` was given without `model`. Pass the .stan file too, or leave both out.")
    is_saved = model is None or all(diagnostic for _, diagnostic in pairs)
    program = None if is_saved else _scoring_program(model, data, first)
    for output, diagnostic in pairs:
        if output.names != first.names:
            raise fault(output.path, f"its columns differ from those of {first.path}. Pass the chains of one model.")
        reader.reserve(output.layout, len(columns) + 3 + (3 * len(program.parameters) if program else 0))
        if diagnostic:
            _check_pair(output, diagnostic, pairs)
            reader.reserve(diagnostic.layout, len(diagnostic.names) * 2 // 3 + 3)
    started = time.perf_counter()
    if program:
        chains = reader.map(lambda pair, share: _score_chain(pair[0], program, columns, share), pairs)
    else:
        chains = reader.map(lambda pair, share: _read_chain(*pair, columns, share), pairs)
    _check_distinct(chains, [output for output, _ in pairs])

    warnings = [printable(message) for chain in chains for message in chain.warnings]
    warnings += divergence_warnings(sum(chain.divergences for chain in chains), sum(len(chain.lp) for chain in chains))
    for message in warnings:
        warn(message)
    groups = group_columns([first.names[column] for column in columns])
    dims = {name: default_dims(name, group.ndim) for name, group in groups.items()}
    times = [chain.sampling_time for chain in chains]
    digits = min(chain.digits for chain in chains)
    scores = joined([chain.scores for chain in chains])
    coordinates = program.coordinates if program else _parameters(pairs[0][1])
    lp = joined([chain.lp for chain in chains])
    read = Chains(
        joined([chain.draws for chain in chains]),
        scores,
        {name: joined([_gather(chain.values, group) for chain in chains]) for name, group in groups.items()},
        parameter_names=[label(name) for name in coordinates],
        dims=dims,
        coords={dim: range(1, n + 1) for name in groups for dim, n in zip(dims[name], groups[name].shape, strict=True)},
        digits=digits if digits < _NO_MORE_THAN_FLOAT64 else None,
        sampling_time=None if None in times else max(own or 0.0 for own in times) or None,
        score_time=time.perf_counter() - started if program else 0.0,
        warnings=tuple(warnings),
        _record=Record(lp, _WITHOUT_CONSTANTS, "lp__"),
        _sampled_scores=scores,
    )
    if model is None:
        return read
    try:
        kept = program or StanProgram(model, data, first)
    except InputError as error:  # the saved gradients serve without it
        return replace(read, model=Unusable(str(error)).as_model())
    shapes = {name: group.shape for name, group in group_columns(first.names).items()}
    constants, one = constants_of(kept.translation.source, shapes), chains[0]
    names = [first.names[column] for column in columns]
    witnesses = Witnesses.of(one.draws, one.lp if is_saved else None, digits, coordinates, names, one.values)
    attached = StanModel(kept, constants, witnesses, groups).as_model()
    return replace(read, model=attached, _record=read._record if is_saved else constants.record(lp, "lp__"))


def _scoring_program(model: Any, data: Any, run: StanFile) -> StanProgram:
    program = StanProgram(model, data, run)
    if names := program.translation.declared_as("unit_vector"):
        raise InputError(
            f"`model` has the unit_vector {listing(names)}. Stan samples its length too, which the output leaves "
            f"out, so the scores need diagnostic files. {HOW_TO_SAVE}."
        )
    if run.names[: len(program.parameters)] != program.parameters:
        raise fault(run.path, "its columns are not the parameters of `model`. Pass the model and data that made it.")
    return program


def _gather(table: Floats, positions: NDArray[np.intp]) -> Floats:
    """The columns at `positions`, in that array's shape, and without a copy if they are adjacent."""
    start = int(positions.flat[0])
    if np.array_equal(positions.ravel(), np.arange(start, start + positions.size)):
        return table[:, start : start + positions.size].reshape(len(table), *positions.shape)
    return np.take(table, positions, axis=1)


def _parameters(diagnostic: StanFile | None) -> list[str]:
    return diagnostic.names[: len(diagnostic.names) // 3] if diagnostic else []


def _check_pair(output: StanFile, diagnostic: StanFile, pairs: list[tuple[StanFile, StanFile | None]]) -> None:
    if not diagnostic.looks_diagnostic:
        raise fault(
            diagnostic.path,
            "this is not a diagnostic file, whose columns are the parameters, then p_ and then g_ of each. "
            f"Check that the two kinds of file are not swapped. {HOW_TO_SAVE}.",
        )
    if output.path.samefile(diagnostic.path):
        raise fault(output.path, "this file is given as both kinds. Pass the output file with its diagnostic file.")
    if _parameters(diagnostic) != _parameters(next(other for _, other in pairs if other)):
        raise fault(diagnostic.path, "its parameters differ from the first chain's. Pass the chains of one model.")
    partner = next((other for _, other in pairs if other and same_start(output, other)), None)
    if partner and not same_start(output, diagnostic):
        raise fault(
            output.path,
            f"its lp__ matches {partner.path}, not {diagnostic.path}. Give both kinds of file in the same order.",
        )


def _read_chain(output: StanFile, diagnostic: StanFile | None, columns: list[int], reader: RowReader) -> _Chain:
    # Damage to the output is reported first, since finding its diagnostic file would not help.
    own = read_draws(output, columns, reader)
    if diagnostic is None:
        raise missing_diagnostic(output)
    d = len(diagnostic.names) // 3
    latent = read_draws(diagnostic, [*range(d), *range(2 * d, 3 * d)], reader)
    digits = min(
        digits_held([file.table, *(column[:, None] for column in file.sampler.values())]) or _NO_MORE_THAN_FLOAT64
        for file in (own, latent)
    )
    rows = slice(own.warmup or latent.warmup or 0, _common_rows(output, own, diagnostic, latent, digits))
    lp, points = own.sampler["lp__"][rows], latent.table[rows]
    if not len(lp):
        shorter = output if len(own.table) <= len(latent.table) else diagnostic
        raise fault(shorter.path, "there are no draws after warm-up. Let the sampler finish, or leave this chain out.")
    if not (finite := np.isfinite(points)).all():
        row, column = np.argwhere(~finite)[0]
        name = diagnostic.names[column if column < d else column + d]
        raise fault(diagnostic.path, f"{name} is {points[row, column]} in draw {row + 1}. Run the sampler again.")

    draws, scores = points[:, :d], np.negative(points[:, d:], out=points[:, d:])
    return _Chain(
        draws,
        scores,
        own.table[rows],
        lp,
        _divergences(own, rows),
        digits,
        own.sampling_time,
        _doubts(output, [own, latent], rows),
    )


def _score_chain(output: StanFile, program: StanProgram, columns: list[int], reader: RowReader) -> _Chain:
    count = len(program.parameters)
    wanted = sorted({*range(count), *columns})
    own = read_draws(output, wanted, reader)
    rows = slice(own.warmup or 0, len(own.table))
    lp, values = own.sampler["lp__"][rows], own.table[rows]
    if not len(lp):
        raise fault(output.path, "there are no draws after warm-up. Let the sampler finish, or leave this chain out.")
    digits = digits_held([own.table, lp[:, None]]) or _NO_MORE_THAN_FLOAT64
    scored = program.score(values[:, :count])
    if not (np.isfinite(scored.draws).all() and np.isfinite(scored.scores).all()):
        raise fault(output.path, "some draws were rounded onto a bound. Sample again with more sig_figs.")
    if not program.has_record(values[:, :count], scored.log_densities, lp, digits):
        raise fault(output.path, "its lp__ is not the log density of `model`. Pass the model and `data` that made it.")
    values = values[:, np.searchsorted(wanted, columns)]
    return _Chain(
        scored.draws,
        scored.scores,
        values,
        scored.whole,
        _divergences(own, rows),
        digits,
        own.sampling_time,
        _doubts(output, [own], rows),
    )


def _divergences(own: StanDraws, rows: slice) -> int:
    return int(np.count_nonzero(own.sampler.get("divergent__", np.zeros(0))[rows]))


def _doubts(output: StanFile, files: list[StanDraws], rows: slice) -> list[str]:
    """About a chain of which these `rows` are used. The output comes first among its `files`."""
    warnings = [message for file in files for message in file.warnings]
    expected = output.rows_of("num_samples") or max(len(file.table) for file in files) - rows.start
    if (used := rows.stop - rows.start) < expected:
        remark = f"the run is unfinished, so {used} of its {expected} draws are used."
        warnings = [" ".join([*warnings, f"{output.path}: {remark}"])]
    steps = files[0].sampler.get("stepsize__", np.zeros(1))
    if all(file.warmup is None for file in files) and steps.min() != steps.max():
        warnings.append(f"{output.path}: the step size varies and the comments are gone, so warm-up may be included.")
    return warnings


def _common_rows(output: StanFile, own: StanDraws, diagnostic: StanFile, latent: StanDraws, digits: int) -> int:
    """The number of rows that both files have, once they are shown to be the same draws."""
    shorter = min(own, latent, key=lambda file: len(file.table))
    count = len(shorter.table)
    ours, theirs = own.sampler["lp__"][:count], latent.sampler["lp__"][:count]
    differs = np.flatnonzero(~np.isclose(ours, theirs, rtol=10.0 ** (1 - digits), atol=0))
    if len(differs):
        row = differs[0]
        cause = f"lp__ in row {row + 1} is {ours[row]} here, but {theirs[row]} in {diagnostic.path}"
    elif len(own.table) != len(latent.table) and shorter.finished:
        cause = f"there are {len(own.table)} rows here, but {len(latent.table)} in {diagnostic.path}"
    else:
        return count
    raise fault(output.path, f"{cause}. Pass files from the same run, with the chains in the same order.")


def _check_distinct(chains: list[_Chain], files: list[StanFile]) -> None:
    seen: dict[bytes, Path] = {}
    for chain, file in zip(chains, files, strict=True):
        other = seen.setdefault(chain.draws[:100].tobytes(), file.path)
        if other != file.path:
            raise InputError(
                printable(f"{file.path}: its draws repeat those of {other}, and would be counted twice. ")
                + "Leave one out, or give each chain its own seed or id."
            )
