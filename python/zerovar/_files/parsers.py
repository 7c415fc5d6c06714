"""A block of rows as numbers: by a compiled parser if it is regular, and cell by cell if not."""

import csv
import functools
import io
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from zerovar._arrays import Floats
from zerovar._files.paths import fault

#: From the text, the delimiter and the columns to keep, which include the last. Raises ValueError for anything odd.
Parser: TypeAlias = Callable[[bytes, str, list[int]], Floats]

# R's NA, and the spellings of Microsoft's C libraries.
_NAN = re.compile(r"[+-]?(na|[qs]?nan[qs]?(\(\w*\))?|1\.#(ind|[qs]nan)0*)", re.IGNORECASE)
_INFINITY = re.compile(r"([+-]?)(1\.#inf0*|∞)", re.IGNORECASE)
THOUSANDS = re.compile(r"[+−-]?[1-9][0-9]{0,2}([.,][0-9]{3})+")
#: Below this many characters, importing pandas takes longer than it saves.
_LEAST_FOR_PANDAS = 2**22
_WIDE = 250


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


def parse(text: str, first_line: int, layout: Layout, columns: list[int], parser: Parser) -> Floats:
    """The chosen columns, in ascending order, of the rows in `text`."""
    try:
        return _parse_regular(text, layout, columns, parser)
    except ValueError:
        return _parse_cells(text, first_line, layout, columns)


def choose_parser(characters: int) -> Parser:
    """pandas' parser is several times faster than NumPy's, and runs on several threads."""
    return by_pandas if characters >= _LEAST_FOR_PANDAS and _pandas_is_exact() else by_numpy


def by_numpy(data: bytes, delimiter: str, columns: list[int]) -> Floats:
    return np.loadtxt(io.BytesIO(data), delimiter=delimiter, usecols=columns, comments=None, ndmin=2)


def by_pandas(data: bytes, delimiter: str, columns: list[int]) -> Floats:
    width = columns[-1] + 1
    if width < _WIDE:
        return _read_csv(data, sep=delimiter, usecols=columns)
    # pandas pays for each column of each block, so a wide block is read as one long column.
    rows, end = data.splitlines(), delimiter.encode()
    if any(row.count(end) != width - 1 for row in rows):
        raise ValueError("a row has the wrong length")
    cells = _read_csv(end.join(rows), sep="\1", lineterminator=delimiter).reshape(len(rows), width)
    return cells if len(columns) == width else cells[:, columns]


def _read_csv(data: bytes, **options: Any) -> Floats:
    import pandas

    frame = pandas.read_csv(
        io.BytesIO(data),
        header=None,
        dtype=np.float64,
        quoting=csv.QUOTE_NONE,
        keep_default_na=False,
        na_values=["nan", "-nan", "NaN"],
        low_memory=False,
        **options,
    )
    return np.asarray(frame)


@functools.cache
def _pandas_is_exact() -> bool:
    """Older releases of pandas round long numbers wrongly, and a result must not depend on what is installed."""
    hard = ["0.000000000000000000012345", "0.30000000000000004", "1.2345678901234567e-300", "4.94066e-324"]
    try:
        return list(by_pandas("\n".join(hard).encode(), ",", [0])[:, 0]) == [float(number) for number in hard]
    except (ImportError, ValueError):
        return False


def _parse_regular(text: str, layout: Layout, columns: list[int], parser: Parser) -> Floats:
    if "\0" in text or (layout.decimal == "," and ("." in text or layout.delimiter == ",")):
        raise ValueError("a compiled parser could misread this")
    data = (text.replace(",", ".") if layout.decimal == "," else text).encode()
    # With the last column read, no row can be short. With the count of delimiters right, none can then be long.
    last = len(layout.header) - 1
    table = parser(data, layout.delimiter, columns if columns[-1] == last else [*columns, last])
    if np.count_nonzero(np.frombuffer(data, np.uint8) == ord(layout.delimiter)) != len(table) * last:
        raise ValueError("a row is too long")
    return table[:, : len(columns)]


def _parse_cells(text: str, first_line: int, layout: Layout, columns: list[int]) -> Floats:
    rows, width = [], len(layout.header)
    for number, line in enumerate(text.split("\n"), first_line):
        cells = split(line, layout.delimiter)
        if not any(cells):
            continue
        if len(cells) < width or any(cells[width:]):
            hint = " If commas also mark decimals, save it with semicolons." if len(cells) > 1.5 * width else ""
            problem = f"the row has {len(cells)} cells, but the header has {width}. Repair or replace the file.{hint}"
            raise fault(layout.path, problem, number)
        row = [as_number(cells[column], layout.decimal) for column in columns]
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
