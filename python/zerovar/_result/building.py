"""From what the core reports to an `Estimate` with the user's names, and warnings at the user's line."""

import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from zerovar._input.arrays import Floats
from zerovar._input.fresh import fresh_of
from zerovar._input.integrands import Integrands
from zerovar._input.labels import listing
from zerovar._input.rounding import respect_rounding, rounding_fault
from zerovar._result.batch_sums import batch_sums_of, rescaled
from zerovar._result.estimate import COLUMNS, Estimate, shaped
from zerovar._runtime.errors import ReliabilityWarning, ScoreWarning, warn

#: The quantities that are in the units of the values, so that their rounding bounds the error.
_IN_OWN_UNITS = ("mean", "sd", "quantile", "eti", "hdi")


def build_estimate(
    report: dict[str, Any], integrands: Integrands, quantity: str = "mean", like: Estimate | None = None
) -> Estimate:
    """One figure for each integrand. If it is `like` an earlier result, it shares that one's diagnostics."""
    diagnostics = like.diagnostics if like else named_diagnostics(report, integrands)
    columns = _columns(report, integrands, quantity, diagnostics)
    return _labelled(report, integrands, quantity, diagnostics, **shaped(columns, integrands.shape))


def build_stacked(
    report: dict[str, Any],
    integrands: Integrands,
    quantity: str,
    axis: tuple[str, Sequence[Any]],
    prefixes: list[str],
    like: Estimate | None = None,
) -> Estimate:
    """A figure for each integrand at each label of a leading `axis`. Its names start with the `prefixes`."""
    diagnostics = like.diagnostics if like else named_diagnostics(report, integrands)
    columns = shaped(_columns(report, integrands, quantity, diagnostics), (len(prefixes), *integrands.shape))
    names = [f"{prefix}({name})" for prefix in prefixes for name in integrands.names]
    return _labelled(report, integrands, quantity, diagnostics, **columns, names=names, _leading=axis)


def build_matrix(report: dict[str, Any], integrands: Integrands, quantity: str) -> Estimate:
    """A figure for each pair of integrands."""
    diagnostics, labels = named_diagnostics(report, integrands), integrands.names
    columns = shaped(_columns(report, integrands, quantity, diagnostics), (len(labels), len(labels)))
    for column in columns.values():
        column[list(integrands.spoiled)] = np.nan
    return _labelled(
        report,
        integrands,
        quantity,
        diagnostics,
        **columns,
        names=[f"{quantity}[{row},{column}]" for row in labels for column in labels],
        _variables={quantity: (len(labels), len(labels))},
        _axes={quantity: [("row", labels), ("column", labels)]},
    )


def _labelled(
    report: dict[str, Any], integrands: Integrands, quantity: str, diagnostics: dict[str, Any], **fields: Any
) -> Estimate:
    usual: dict[str, Any] = {"names": integrands.names, "_variables": integrands.variables, "_axes": integrands.axes}
    sums = batch_sums_of(report)
    return Estimate(
        **usual | fields,
        method=report["method"],
        diagnostics=diagnostics,
        _quantity=quantity,
        _batch_sums=rescaled(sums, report["mcse"], fields["mcse"]) if sums.size else None,
        _draw_count=sum(map(len, integrands.table)),
    )


def _columns(
    report: dict[str, Any], integrands: Integrands, quantity: str, diagnostics: dict[str, Any]
) -> dict[str, Floats]:
    """The report's arrays with a column for each integrand, and with no more claimed than the input holds."""
    names, source = integrands.names, integrands.source
    columns = {column: np.array(report[column], dtype=np.float64).reshape(-1, len(names)) for column in COLUMNS}
    for column in integrands.spoiled:
        is_lost = np.ones(len(columns["mean"]), dtype=bool)
        if quantity == "quantile" and (ends := integrands.finite_ranges.get(names[column])):
            # A quantile exists if its interval stays clear of the infinite draws.
            found, reach = columns["mean"][:, column], 2 * columns["plain_mcse"][:, column]
            is_lost = (found - reach <= ends[0]) | (found + reach >= ends[1])
        for array in columns.values():
            array[is_lost, column] = np.nan
    if source and source.digits and quantity in _IN_OWN_UNITS:
        limited = set(diagnostics.get("limited_by_rounding", ()))
        for row in range(len(columns["mean"])):
            own = {column: array[row] for column, array in columns.items()}
            limited |= {names[column] for column in respect_rounding(own, integrands.table, source.digits)}
        limited -= set(diagnostics["constant"])
        diagnostics["limited_by_rounding"] = [name for name in names if name in limited]
    return columns


def named_diagnostics(report: dict[str, Any], integrands: Integrands) -> dict[str, Any]:
    """Names what the core numbered, and issues its warnings."""
    names, source, spoiled = integrands.names, integrands.source, set(integrands.spoiled)
    diagnostics = dict(report["diagnostics"])
    diagnostics["constant"] = [names[column] for column in sorted(set(report["constant"]) - spoiled)]
    if "tied_quantiles" in diagnostics:
        diagnostics["tied_quantiles"] = [names[column] for column in diagnostics["tied_quantiles"]]
    known = integrands.coordinate_names
    for key in diagnostics.keys() & {"shared_coordinates", "block_coordinates", "block_scales"}:
        diagnostics[key] = [known[k] if known else f"x[{k}]" for k in diagnostics[key]]
    if fresh := fresh_of(source):
        diagnostics |= fresh.diagnostics
    if integrands.scale_seen:
        diagnostics["function_saw"] = integrands.scale_seen
    # These were issued when the input was read.
    diagnostics["warnings"] = [*(source.warnings if source else ()), *integrands.warnings]

    def say(message: str, affected: list[int], *, about_scores: bool) -> None:
        message = integrands.where + message + f" Affected: {listing(names[k] for k in affected)}." * bool(affected)
        diagnostics["warnings"].append(message)
        warn(message, ScoreWarning if about_scores else ReliabilityWarning)

    for doubt in report["warnings"]:
        if (subject := doubt["subject"]) is not None:
            doubt["message"] = doubt["message"].replace(f"column {subject} of the values", listing([names[subject]]))
        # What the core says of what stands in for spoiled columns is not about the user's values.
        unsaid = spoiled if doubt["about_scores"] else spoiled | set(integrands.hidden)
        if affected := [column for column in doubt["integrands"] if column not in unsaid]:
            say(doubt["message"], affected, about_scores=doubt["about_scores"])
        elif not doubt["integrands"]:
            rounding = source and doubt["about_scores"] and rounding_fault(source, doubt["message"])
            say(rounding or doubt["message"], [], about_scores=doubt["about_scores"])
    if spoiled:
        but = ", but for quantiles that infinite draws do not reach" * bool(integrands.finite_ranges)
        say(
            f"Values that are NaN or infinite in some draws have no estimate{but}.", sorted(spoiled), about_scores=False
        )
    if source and source.sampling_time:
        diagnostics["sampling_time"] = float(source.sampling_time)
        diagnostics["control_variate_time"] = source.score_time + time.perf_counter() - integrands.started
    return diagnostics
