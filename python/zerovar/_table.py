"""An `Estimate` as a table, for terminals and notebooks."""

import html
import math
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from zerovar._result import Estimate

_HEADER = ["name", "mean", "mcse", "plain mean", "plain mcse", "reduction"]


def printable(text: str) -> str:
    """`text` with control characters spelled out, so that a name cannot drive the terminal."""
    return "".join(char if char.isprintable() else char.encode("unicode_escape").decode() for char in text)


def as_text(result: "Estimate") -> str:
    rows = [_HEADER, *_rows(result)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows]
    return "\n".join(lines + _notes(result))


def as_html(result: "Estimate") -> str:
    def line(cells: list[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    body = "".join(line(row, "td") for row in _rows(result))
    notes = "".join(f"<p>{html.escape(note)}</p>" for note in _notes(result))
    return f"<table><thead>{line(_HEADER, 'th')}</thead><tbody>{body}</tbody></table>{notes}"


def _rows(result: "Estimate") -> list[list[str]]:
    columns = (result.mean, result.mcse, result.plain_mean, result.plain_mcse, result.variance_reduction)
    return [
        [printable(name), *_with_error(mean, mcse), *_with_error(plain, plain_mcse), _or_dash(reduction, ".3g")]
        for name, mean, mcse, plain, plain_mcse, reduction in zip(result.names, *map(np.ravel, columns), strict=True)
    ]


def _with_error(mean: float, mcse: float) -> tuple[str, str]:
    """The mean down to the second digit of its error, and that error."""
    if not mcse > 0:
        return f"{mean:.6g}", _or_dash(mcse, "g")
    digits = math.floor(math.log10(max(abs(mean), mcse))) - math.floor(math.log10(mcse)) + 2
    return f"{mean:#.{min(digits, 15)}g}".rstrip("."), f"{mcse:.2g}"


def _or_dash(number: float, style: str) -> str:
    return "-" if math.isnan(number) else format(number, style)


def _notes(result: "Estimate") -> list[str]:
    notes = [f"method: {result.method}"]
    if constant := [printable(name) for name in result.diagnostics.get("constant", ()) if name in result.names]:
        notes.append(f"constant in every draw (an mcse of 0 does not rule out rare events): {', '.join(constant)}")
    return notes + [f"warning: {message}" for message in result.diagnostics.get("warnings", ())]
