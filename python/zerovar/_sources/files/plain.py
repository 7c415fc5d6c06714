"""Plain CSV files of draws and scores as `Chains`."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from zerovar._input.arrays import Floats
from zerovar._input.chains import Chains
from zerovar._input.labelled import SCORE_PREFIXES, parameter_of
from zerovar._input.labels import listing, printable
from zerovar._input.model import Record
from zerovar._input.reserved import Role, arrange, by_role, role_of
from zerovar._input.rounding import digits_held
from zerovar._runtime.errors import InputError, warn
from zerovar._sources.files.dialect import sniff
from zerovar._sources.files.parsers import Layout
from zerovar._sources.files.paths import fault
from zerovar._sources.files.rows import RowReader
from zerovar._sources.samplers.common import joined


@dataclass(frozen=True)
class _Sheet:
    """One file's numbers."""

    path: Path
    columns: dict[str, Floats]
    has_header: bool
    #: The columns that order, weight or describe the rows.
    reserved: dict[str, Floats]
    digits: int | None
    is_cut_off: bool
    warnings: list[str]

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))


def read_plain(
    files: list[Path], score_files: list[Path] | None, reader: RowReader, decimal: str | None = None
) -> Chains:
    """Read files with a column of scores, score_x, for each parameter x, here or in `score_files`.

    Columns without a score are further integrands. Each file is a chain, unless its reserved columns, such as
    .chain and .iteration, say otherwise.
    """
    if score_files and len(score_files) != len(files):
        raise InputError(f"There are {len(files)} files of draws but {len(score_files)} of scores. Pass one for each.")
    layouts = [replace(sniff(path, decimal), empty="nan") for path in files + (score_files or [])]
    for layout in layouts:
        reader.reserve(layout, len(layout.header))
    sheets = {sheet.path: sheet for sheet in reader.map(_read_sheet, layouts)}
    parts = [
        _with_scores(sheets[path], sheets[score_files[index]]) if score_files else _split_scores(sheets[path])
        for index, path in enumerate(files)
    ]
    names, parameters = list(parts[0][0].columns), list(parts[0][1])
    warnings = [message for sheet in sheets.values() for message in sheet.warnings]
    draws, scores, values, log_weights, record = [], [], [], [], []
    for sheet, gradients in parts:
        if (set(sheet.columns), set(gradients)) != (set(names), set(parameters)):
            raise fault(sheet.path, f"its columns differ from those of {files[0]}. Pass the chains of one model.")
        for name in parameters:
            _check_finite(sheet.path, repr(name), sheet.columns[name])
            _check_finite(sheet.path, f"the score of {name!r}", gradients[name])
        arrangement = arrange(sheet.reserved, str(sheet.path))
        warnings += arrangement.warnings
        for rows in arrangement.rows:
            log_weights += [] if arrangement.log_weights is None else [arrangement.log_weights[rows]]
            record += [sheet.reserved["lp__"][rows]] if "lp__" in sheet.reserved else []
            draws.append(np.array([sheet.columns[name][rows] for name in parameters]).T)
            scores.append(np.array([gradients[name][rows] for name in parameters]).T)
            values.append({name: sheet.columns[name][rows] for name in names})
    if 0 < len(log_weights) < len(draws):
        raise InputError("Only some files have a column .log_weight. Give all of them one, or none.")
    warnings = [printable(message) for message in warnings]
    for message in warnings:
        warn(message)
    return Chains(
        joined(draws),
        joined(scores),
        {name: joined([chain[name] for chain in values]) for name in names},
        parameter_names=parameters,
        log_weights=joined(log_weights) if log_weights else None,
        digits=min((sheet.digits for sheet in sheets.values() if sheet.digits), default=None),
        warnings=tuple(warnings),
        _record=Record(joined(record), "lp__ may lack constants.", "lp__") if len(record) == len(draws) else None,
    )


