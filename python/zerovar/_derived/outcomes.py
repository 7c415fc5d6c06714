"""The predictive figures of some points of one outcome, from the means of its likelihood's moments and levels."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from zerovar import _core
from zerovar._derived.components import estimate_many
from zerovar._derived.derived import in_the_core
from zerovar._derived.mixtures import Mixture, Quantile
from zerovar._input.arrays import Floats
from zerovar._input.data import Data
from zerovar._input.inputs import Inputs
from zerovar._markov.linear import Series
from zerovar._result.batch_sums import batch_sums_of, combined
from zerovar._result.estimate import COLUMNS
from zerovar._result.reports import doubt, report_of
from zerovar._runtime.errors import InputError
from zerovar._runtime.running import Limits, running
from zerovar._stein.estimate import AutoOptions

#: The draws that show the size of the outcomes, for the input's rounding.
_TYPICAL_ROWS = 64
#: A regression on the moments only guesses, so it need not tell nearly equal ones apart.
_RIDGE = 1e-6
#: A series that varies by less than this share of its mean is a constant with rounding errors.
_LEAST_SPREAD = 1e-12
#: A point has a series for each quantile. Kernels for all of them would take three times as long as the table.
_AMPLE_GAIN = 1e4
_NO_MOMENTS = (
    "The likelihood has no finite mean or variance in some draws, so those have no estimate. Use the quantiles."
)


@dataclass(frozen=True)
class Core:
    """Reports on tables of integrands, for these draws and with the options of `estimate`."""

    inputs: Inputs
    options: dict[str, Any]

    def moments(self, table: Floats) -> dict[str, Any]:
        return self._ask(_core.summary, table)

    def means(self, table: Floats) -> dict[str, Any]:
        def in_one_call(data: Data, _: object, options: AutoOptions, limits: Limits) -> dict[str, Any]:
            return _core.estimate(data, replace(options, ample_gain=_AMPLE_GAIN), limits)

        return estimate_many(table, self.inputs.weights(), lambda own: self._ask(in_one_call, own), self._plain_errors)

    def _ask(self, function: Callable[..., dict[str, Any]], table: Floats) -> dict[str, Any]:
        inputs = replace(self.inputs, integrands=replace(self.inputs.integrands, table=[table]))
        return in_the_core(function, inputs, [], **self.options)

    def _plain_errors(self, table: Floats) -> Floats:
        series = Series([table], self.inputs.rows.lengths, self.inputs.log_weights)
        with running(self.options["threads"], self.options["memory"], progress=False) as limits:
            return np.array(_core.mcse(series, "geyer", limits)[0])


@dataclass(frozen=True)
class Prediction:
    #: By column of an `Estimate`: a row for the mean, the sd and each quantile.
    columns: dict[str, Floats]
    #: Rows for `ess_bulk`, `ess_tail` and `r_hat`.
    convergence: Floats
    typical: Floats
    #: The core's, with all warnings about these points.
    report: dict[str, Any]
    is_limited: bool


def predict(mixture: Mixture, levels: list[float], core: Core) -> Prediction:
    count, rows = len(mixture.points), len(mixture.weights)
    means, variances = _moments(mixture)
    has_mean = np.isfinite(means).all(axis=0)
    has_sd = has_mean & np.isfinite(variances).all(axis=0)
    varies = has_mean & (means != means[0]).any(axis=0)
    variances = np.where(has_sd, variances, 0)
    # Most regressions have one variance for all points.
    variances = variances[:, :1] if (variances == variances[:, :1]).all() else variances
    centres = np.where(varies, means, 0 if varies.all() else mixture.stand_in())
    of_centres = core.moments(centres)
    # Poisson counts have their mean as their variance.
    of_variances = of_centres["mean"] if np.array_equal(variances, centres) else core.means(variances)
    first, between, within = map(_figures, (of_centres["mean"], of_centres["sd"], of_variances))

    shift = first[0] - first[2]
    known = [(centres, first[0]), ((centres - first[2]) ** 2, between[0] ** 2 + shift**2), (variances, within[0])]
    correction = _regression(known, mixture.weights)
    series = np.empty((rows, len(levels) * count), order="F")
    blocks = [slice(k * count, (k + 1) * count) for k in range(len(levels))]
    quantiles = [
        Quantile(mixture, level, series[:, own], correction) for level, own in zip(levels, blocks, strict=True)
    ]
    of_series = core.means(series) if levels else of_variances
    found = [quantile.figures(*_figures(of_series)[:, own]) for quantile, own in zip(quantiles, blocks, strict=True)]
    _uncross(levels, [figures for figures, _ in found])

    mean = np.where(varies, first, np.outer([1, 0, 1, 0], means[0]))
    sd = _total_sd(
        within, np.where(varies, between, 0), [batch_sums_of(own) for own in (of_variances, of_centres["sd"])]
    )
    figures = [np.where(has_mean, mean, np.nan), np.where(has_sd, sd, np.nan), *(own for own, _ in found)]
    columns = report_of(np.stack(figures, axis=1), _plain_ess(of_centres["mean"]))
    for row, ((_, gain), own) in enumerate(zip(found, blocks, strict=True), start=2):
        columns["variance_reduction"][row], columns["ess"][row] = gain, gain * _plain_ess(of_series)[own]

    reports = of_centres["mean"], of_variances, of_series
    # A warning that names one column makes sense only of the means. They get it too, since it is about the draws.
    others = [own for report in reports[1:] for own in _about_points(report, count) if own.get("subject") is None]
    warnings = reports[0]["warnings"] + others
    return Prediction(
        columns,
        np.array([of_centres[name] for name in ("ess_bulk", "ess_tail", "r_hat")]),
        np.where(has_mean, means[:: math.ceil(rows / _TYPICAL_ROWS)], 0),
        reports[0] | {"warnings": warnings + doubt(_NO_MOMENTS, np.flatnonzero(~has_sd).tolist())},
        any(report["diagnostics"].get("limited_by_memory") for report in reports),
    )


def _figures(report: dict[str, Any]) -> Floats:
    """Rows for the estimate, its error, the plain one and its error."""
    return np.array([report[column] for column in COLUMNS[:4]])


def _plain_ess(report: dict[str, Any]) -> Floats:
    return np.asarray(report["ess"] / report["variance_reduction"])


def _about_points(report: dict[str, Any], count: int) -> list[dict[str, Any]]:
    """The warnings of a report that has one column for all points, or whole rounds of them."""
    width = len(report["mean"])

    def points(columns: list[int]) -> list[int]:
        return list(range(count)) if columns and width == 1 else [column % count for column in columns]

    return [own | {"integrands": points(own["integrands"])} for own in report["warnings"]]


def _moments(mixture: Mixture) -> tuple[Floats, Floats]:
    """The likelihood's means and variances, for each draw and point."""
    likelihood, where = mixture.likelihood, (mixture.rows, mixture.points)
    shape = len(mixture.weights), len(mixture.points)
    # SciPy gives NaN for the support where the parameters are not allowed.
    is_bad = np.isnan(likelihood.call("support", *where)[0]) | np.zeros(shape, dtype=bool)
    for parameter in likelihood.parameters.values():
        is_bad |= np.isnan(parameter.at(*where))
    if is_bad.any():
        row, column = np.argwhere(is_bad)[0]
        raise InputError(
            f"`{likelihood.argument}` has parameters that {likelihood.family.name} does not allow, first in draw {row} "
            f"at point {mixture.points[column]}. Pass them on the model's own scale, in SciPy's order."
        )
    means, variances = likelihood.call("stats", *where, moments="mv")
    return np.broadcast_to(means, shape), np.broadcast_to(variances, shape)


