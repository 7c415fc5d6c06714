"""Plots of what the control variates gained. They need matplotlib."""

import math
import warnings
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from zerovar._derived.axes import MOST_LABELS, PLAIN, REDUCED, add_legend, label_of, labelled_rows, new_axes
from zerovar._input.labels import listing
from zerovar._result.digits import about, with_error
from zerovar._result.estimate import Estimate, normal_quantile
from zerovar._runtime.errors import InputError, ReliabilityWarning, ScoreWarning
from zerovar._runtime.optional import require
from zerovar._runtime.options import integer
from zerovar._sources.dispatch import read_arguments
from zerovar._stein.methods import Method, estimate_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The running estimate starts at this many draws in all, or at a twentieth of them if that is more.
_FIRST_DRAWS = 50


def plot_intervals(result: Estimate, *, prob: float = 0.95, ax: "Axes | None" = None) -> "Axes":
    """Draw the plain average's interval and the control variates' for each name.

    So that they share an axis, each row is centred on its estimate and measured in its plain mcse.

    Examples
    --------
    >>> import numpy as np, zerovar as zv
    >>> x = np.random.default_rng(0).normal(size=(500, 2))
    >>> ax = zv.plot_intervals(zv.estimate(x, -x, np.exp(x)))
    >>> [label.get_text() for label in ax.get_yticklabels()]
    ['f[0]', 'f[1]']
    """
    _check_result(result)
    mean, mcse, plain, plain_mcse = map(np.ravel, (result.mean, result.mcse, result.plain_mean, result.plain_mcse))
    z = normal_quantile(prob)
    unit = np.where(plain_mcse > 0, plain_mcse, np.nan)
    ax, rows, labelled = labelled_rows(ax, result.names)
    size = 4 if len(rows) <= MOST_LABELS else 1
    for centre, error, shift, colour, label in (
        ((plain - mean) / unit, unit / unit, -0.17, PLAIN, "plain average"),
        (0 * unit, mcse / unit, 0.17, REDUCED, "control variates"),
    ):
        ax.errorbar(centre, rows + shift, xerr=z * error, fmt="o", ms=size, lw=size / 2, color=colour, label=label)
    ax.axvline(0, color="0.85", lw=0.8, zorder=0)
    ax.set_xlabel(f"{100 * prob:g}% interval for the {result._quantity}, in plain mcse from the estimate")
    estimates = [" ± ".join(with_error(mean[row], mcse[row])) if np.isfinite(mean[row]) else "-" for row in labelled]
    right = ax.secondary_yaxis("right")
    right.set_yticks(labelled, estimates, color=REDUCED)
    right.tick_params(length=0)
    right.set_ylabel("estimate ± mcse", color=REDUCED)
    add_legend(ax)
    return ax


def plot_reduction(result: Estimate, *, ax: "Axes | None" = None) -> "Axes":
    """Draw each name's variance reduction, (plain_mcse / mcse)², on a logarithmic axis.

    Examples
    --------
    >>> import numpy as np, zerovar as zv
    >>> x = np.random.default_rng(0).normal(size=(500, 2))
    >>> zv.plot_reduction(zv.estimate(x, -x, np.exp(x))).get_xscale()
    'log'
    """
    _check_result(result)
    reduction = np.ravel(result.variance_reduction)
    finite = reduction[np.isfinite(reduction) & (reduction > 0)]
    left, right = finite.min(initial=1.0), finite.max(initial=10.0)
    margin = (right / left) ** 0.15
    ends = np.clip(np.nan_to_num(reduction, nan=1.0), left, right)
    ax, rows, labelled = labelled_rows(ax, result.names)
    ax.set_xscale("log")
    ax.barh(rows, ends - 1, left=1, height=0.6, color=REDUCED)
    ax.axvline(1, color=PLAIN, lw=1.5)
    ax.set_xlim(left / margin**0.2, right * margin)
    for row in labelled if len(labelled) == len(rows) else ():
        text = about(reduction[row])
        ax.annotate(text, (max(ends[row], 1), row), xytext=(4, 0), textcoords="offset points", va="center")
    ax.set_xlabel("variance reduction: times the draws that the plain average would need")
    return ax


def plot_running(
    draws: Any,
    scores: Any = None,
    values: Any = None,
    *,
    name: str | None = None,
    steps: int = 12,
    prob: float = 0.95,
    ax: "Axes | None" = None,
    method: Method = "auto",
    **options: Any,
) -> "Axes":
    """Draw the estimate of one integrand and its interval as the chains grow, beside the plain average's.

    `name` is one of the result's names, the first by default. `method`, which is as for `variance`, is called
    with `options` on the start of every chain, for `steps` lengths. Only the whole chains can give a warning.

    Examples
    --------
    >>> import numpy as np, zerovar as zv
    >>> x = np.random.default_rng(0).normal(size=(500, 2))
    >>> zv.plot_running(x, -x, {"wave": np.cos(x)}, name="wave[1]", steps=4).get_ylabel()
    'wave[1]'
    """
    z = normal_quantile(prob)
    steps = integer(steps, "steps", 2, 1000)
    if by_row := [option for option in ("log_weights", "fit_rows") if options.get(option) is not None]:
        raise InputError(f"`{by_row[0]}` belongs to the whole chains, and cannot be used as they grow. Leave it out.")
    require("matplotlib", "Plotting")
    inputs = read_arguments(draws, scores, values)
    if inputs.log_weights is not None:
        raise InputError(
            "The draws have weights, which belong to the whole chains. Plot the result with plot_intervals."
        )
    every = inputs.integrands
    name = every.names[0] if name is None else name
    usable = [label for column, label in enumerate(every.names) if column not in every.spoiled]
    if name not in usable:
        raise InputError(f"`name` is {name!r}. Choose one finite element: {listing(usable, most=20)}.")
    column = np.concatenate([block[:, [every.names.index(name)]] for block in every.table])
    chains = np.split(column, np.cumsum(inputs.rows.lengths)[:-1])
    inputs = replace(inputs, integrands=replace(every, shape=(), names=[name], variables={name: ()}, spoiled=()))

    counts, results = [len(column)], [estimate_table(inputs, chains, method, options)]
    _check_result(results[0])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ReliabilityWarning)
        warnings.simplefilter("ignore", ScoreWarning)
        for share in np.geomspace(1, min(max(0.05, _FIRST_DRAWS / len(column)), 0.5), steps)[1:]:
            starts = [chain[: math.ceil(share * len(chain))] for chain in chains]
            try:
                results.append(estimate_table(inputs, starts, method, options))
            except InputError:  # the whole chains were accepted, so these are too short for the method
                break
            counts.append(sum(map(len, starts)))

    ax = ax or new_axes(height=4)
    for prefix, colour, label in ("plain_", PLAIN, "plain average"), ("", REDUCED, "control variates"):
        mean, mcse = (np.array([getattr(result, prefix + field) for result in results]) for field in ("mean", "mcse"))
        ax.plot(counts, mean, "o-", ms=3, color=colour, label=label)
        ax.fill_between(counts, mean - z * mcse, mean + z * mcse, color=colour, alpha=0.25, lw=0)
    ax.set_xscale("log")
    ax.set_xlabel(f"draws (bands are {100 * prob:g}% intervals)")
    ax.set_ylabel(label_of(name), parse_math=False, usetex=False)
    add_legend(ax)
    return ax


def _check_result(result: Estimate) -> None:
    if not isinstance(result, Estimate):
        raise InputError(f"`result` is of type {type(result).__name__}. Pass what zerovar.estimate returned.")
    result.interval()  # refuses a result without error bars