def _read_sheet(layout: Layout, reader: RowReader) -> _Sheet:
    needed = {*map(parameter_of, layout.header), *filter(parameter_of, layout.header)}
    reserved = [name for name in layout.header if role_of(name) and name not in needed]
    chain = by_role(dict.fromkeys(reserved)).get(Role.CHAIN)
    # pandas and R leave the column that numbers the rows unnamed.
    texts = [name for name in layout.text_columns if name and name not in needed and name != chain]
    kept = [column for column, name in enumerate(layout.header) if name and name not in texts]
    if all(layout.header[column] in reserved for column in kept):
        raise fault(layout.path, "its columns only number the rows. Add the draws.")
    body = reader.read(layout, kept, rows_end_in_newline=False)
    if not len(body.table):
        raise fault(layout.path, "the file has no whole row. Check that the draws were saved.")
    columns = {layout.header[index]: body.table[:, position] for position, index in enumerate(kept)}
    labels = {name: columns.pop(name) for name in reserved if name in columns}
    # Whole numbers alone, such as the scores of a Laplace density, say nothing of rounding.
    digits = None if np.array_equal(body.table[:100], body.table[:100].round()) else digits_held([body.table])
    warnings = [f"{layout.path}: columns without numbers were left out: {listing(texts)}."] if texts else []
    return _Sheet(
        layout.path, columns, layout.has_header, labels, digits, bool(body.warnings), warnings + body.warnings
    )


def _split_scores(sheet: _Sheet) -> tuple[_Sheet, dict[str, Floats]]:
    """The sheet without its columns of scores, and those by parameter."""
    scores, used = {}, set()
    for name in sheet.columns:
        parameter = parameter_of(name)
        if parameter is None or any(prefix + name in sheet.columns for prefix in SCORE_PREFIXES):
            continue
        if parameter not in sheet.columns or parameter in scores:
            problem = "a second score" if parameter in scores else "a score, but there is no column"
            raise fault(sheet.path, f"{name!r} is {problem} for {parameter!r}. Rename or remove it.")
        scores[parameter] = sheet.columns[name]
        used.add(name)
    if not scores:
        raise fault(
            sheet.path,
            f"there are no scores among its columns ({listing(sheet.columns)}). Add a column score_x for each "
            "parameter x, or name a file of scores with --scores.",
        )
    columns = {name: column for name, column in sheet.columns.items() if name not in used}
    return replace(sheet, columns=columns), {name: scores[name] for name in columns if name in scores}


def _with_scores(sheet: _Sheet, scores: _Sheet) -> tuple[_Sheet, dict[str, Floats]]:
    """Match the columns of two files by name if they share any, and else by position."""
    if scores.path.samefile(sheet.path):
        raise fault(sheet.path, "this file is given as both draws and scores. Leave out --scores, or name another.")
    if len(sheet) != len(scores):
        if not min(sheet, scores, key=len).is_cut_off or abs(len(sheet) - len(scores)) > 1:
            raise fault(
                scores.path, f"it has {len(scores)} rows, but {sheet.path} has {len(sheet)}. Pass one for each."
            )
        sheet, scores = (_first_rows(each, min(len(sheet), len(scores))) for each in (sheet, scores))
    for name in sheet.reserved.keys() & scores.reserved.keys():
        if not np.array_equal(sheet.reserved[name], scores.reserved[name], equal_nan=True):
            raise fault(scores.path, f"its {name} column differs from that of {sheet.path}. Put the rows in one order.")
    sheet = replace(sheet, reserved=scores.reserved | sheet.reserved)
    names = [name if name in sheet.columns else parameter_of(name) or name for name in scores.columns]
    unknown = [name for name in names if name not in sheet.columns]
    if sheet.has_header and scores.has_header and len(unknown) < len(names):
        if unknown or len(set(names)) < len(names):
            problem = f"{listing(unknown) or 'a column'} has no partner in {sheet.path}. Name the columns alike."
            raise fault(scores.path, problem)
    elif len(names) == len(sheet.columns):
        names = list(sheet.columns)
    else:
        problem = f"it has {len(names)} columns, but {sheet.path} has {len(sheet.columns)}. Name the columns alike."
        raise fault(scores.path, problem)
    return sheet, dict(zip(names, scores.columns.values(), strict=True))


def _first_rows(sheet: _Sheet, count: int) -> _Sheet:
    columns = {name: column[:count] for name, column in sheet.columns.items()}
    return replace(sheet, columns=columns, reserved={name: column[:count] for name, column in sheet.reserved.items()})


def _check_finite(path: Path, what: str, column: Floats) -> None:
    if len(bad := np.flatnonzero(~np.isfinite(column))):
        raise fault(path, f"{what} is {column[bad[0]]} in draw {bad[0] + 1}. It must be finite in every draw.")
