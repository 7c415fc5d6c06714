"""Posterior predictive summaries, from the likelihood itself and not from simulated outcomes."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from zerovar._derived.mixtures import Mixture
from zerovar._derived.outcomes import Core, Prediction, predict
from zerovar._derived.summary import read_probs
from zerovar._input.arrays import Floats
from zerovar._input.inputs import Inputs
from zerovar._input.integrands import Integrands
from zerovar._input.labels import axes_of, element_names
from zerovar._input.likelihoods import Likelihood, read_likelihoods
from zerovar._result.building import build_estimate, build_stacked
from zerovar._result.estimate import COLUMNS
from zerovar._result.reports import merged_doubts
from zerovar._result.summary import Summary, quantile_label
from zerovar._runtime.errors import InputError, OverBudget
from zerovar._runtime.memory import budget_in_bytes
from zerovar._runtime.options import share
from zerovar._sources.dispatch import read_arguments
from zerovar._stein.estimate import USUAL_EFFORT, Effort
from zerovar._stein.prepared import remembering

#: The arrays of a number for each draw and point that are held at once, and those for each probability.
_ARRAYS, _ARRAYS_EACH = 12, 3


def predictive(
    draws: Any,
    scores: Any = None,
    *,
    distributions: Mapping[str, Any],
    probs: Sequence[float] = (0.05, 0.5, 0.95),
    log_weights: Any = None,
    noisy_scores: bool = False,
    effort: Effort = USUAL_EFFORT,
    threads: int | None = None,
    memory: float | str | None = None,
    progress: bool | None = None,
    seed: int = 0,
) -> Summary:
    """Means, standard deviations and quantiles of new outcomes, with no outcome simulated.

    The mean is Ê[m], the variance is Ê[v] + Var m, and a quantile solves Ê[F(q)] = p, where m, v and F are the
    likelihood's mean, variance and distribution function given the parameters (Gelfand and Smith, 1990). Those are
    smooth in the parameters, so control variates work on them. The plain figures are their plain averages.
    Many points share the principal components of F, where that still gains a thousand times.

    A discrete quantile is the least whole number with Ê[F(q)] ≥ p. Its mcse is zero if no other is within five errors,
    and its variance reduction is that of Ê[F]. `ess_bulk`, `ess_tail` and `r_hat` are those of m, or of F where m is
    constant or infinite.

    Parameters
    ----------
    distributions
        For each name, a frozen SciPy distribution, continuous or discrete. Parameters that vary with the draw have the
        draws' leading axes, or one axis of all draws if the chains differ in length. Further axes are the points.
    draws, scores, probs, log_weights, noisy_scores, effort, threads, memory, progress, seed
        As for `summary`, but Dask arrays are loaded.

    Examples
    --------
    >>> import numpy as np, zerovar as zv
    >>> from scipy import stats
    >>> x = np.random.default_rng(0).normal(size=(4, 250, 1))
    >>> table = zv.predictive(x, -x, distributions={"y": stats.norm(x * [0.75, 2.4], 1)}, probs=[0.975])
    >>> print(table.sd.mean.round(3), (table.quantiles.mean[0] / table.sd.mean).round(2))
    [1.25 2.6 ] [1.96 1.96]
    """
    levels = [share(level, "probs") for level in read_probs(probs, may_be_empty=True)]
    inputs = remembering(read_arguments(draws, scores, None, log_weights))
    likelihoods = read_likelihoods(distributions, inputs.rows)
    budget, each = budget_in_bytes(memory), 8 * inputs.rows.total * (_ARRAYS + _ARRAYS_EACH * len(levels))
    if each > budget / 2:
        raise OverBudget(f"`memory` is {budget:,.0f} bytes, but one point needs {2 * each:,}. Allow more.")
    width = min(int(budget / 2 // each), max(math.prod(own.shape) for own in likelihoods.values()))
    options = {"noisy_scores": noisy_scores, "effort": effort, "threads": threads, "progress": progress, "seed": seed}

    weights, parts = inputs.weights(), []
    for likelihood in likelihoods.values():
        points = np.arange(math.prod(likelihood.shape))
        while len(points):
            core = Core(inputs, options | {"memory": budget - width * each})
            try:
                # Infinite odds and slopes stand for bounds and flat stretches, and are handled as such.
                with np.errstate(all="ignore"):
                    parts.append(predict(Mixture(likelihood, points[:width], weights, slice(None)), levels, core))
                points = points[width:]
            except OverBudget:  # only the core knows what its fits need
                if not (width := min(width, len(points)) // 2):
                    raise
    labels = _labels(inputs, likelihoods, np.hstack([part.typical for part in parts]))
    return _table(parts, labels, levels, len(weights))


def _labels(inputs: Inputs, likelihoods: dict[str, Likelihood], typical: Floats) -> Integrands:
    """With the axes that the chains' `dims` and `coords` give these names."""
    source = inputs.integrands.source
    dims, coords = (source.dims, source.coords) if source else ({}, {})
    axes = {}
    for name, likelihood in likelihoods.items():
        try:
            axes[name] = axes_of(name, likelihood.shape, dims, coords)
        except InputError:  # those of the observed points, and these are others
            axes[name] = axes_of(name, likelihood.shape, {}, {})
    names = [label for name in axes for label in element_names(name, axes[name])]
    variables = {name: likelihood.shape for name, likelihood in likelihoods.items()}
    labels: dict[str, Any] = {"shape": (len(names),), "names": names, "variables": variables, "axes": axes}
    return replace(inputs.integrands, table=[typical], spoiled=(), **labels)


def _table(parts: list[Prediction], labels: Integrands, levels: list[float], draw_count: int) -> Summary:
    starts = np.cumsum([0, *(part.typical.shape[1] for part in parts[:-1])]).tolist()
    reports = [part.report for part in parts]
    shared = {
        "method": reports[0]["method"],
        "constant": [],
        "warnings": merged_doubts([report["warnings"] for report in reports], starts),
        "diagnostics": reports[0]["diagnostics"] | {"limited_by_memory": any(part.is_limited for part in parts)},
    }

    def report(rows: int | slice) -> dict[str, Any]:
        return shared | {column: np.hstack([part.columns[column] for part in parts])[rows] for column in COLUMNS}

    mean = build_estimate(report(0), labels)
    sd = build_estimate(report(1), labels, "sd", like=mean)
    headings = [quantile_label(level) for level in levels]
    quantiles = build_stacked(report(slice(2, None)), labels, "quantile", ("prob", levels), headings, mean)
    mean, sd, quantiles = (replace(own, _draw_count=draw_count) for own in (mean, sd, quantiles))
    ess_bulk, ess_tail, r_hat = np.hstack([part.convergence for part in parts])
    if labels.mapped:  # fresh draws say nothing of the sampler
        ess_bulk, ess_tail, r_hat = np.full((3, len(r_hat)), np.nan)
    return Summary(
        mean=mean, sd=sd, quantiles=quantiles, probs=tuple(levels), ess_bulk=ess_bulk, ess_tail=ess_tail, r_hat=r_hat
    )
