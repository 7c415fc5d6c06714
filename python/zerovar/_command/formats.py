"""A result as the text of a table, or of a CSV, JSON, Markdown or LaTeX file."""

import csv
import io
import json
import math

import numpy as np

from zerovar._input.labels import printable
from zerovar._result.estimate import COLUMNS, Estimate
from zerovar._result.summary import Summary


def render(result: Estimate | Summary, style: str) -> str:
    if style == "table":
        return result._table().as_text(whole=True) + "\n"
    if isinstance(result, Summary):
        if style in ("markdown", "latex"):
            return result.to_markdown() if style == "markdown" else result.to_latex()
        columns = result._columns()
    else:
        columns = {column.replace("mean", result._quantity): np.ravel(getattr(result, column)) for column in COLUMNS}
    rows = list(zip(result.names, np.column_stack(list(columns.values())).tolist(), strict=True))
    header = ["name", *columns]
    return _as_csv(header, rows) if style == "csv" else _as_json(header, rows, result)


def _as_csv(header: list[str], rows: list[tuple[str, list[float]]]) -> str:
    text = io.StringIO()
    # Quotes keep a name in one cell even where the spreadsheet splits at semicolons.
    writer = csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    writer.writerows([header, *([_as_spreadsheet_text(name), *numbers] for name, numbers in rows)])
    return text.getvalue()


def _as_spreadsheet_text(name: str) -> str:
    """An apostrophe goes before what a spreadsheet would run as a formula, or read as a number."""
    name = printable(name)
    start = name.lstrip()[:1]
    return name if (start.isalpha() or start == "_") and name.upper() not in ("TRUE", "FALSE") else f"'{name}"


def _as_json(header: list[str], rows: list[tuple[str, list[float]]], result: Estimate | Summary) -> str:
    estimates = [
        dict(zip(header, [name, *(number if math.isfinite(number) else None for number in numbers)], strict=True))
        for name, numbers in rows
    ]
    document = {"method": result.method, "warnings": result.diagnostics["warnings"], "estimates": estimates}
    return json.dumps(document, indent=2, allow_nan=False) + "\n"
