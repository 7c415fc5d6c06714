"""A block of rows as numbers: by a compiled parser if it is regular, and cell by cell if not."""

import csv
import itertools
import re
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from zerovar import _core
from zerovar._input.arrays import Floats
from zerovar._sources.files.paths import fault

# R's NA, and the spellings of Microsoft's C libraries.
_NAN = re.compile(r"[+-]?(na|[qs]?nan[qs]?(\(\w*\))?|1\.#(ind|[qs]nan)0*)", re.IGNORECASE)
_INFINITY = re.compile(r"([+-]?)(1\.#inf0*|∞)", re.IGNORECASE)
THOUSANDS = re.compile(r"[+−-]?[1-9][0-9]{0,2}([.,][0-9]{3})+")
#: The line breaks that the quoted cells of one row may hold.
_MOST_BREAKS = 200


@dataclass(frozen=True)
class Layout:
    """How a file's rows are written."""

    path: Path
    #: The name of each column.
    header: list[str]
    #: The number of lines before the first row.
    skip: int
    #: A space stands for any run of blanks.
    delimiter: str = ","
    decimal: str = "."
    #: Whether the names are the file's own.
    has_header: bool = True
    #: The columns with no number in the first rows.
    text_columns: tuple[str, ...] = ()
    #: What an empty cell stands for. pandas and R write a missing value so.
    empty: str = ""


def parse(text: str, first_line: int, layout: Layout, columns: list[int]) -> Floats:
    """The chosen columns, in ascending order, of the rows in `text`."""
    try:
        return _parse_regular(text, layout, columns)
    except ValueError:
        return _parse_cells(text, first_line, layout, columns)


def _parse_regular(text: str, layout: Layout, columns: list[int]) -> Floats:
    if '"' in text or (layout.decimal == "," and ("." in text or layout.delimiter == ",")):
        raise ValueError("the compiled parser could misread this")
    data = (text.replace(",", ".") if layout.decimal == "," else text).encode()
    return _core.parse_numbers(data, ord(layout.delimiter), len(layout.header), columns).reshape(-1, len(columns))


def _parse_cells(text: str, first_line: int, layout: Layout, columns: list[int]) -> Floats:
    rows, width = [], len(layout.header)
    for number, line in records(enumerate(text.split("\n"), first_line), layout.delimiter):
        if is_open(line, layout.delimiter):
            raise fault(layout.path, "a quote is not closed. Close it, or remove the line breaks in its cell.", number)
        cells = split(line, layout.delimiter)
        if not any(cells):
            continue
        if len(cells) < width or any(cells[width:]):
            hint = " If commas also mark decimals, save it with semicolons." if len(cells) > 1.5 * width else ""
            problem = f"the row has {len(cells)} cells, but the header has {width}. Repair or replace the file.{hint}"
            raise fault(layout.path, problem, number)
        row = [as_number(cells[column] or layout.empty, layout.decimal) for column in columns]
        if None in row:
            column = columns[row.index(None)]
            raise fault(layout.path, _not_a_number(cells[column], layout.header[column], layout.decimal), number)
        rows.append(row)
    return np.array(rows, dtype=np.float64).reshape(len(rows), len(columns))


def _not_a_number(cell: str, column: str, decimal: str) -> str:
    if not cell:
        return f"column {column!r} is empty. Fill it in, with nan if the value is unknown."
    if as_number(cell.replace(",", "").replace(".", ""), ".") is not None:
        return (
            f"{cell[:40]!r} in column {column!r} is ambiguous where {decimal!r} marks decimals. "
            "Save the file with one decimal mark and no thousands separators."
        )
    return f"{cell[:40]!r} in column {column!r} is not a number. Repair the row, or remove the column."


def is_open(line: str, delimiters: str) -> bool:
    """Whether the line ends inside a quoted cell. Only a quote at a cell's start opens one."""
    return '"' in line and "" in re.findall(rf'(?:^|(?<=[{re.escape(delimiters)}])) *"(?:[^"]|"")*+("?)', line)


def records(lines: Iterable[tuple[int, str]], delimiters: str) -> Iterator[tuple[int, str]]:
    """Numbered lines, with those joined that a quoted cell runs over. A quote that is never closed joins none."""
    remaining, waiting = iter(lines), deque[tuple[int, str]]()
    while first := waiting.popleft() if waiting else next(remaining, None):
        number, line = first
        if is_open(line, delimiters) and not line.lstrip('" ').startswith("#"):
            waiting.extend(itertools.islice(remaining, _MOST_BREAKS - len(waiting)))
            longer = itertools.accumulate((text for _, text in waiting), "{}\n{}".format, initial=line)
            count, line = next((own for own in enumerate(longer) if not is_open(own[1], delimiters)), (0, line))
            for _ in range(count):
                waiting.popleft()
        yield number, line


def split(line: str, delimiter: str) -> list[str]:
    """A line's cells, without quotes or padding."""
    if '"' not in line:
        return line.split() if delimiter == " " else [cell.strip() for cell in line.split(delimiter)]
    try:
        cells = next(csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:  # a quote that is never closed
        return [line]
    return [cell.strip() for cell in cells]


def as_number(cell: str, decimal: str) -> float | None:
    """The cell's value, or None if it is not a number written with this decimal mark."""
    # Beside decimal commas, a point still marks decimals in a number such as 4.4e-05, which cannot have thousands.
    if "_" in cell or (decimal == "," and "." in cell and THOUSANDS.fullmatch(cell)):
        return None
    cell = cell.replace(decimal, ".").replace("−", "-")
    try:
        return float(cell)
    except ValueError:
        if infinity := _INFINITY.fullmatch(cell):
            return float(infinity[1] + "inf")
        return np.nan if _NAN.fullmatch(cell) else {"true": 1.0, "false": 0.0}.get(cell.lower())
