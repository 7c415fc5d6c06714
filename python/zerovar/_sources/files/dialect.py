"""How a plain CSV file is written: its delimiter, its decimal mark, and where its header is."""

import itertools
import re
from contextlib import closing
from pathlib import Path

from zerovar._sources.files.parsers import THOUSANDS, Layout, as_number, is_open, records, split
from zerovar._sources.files.paths import fault
from zerovar._sources.files.rows import is_row
from zerovar._sources.files.text import read_lines

#: The comma comes late, since beside another delimiter it marks decimals.
_DELIMITERS = (";", "\t", "|", ",", " ")
_SAMPLE_LINES = 100
_SAMPLE_CHARACTERS = 2**18


def sniff(path: Path, decimal: str | None) -> Layout:
    """The file's layout. Without a header, the columns are named x[0], x[1] and so on."""
    sample = _sample(path)
    if not sample:
        raise fault(path, "the file has no rows. Check that the draws were saved.")
    delimiter = _delimiter([line for _, line in sample])
    rows = [(number, _trimmed(split(line, delimiter))) for number, line in sample]
    start = next((index for index, (_, cells) in enumerate(rows) if _is_data(cells)), None)
    if start is None:
        raise fault(path, "no row of numbers was found. Save a header and then one draw to a line, as CSV.")
    above, data = rows[:start], rows[start:]
    if len(data) > 1 and _counts_columns(data[0][1]):
        header = [cell and f"x[{cell}]" for cell in data[0][1]]
        return Layout(path, header, data[0][0], delimiter, decimal or _decimal(path, data), has_header=False)
    skip, width = data[0][0] - 1, len(data[0][1])
    decimal = decimal or _decimal(path, data)
    header_line, header = above[-1] if above else (skip, [])
    if above and is_open(sample[start - 1][1], delimiter):
        raise fault(path, "a quote in the header is not closed. Close it, or remove it.", header_line)
    if header and len(header) == width - 1 and all(row[0] == str(i) for i, (_, row) in enumerate(data, 1)):
        header = ["", *header]  # R's write.table gives its row numbers no heading
    if not header or len(header) == 1 < width:  # at most a title
        header = _commented_header(path, skip, delimiter, width)
    if not header:
        _check_no_header(path, data, delimiter)
        return Layout(path, [f"x[{i}]" for i in range(width)], skip, delimiter, decimal, has_header=False)
    _check_header(path, header, header_line)
    numeric = {column for _, row in data for column, cell in enumerate(row) if cell and _is_data([cell])}
    text_columns = tuple(name for column, name in enumerate(header) if column not in numeric)
    return Layout(path, header, skip, delimiter, decimal, text_columns=text_columns)


def _counts_columns(cells: list[str]) -> bool:
    """Whether the row is 0, 1, 2 and so on, which is pandas' header for an unlabelled frame."""
    counted = cells if cells[0] else cells[1:]
    return counted == [str(column) for column in range(len(counted))]


def _commented_header(path: Path, line: int, delimiter: str, width: int) -> list[str]:
    """The names in a comment just above the rows, which is where numpy.savetxt puts them."""
    with closing(read_lines(path)) as lines:
        comment = next(itertools.islice(lines, line - 1, None)) if line else ""
    names = split(comment[1:], delimiter) if comment.startswith("#") else []
    return names if len(names) == width and not _is_data(names) else []


def _sample(path: Path) -> list[tuple[int, str]]:
    sample, characters = [], 0
    with closing(read_lines(path)) as lines:
        rows = (row for row in records(enumerate(lines, 1), "".join(_DELIMITERS)) if is_row(row[1].lstrip(" ")))
        for row in itertools.islice(rows, _SAMPLE_LINES):
            sample.append(row)
            characters += len(row[1])
            if characters > _SAMPLE_CHARACTERS and len(sample) > 8:
                break
    # Excel's line that names the delimiter.
    return [row for row in sample if not re.fullmatch(r'"?sep=."?', row[1], re.IGNORECASE)]


def _delimiter(lines: list[str]) -> str:
    """The first that splits most of the later lines into numbers. A single column gets one that it does not hold."""
    later = lines[len(lines) // 2 :]
    for delimiter in _DELIMITERS:
        rows = [split(line, delimiter) for line in later]
        if 2 * sum(len(cells) > 1 and _is_data(cells) for cells in rows) >= len(rows):
            # Under one name, 0,25 is one number.
            is_one_column = not _is_data([lines[0]]) and delimiter not in lines[0] and _is_data([lines[1]])
            return ";" if delimiter == "," and is_one_column and all(_is_data([line]) for line in later) else delimiter
    return ";"


def _is_data(cells: list[str]) -> bool:
    """Whether at least half of the filled cells look like numbers, however they are punctuated."""
    filled = [re.sub(r"[.,'’\s]", "", cell, count=0 if _has_one_number(cell) else 1) for cell in cells if cell]
    return bool(filled) and 2 * sum(as_number(cell, ".") is not None for cell in filled) >= len(filled)


def _has_one_number(cell: str) -> bool:
    return bool(re.fullmatch(r"[+−-]?[0-9]{1,3}([.,'’\s][0-9]{3})+([.,][0-9]+)?", cell))


def _trimmed(cells: list[str]) -> list[str]:
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _decimal(path: Path, rows: list[tuple[int, list[str]]]) -> str:
    commas = [(number, cell) for number, cells in rows for cell in cells if "," in cell and _is_data([cell])]
    # 1,234 may be a thousand, so the mark is taken from a number that cannot be.
    if any(cell.rfind(",") > cell.rfind(".") and not THOUSANDS.fullmatch(cell) for _, cell in commas):
        return ","
    if commas and not any("." in cell for _, cells in rows for cell in cells):
        number, cell = commas[0]
        raise fault(path, f"{cell!r} is ambiguous: decimals, or thousands? If decimals, pass --decimal ','.", number)
    return "."


def _check_no_header(path: Path, rows: list[tuple[int, list[str]]], delimiter: str) -> None:
    cells = [cell for _, row in rows for cell in row]
    if delimiter == "," and len(rows[0][1]) > 1 and all(re.fullmatch("[+-]?[0-9]+", cell) for cell in cells):
        problem = (
            "the commas are ambiguous: they may part columns or mark decimals. Add a header that names each column."
        )
        raise fault(path, problem, rows[0][0])


def _check_header(path: Path, header: list[str], line: int) -> None:
    if re.search("[\udc80-\udcff]", "".join(header)):
        raise fault(path, "the names are not UTF-8, and their code page is ambiguous. Save the file as UTF-8.", line)
    seen = set()
    for position, name in enumerate(header):
        if not name and position:
            raise fault(path, f"column {position + 1} has no name. Name it, or remove it.", line)
        if name in seen:
            raise fault(path, f"two columns are named {name!r}. Rename one.", line)
        seen.add(name)
