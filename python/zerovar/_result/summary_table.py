"""A summary as a table, for terminals and notebooks."""

import math
import textwrap
from dataclasses import dataclass
from typing import Any

import numpy as np

from zerovar._input.arrays import Floats
from zerovar._input.labels import printable, shortened_apart
from zerovar._result.digits import about, concise, diagnostic
from zerovar._result.gain import LEAST_GAIN, describe_cost
from zerovar._result.table import aligned, flag_notes, html_table, text_width

_WIDTH = 100
_LONGEST_NAME = 30
#: A longer table shows only the first and last rows of each long variable, and then of the whole.
_MOST_ROWS = 40
_FIRST, _LAST = 3, 1


@dataclass(frozen=True)
class SummaryTable:
    names: list[str]
    variables: dict[str, tuple[int, ...]]
    #: Each of these has a column for each heading.
    estimates: dict[str, Floats]
    errors: dict[str, Floats]
    reductions: dict[str, Floats]
    convergence: dict[str, Floats]
    diagnostics: dict[str, Any]

    @property
    def warnings(self) -> list[str]:
        return list(self.diagnostics.get("warnings", ()))

    def as_text(self, *, whole: bool = False) -> str:
        """Columns that do not fit the width move closer, or else continue in a further block."""
        rows = self._rows(whole)
        names, *columns = zip(*rows, strict=True)
        names = names if whole else tuple(shortened_apart(names, _LONGEST_NAME))
        blocks, used = [[names]], max(map(text_width, names))
        spare = _WIDTH - used - sum(max(map(len, column)) for column in columns)
        gap = 1 if spare // len(columns) == 1 else 2
        for column in columns:
            width = gap + max(map(len, column))
            if used + width > _WIDTH and len(blocks[-1]) > 1:
                blocks.append([names])
                used = max(map(text_width, names))
            blocks[-1].append(column)
            used += width
        tables = ["\n".join(aligned([list(row) for row in zip(*block, strict=True)], gap)) for block in blocks]
        notes = [textwrap.fill(note, _WIDTH, subsequent_indent="  ") for note in self._notes(whole)]
        return "\n".join(["\n\n".join(tables), *notes])

    def as_html(self) -> str:
        return html_table(self._rows(whole=False), self._notes(whole=False))

    def _rows(self, whole: bool) -> list[list[str]]:
        rows, last = [["name", *self.estimates, *self.convergence]], -1
        for index in range(len(self.names)) if whole else self.shown():
            if index > last + 1:
                rows.append(["..."] + [""] * (len(rows[0]) - 1))
            sd = self.estimates["sd"][index]
            figures = [concise(self.estimates[key][index], self.errors[key][index], sd) for key in self.estimates]
            checks = [diagnostic(key, column[index]) for key, column in self.convergence.items()]
            rows.append([printable(self.names[index]), *figures, *checks])
            last = index
        return rows

    def shown(self) -> list[int]:
        """The rows of a table that is not asked for whole."""
        if len(self.names) <= _MOST_ROWS:
            return list(range(len(self.names)))
        shown: list[int] = []
        start = 0
        for shape in self.variables.values():
            own = range(start, start + math.prod(shape))
            shown += own if len(own) <= 2 * (_FIRST + _LAST) else [*own[:_FIRST], *own[-_LAST:]]
            start = own.stop
        return shown if len(shown) <= _MOST_ROWS else shown[: _MOST_ROWS // 2] + shown[-_MOST_ROWS // 2 :]

    def _notes(self, whole: bool) -> list[str]:
        notes = self._gain()
        is_short = not whole and len(self.names) > _MOST_ROWS
        notes.append(
            "1.23(4) is 1.23 with an mcse of 0.04" + f"; to_pandas() has all {len(self.names):,} rows" * is_short
        )
        return notes + flag_notes(self.names, self.diagnostics)

    def _gain(self) -> list[str]:
        reductions = np.array(list(self.reductions.values()))
        reductions[:, np.isin(self.names, self.diagnostics.get("constant", []))] = np.nan
        if np.isnan(reductions).all():
            return []
        if np.nanmax(reductions) < LEAST_GAIN:
            return ["gain: none, the plain figures are as accurate", *describe_cost(1.0, self.diagnostics)]
        column, row = np.unravel_index(np.nanargmin(reductions), reductions.shape)
        median, least = float(np.nanmedian(reductions)), float(reductions[column, row])
        worst = f"{list(self.reductions)[column]} of {printable(self.names[row])}"
        gain = f"gain: as from {about(median)} times the draws (median); least {about(least)} times, for {worst}"
        return [gain, *describe_cost(least, self.diagnostics, " for the least gain")]
