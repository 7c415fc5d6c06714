"""A summary as the rows of a table to publish, and as words for a methods section."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from zerovar._core import __version__
from zerovar._input.labels import listing, printable
from zerovar._result.digits import about, diagnostic, or_dash, supported, to_decimals
from zerovar._result.summary_table import SummaryTable
from zerovar._runtime.errors import InputError
from zerovar._runtime.options import integer

_MOST_DECIMALS = 15


def published(table: SummaryTable, digits: Any, columns: Any) -> tuple[list[list[str]], list[str]]:
    """The header and all rows, and the notes that belong under them."""
    decimals = None if digits is None else integer(digits, "digits", 0, _MOST_DECIMALS)
    headings, unsure = _headings(table, columns), []

    def cell(column: str, row: int) -> str:
        if column in table.convergence:
            return diagnostic(column, table.convergence[column][row])
        if column not in table.estimates:
            return or_dash(table.errors[column.removeprefix("mcse_")][row], ".2g")
        figure = table.estimates[column][row], table.errors[column][row]
        sd = table.estimates["sd"][row]
        text, is_sure = supported(*figure, sd) if decimals is None else to_decimals(*figure, decimals)
        if not is_sure:
            unsure.append(f"{column} of {table.names[row]}")
        return text

    rows = [[name, *(cell(column, row) for column in headings)] for row, name in enumerate(table.names)]
    notes = [f"Monte Carlo error may change the last digit by more than one: {listing(unsure)}."] * bool(unsure)
    return [["name", *headings.values()], *rows], notes + [f"Warning: {own}" for own in table.warnings]


def _headings(table: SummaryTable, columns: Any) -> dict[str, str]:
    if columns is None:
        columns = [*table.estimates, *table.convergence]
    known = [*table.estimates, *(f"mcse_{column}" for column in table.errors), *table.convergence]
    wanted = [columns] if isinstance(columns, str) or not hasattr(columns, "__iter__") else list(columns)
    if not wanted or not all(isinstance(column, str) and column in known for column in wanted):
        raise InputError(f"`columns` is {columns!r}. Choose one or more of {listing(known, most=30)}.")
    return {column: str(columns[column]) if isinstance(columns, Mapping) else column for column in wanted}


def methods_sentence(table: SummaryTable, method: str, draw_count: int | None) -> str:
    draws = f"{draw_count:,} draws" if draw_count else "the draws"
    if "fresh_draws" in table.diagnostics:
        k = or_dash(table.diagnostics["pareto_k"], ".2f")
        draws = f"{draws} by importance sampling from a transport map fitted to the chains (Pareto k = {k})"
    how = "without control variates" if method.startswith("plain") else "with Stein control variates"
    words = f"Posterior summaries were estimated from {draws} {how}, using zerovar {__version__}"
    sd = table.estimates["sd"]
    if (varies := sd > 0).any():
        share = np.nanmax(np.array(list(table.errors.values()))[:, varies] / sd[varies])
        words += f"; the largest Monte Carlo standard error was {about(100 * share)}% of the posterior sd"
    ess, r_hat = (table.convergence[key][varies] for key in ("ess_bulk", "r_hat"))
    if (is_known := np.isfinite(ess + r_hat)).any():
        words += (
            f", and the chains had R-hat at most {np.ceil(1000 * r_hat[is_known].max()) / 1000:.3f} and bulk effective "
            f"sample sizes of at least {int(ess[is_known].min()):,}"
        )
    return " ".join([words + ".", *(f"Warning: {printable(own)}" for own in table.warnings)])
