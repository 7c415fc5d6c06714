"""An `Estimate` as a table, for terminals and notebooks."""

import html
import math
import unicodedata
from dataclasses import dataclass
from typing import Any

import numpy as np

from zerovar._input.arrays import Floats
from zerovar._input.labels import listing, printable
from zerovar._result.digits import about, concise, or_dash, with_error
from zerovar._result.gain import describe_gain

#: A longer table shows only its first and last rows, unless all are asked for.
_MOST_ROWS = 200

#: The names of the results that are no averages, and so have no gain to show.
LOG_MARGINAL_LIKELIHOOD, LOG_BAYES_FACTOR = "log_marginal_likelihood", "log_bayes_factor"
#: A factor with a larger logarithm is beyond the range of floats.
_LARGEST_LOG = 700
#: Below this mcse of its logarithm, a factor's own error is nearly symmetric.
_NEARLY_LINEAR = 0.1
#: Readers know this limit, from Vehtari and others (2024).
_HIGH_PARETO_K = 0.7

_FLAGS = {
    "constant": "constant in every draw (an mcse of 0 does not rule out rare events)",
    "limited_by_rounding": "mcse raised to the rounding of the input (save more digits to gain more)",
    "tied_quantiles": "plain quantiles, since the values are discrete or tied",
    "clipped": "estimate moved to the nearer end of [0, 1]",
}


@dataclass(frozen=True)
class EstimateTable:
    names: list[str]
    #: The integrands that those are about.
    elements: list[str]
    columns: dict[str, Floats]
    method: str
    diagnostics: dict[str, Any]
    quantity: str
    draw_count: int | None

    def as_text(self, *, whole: bool = False) -> str:
        return "\n".join(aligned(self._rows(whole)) + self._notes(whole))

    def as_html(self) -> str:
        return html_table(self._rows(whole=False), self._notes(whole=False))

    @property
    def _is_average(self) -> bool:
        return self.quantity not in (LOG_MARGINAL_LIKELIHOOD, LOG_BAYES_FACTOR)

    def _rows(self, whole: bool) -> list[list[str]]:
        if not self._is_average:
            figure = with_error(self.columns["mean"][0], self.columns["mcse"][0])
            return [["name", "estimate", "mcse"], [self.names[0], *figure]]
        header = ["name", self.quantity, "mcse", f"plain {self.quantity}", "plain mcse", "reduction"]
        shown = ("mean", "mcse", "plain_mean", "plain_mcse", "variance_reduction")
        numbers = np.column_stack([self.columns[column] for column in shown])

        def row(index: int) -> list[str]:
            mean, mcse, plain, plain_mcse, reduction = numbers[index]
            cells = [*with_error(mean, mcse), *with_error(plain, plain_mcse), about(reduction)]
            return [printable(self.names[index]), *cells]

        if whole or len(numbers) <= _MOST_ROWS:
            return [header, *map(row, range(len(numbers)))]
        return [header, *map(row, range(20)), ["..."] + [""] * len(shown), *map(row, range(-20, 0))]

    def _notes(self, whole: bool) -> list[str]:
        reductions = dict(zip(self.names, self.columns["variance_reduction"].tolist(), strict=True))
        notes = [f"method: {self.method}"]
        if self._is_average:
            notes += describe_gain(reductions, self.diagnostics, self.draw_count)
        elif self.quantity == LOG_BAYES_FACTOR:
            notes.insert(0, _describe_factor(self.columns["mean"][0], self.columns["mcse"][0]))
        if not whole and len(self.names) > _MOST_ROWS:
            notes.insert(0, f"{len(self.names):,} rows: to_pandas() has them all")
        return notes + flag_notes(self.elements, self.diagnostics)


def _describe_factor(logarithm: float, mcse: float) -> str:
    """In favour of the model that it favours."""
    size, favoured = abs(logarithm), "first model over the second" if logarithm >= 0 else "second model over the first"
    if size + 2 * mcse > _LARGEST_LOG:
        factor = f"10^{concise(size / math.log(10), mcse / math.log(10))}"
    elif mcse < _NEARLY_LINEAR:
        factor = concise(math.exp(size), mcse * math.exp(size))
    else:
        factor = f"{math.exp(size - 1.96 * mcse):.2g} to {math.exp(size + 1.96 * mcse):.2g}"
    return f"Bayes factor: {factor}, for the {favoured}"


def aligned(rows: list[list[str]], gap: int = 2) -> list[str]:
    """Lines with the first column on the left, and the others on the right."""
    widths = [max(map(text_width, column)) for column in zip(*rows, strict=True)]
    return [
        (" " * gap).join([name + " " * (widths[0] - text_width(name)), *map(str.rjust, cells, widths[1:])]).rstrip()
        for name, *cells in rows
    ]


def html_table(rows: list[list[str]], notes: list[str]) -> str:
    """The first row is the header."""

    def text(words: str) -> str:
        # Notebooks typeset whatever stands between dollar signs in one text node.
        return html.escape(words).replace("$", "<span>$</span>")

    def line(cells: list[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{text(cell)}</{tag}>" for cell in cells) + "</tr>"

    body = "".join(line(row, "td") for row in rows[1:])
    paragraphs = "".join(f"<p>{text(note)}</p>" for note in notes)
    return f"<table><thead>{line(rows[0], 'th')}</thead><tbody>{body}</tbody></table>{paragraphs}"


def _describe_fresh_draws(diagnostics: dict[str, Any]) -> str:
    """They passed their checks, so a high k is that of weights that are all but equal."""
    k = float(diagnostics["pareto_k"])
    return (
        f"refined: {diagnostics['fresh_draws']:,} fresh draws, whose weights have an ESS of "
        f"{diagnostics['weights_ess']:,.0f} and Pareto k = {or_dash(k, '.2f')}"
    ) + ", which is harmless since none of them is large" * (k > _HIGH_PARETO_K)


def flag_notes(names: list[str], diagnostics: dict[str, Any]) -> list[str]:
    """What the diagnostics say of these names and of the run, and the warnings."""
    notes, shown = [], set(names)
    for key, meaning in _FLAGS.items():
        if flagged := [name for name in diagnostics.get(key, ()) if name in shown]:
            notes.append(f"{meaning}: {listing(flagged, most=10)}")
    if "fresh_draws" in diagnostics:
        notes.append(_describe_fresh_draws(diagnostics))
    if diagnostics.get("limited_by_memory"):
        notes.append("the memory budget limited the fits: a larger `memory` may gain more")
    if "function_saw" in diagnostics:
        notes.append(f"the function saw {diagnostics['function_saw']}")
    return notes + [f"warning: {printable(message)}" for message in diagnostics.get("warnings", ())]


def text_width(text: str) -> int:
    """The terminal cells that `text` fills."""
    return sum(1 + (unicodedata.east_asian_width(char) in "WF") for char in text if not unicodedata.combining(char))