def _regression(known: list[tuple[Floats, Floats]], weights: Floats) -> Callable[[Floats], Floats]:
    """How far each column's mean moves if, point by point, these series with their known means are its controls."""
    shape, controls, gaps = known[0][0].shape, [], []
    for series, mean in known:
        centred = series - weights @ series
        spread = np.sqrt(weights @ centred**2)
        scale = np.where(spread > _LEAST_SPREAD * abs(mean), 1 / spread, 0)
        controls.append(np.broadcast_to(centred * scale, shape))
        gaps.append(np.broadcast_to((mean - weights @ series) * scale, shape[1:]))
    gram = np.array([[weights @ (one * other) for one in controls] for other in controls]).T
    factors = np.linalg.solve(np.nan_to_num(gram) + _RIDGE * np.eye(len(known)), np.array(gaps).T[..., None])[..., 0]
    tilt = sum(control * factor for control, factor in zip(controls, factors.T, strict=True))
    return lambda series: weights @ (series * tilt)


def _total_sd(within: Floats, between: Floats, sums: list[Floats]) -> Floats:
    """√(E v + sd(m)²), from the four figures and the batch `sums` of each. The plain errors are simply added."""
    is_plain = within[0] < 0
    within = np.where(is_plain, within[[2, 3, 2, 3]], within)
    total = np.sqrt(within[::2] + between[::2] ** 2)
    parts = np.stack(np.broadcast_arrays(within[1::2], (2 * between[::2] + between[1::2]) * between[1::2]), axis=-1)
    error = parts.sum(axis=-1)
    if sums[0].shape[1] == sums[1].shape[1] and sums[1].any():
        error[0] = combined(parts[0], np.stack(np.broadcast_arrays(sums[0] * ~is_plain[:, None], sums[1]), axis=1))[0]
    error = np.where(total > 0, error / (2 * total), np.sqrt(error))
    return np.array([total[0], error[0], total[1], error[1]])


def _uncross(levels: list[float], figures: list[Floats]) -> None:
    """Quantiles whose levels are closer than their errors may have crossed. The move counts as error."""
    for below, above in itertools.pairwise(figures[k] for k in np.argsort(levels)):
        raised = np.maximum(below[::2], above[::2])
        above[1::2], above[::2] = np.hypot(above[1::2], raised - above[::2]), raised
