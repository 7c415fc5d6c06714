"""Highest-density intervals."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from zerovar import _core
from zerovar._derived.derived import in_the_core
from zerovar._derived.shortest import Curve, Places, Sample, has_several_modes, plain_interval, reduced_interval
from zerovar._input.inputs import Inputs
from zerovar._result.building import build_stacked
from zerovar._result.estimate import COLUMNS, Estimate
from zerovar._result.reports import doubt, report_of
from zerovar._result.summary import interval_labels
from zerovar._runtime.options import share
from zerovar._sources.dispatch import read_arguments
from zerovar._stein.estimate import USUAL_EFFORT, Effort
from zerovar._stein.prepared import remembering

#: The leading axis of intervals, as in ArviZ.
ENDS = ("ci_bound", ["lower", "upper"])
USUAL_PROB = 0.89
#: With fewer effective draws than this outside an interval, its place cannot be found.
_LEAST_OUTSIDE = 10
_SEVERAL_MODES = (
    "The density has several modes, so the highest-density region may be several intervals. This is the shortest "
    "single one. Look at plot_density, and give the probability of each mode."
)
_TOO_WIDE = (
    "Too few effective draws lie outside the highest-density interval to place it, or to trust its error bars. "
    "Draw more, or ask for a smaller probability."
)


def hdi(
    draws: Any,
    scores: Any = None,
    values: Any = None,
    *,
    prob: float = USUAL_PROB,
    var_names: str | Sequence[str] | None = None,
    log_weights: Any = None,
    noisy_scores: bool = False,
    effort: Effort = USUAL_EFFORT,
    threads: int | None = None,
    memory: float | str | None = None,
    progress: bool | None = None,
    seed: int = 0,
) -> Estimate:
    """The shortest interval that holds `prob` of each posterior, in the result's `mean`, as (lower, upper).

    Its ends are the quantiles Q(p) and Q(p + prob) at which the density is equal (Box and Tiao, 1973), from `quantile`
    and `density`. Each mcse counts the quantile's error and that of p. Where the density is highest at a bound, that
    end is the outermost draw, with an error bar that reaches the bound; or 0 or 1, if the draws come that close. It
    warns if there are several modes.

    `plain_mean` is the shortest window of draws (Chen and Shao, 1999), which also stands in for discrete values. The
    other arguments are as for `summary`, but Dask arrays are loaded.

    Examples
    --------
    >>> import numpy as np, zerovar as zv
    >>> x = np.random.default_rng(0).normal(size=2000)
    >>> result = zv.hdi(x, -x, prob=0.95)
    >>> print(result.mean.round(2), result.plain_mean.round(2))
    [-1.96  1.96] [-1.94  1.88]
    """
    prob = share(prob, "prob")
    inputs = remembering(read_arguments(draws, scores, values, log_weights, var_names=var_names))
    report, doubts = hdi_report(inputs, prob, (noisy_scores, effort, threads, memory, progress, seed))
    report["warnings"] += doubts
    return build_stacked(report, inputs.integrands, "hdi", ENDS, interval_labels("hdi", prob))


def hdi_report(inputs: Inputs, prob: float, options: tuple[Any, ...]) -> tuple[dict[str, Any], list[dict[str, Any]]]:
    """A report like the core's, and the further warnings about the intervals. `options` are for `in_the_core`."""
    integrands, places = inputs.integrands, Places(prob, inputs.rows.total)
    count, levels = len(integrands.names), places.levels()
    quantiles = in_the_core(_core.quantiles, inputs, levels.ravel().tolist(), *options)
    densities = in_the_core(_core.densities, inputs, None, *options)
    at_nodes = np.reshape([quantiles[column] for column in COLUMNS], (len(COLUMNS), *levels.shape, count))
    curves = np.reshape([densities["diagnostics"]["at"], densities["mean"], densities["mcse"]], (3, -1, count))
    weights = inputs.weights()

    figures, effective, several = np.zeros((4, 2, count)), np.zeros(count), []
    for j in range(count):
        mean, mcse, plain_mean, plain_mcse, reduction, ess = at_nodes[..., j]
        # Infinite slopes and odds stand for bounds and flat stretches, and are handled as such.
        with np.errstate(all="ignore"):
            # Of the plain chain, at the worse end of the central interval.
            effective[j] = np.fmin.reduce((ess / reduction)[:, len(places.nodes) // 2], initial=inputs.rows.total)
            sample = Sample(np.concatenate([block[:, j] for block in integrands.table]), weights, effective[j])
            found = plain = plain_interval(places, sample, places.curves(plain_mean, plain_mcse))
            if np.isfinite(curves[..., j]).all() and (np.diff(curves[0, :, j]) > 0).all():
                density = Curve(*curves[..., j])
                several += [j] * has_several_modes(density, densities["plain_mean"][j::count], sample)
                if (mean != plain_mean).any():
                    found = reduced_interval(places, sample, places.curves(mean, mcse), density)
        # An end that both give, as at a bound, has one error.
        errors = np.where(found.ends == plain.ends, plain.errors, found.errors)
        figures[..., j] = found.ends, errors, plain.ends, plain.errors

    too_wide = sorted({*np.flatnonzero(effective * (1 - prob) < _LEAST_OUTSIDE).tolist()} - {*quantiles["constant"]})
    # What only one of them says is about its own outermost nodes, or about values that have no density.
    warnings = [own for own in quantiles["warnings"] if own in densities["warnings"]]
    report = quantiles | report_of(figures, effective) | {"warnings": warnings, "batch_sums": ()}
    return report, doubt(_SEVERAL_MODES, several) + doubt(_TOO_WIDE, too_wide)
