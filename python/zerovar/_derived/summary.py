"""The summary table, and the quantiles and densities of each integrand."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from zerovar import _core
from zerovar._derived.derived import in_the_core
from zerovar._derived.intervals import ENDS, USUAL_PROB, hdi_report
from zerovar._derived.sampled import compare_with_sampled
from zerovar._input.arrays import finite_array
from zerovar._input.fresh import fresh_of
from zerovar._input.inputs import loaded_if_small
from zerovar._result.building import build_estimate, build_stacked
from zerovar._result.estimate import COLUMNS, Estimate
from zerovar._result.summary import CONVERGENCE, Summary, interval_labels, quantile_label
from zerovar._runtime.errors import InputError
from zerovar._runtime.options import one_of, share
from zerovar._sources.dispatch import read_arguments
from zerovar._stein.estimate import USUAL_EFFORT, Effort
from zerovar._stein.prepared import remembering


def summary(
    draws: Any,
    scores: Any = None,
    values: Any = None,
    *,
    probs: Sequence[float] = (0.05, 0.5, 0.95),
    ci_prob: float | None = None,
    ci_kind: Literal["eti", "hdi"] = "eti",
    var_names: str | Sequence[str] | None = None,
    log_weights: Any = None,
    noisy_scores: bool = False,
    effort: Effort = USUAL_EFFORT,
    threads: int | None = None,
    memory: float | str | None = None,
    progress: bool | None = None,
    seed: int = 0,
) -> Summary:
    """The posterior's means, standard deviations and quantiles, each with control variates and its own error bar.

    The mean is that of `estimate`, the sd is √(Ê[(f − m)²] − (Ê[f] − m)²) about the plain mean m, and the quantiles are
    those of `quantile`. They share one preparation of the draws. `ess_bulk`, `ess_tail` and `r_hat` are the plain
    chain's (Vehtari, Gelman, Simpson, Carpenter and Bürkner, 2021). If the scores fail their check, it warns, and
    every column is the plain one.

    Long Dask arrays stay on their workers. ``diagnostics["subsample"]`` then counts the draws that gave `r_hat`, Stein
    elimination and the kinked controls.

    Parameters
    ----------
    probs
        The quantiles' probabilities.
    ci_prob, ci_kind
        Add a credible interval of this probability, equal-tailed or that of `hdi`, under ArviZ's names, such as
        `eti89_lb` and `eti89_ub`. "hdi" loads Dask arrays, and by itself means 0.89.
    var_names
        Only these variables or elements, such as "beta" or "beta[1]". Those that start with "~" are left out.
    draws, scores, values, log_weights, noisy_scores, effort, threads, memory, progress, seed
        As for `estimate`.

    Examples
    --------
    >>> import numpy as np, zerovar as zv
    >>> x = np.log(np.random.default_rng(0).gamma(4.0, size=(4, 500, 1)))
    >>> table = zv.summary(x, 4 - np.exp(x), {"rate": np.exp(x[..., 0])}).to_pandas()
    >>> table[["mean", "sd", "q50"]].round(2).values.tolist()  # Gamma(4) has the median 3.672
    [[4.0, 2.0, 3.67]]
    """
    levels = read_probs(probs, may_be_empty=True)
    is_hdi = one_of(ci_kind, "ci_kind", ("eti", "hdi")) == "hdi"
    mass = share(ci_prob, "ci_prob") if ci_prob is not None else USUAL_PROB if is_hdi else None
    tails = [] if mass is None or is_hdi else [(1 - mass) / 2, (1 + mass) / 2]
    lazy = not (noisy_scores or is_hdi)
    inputs = read_arguments(draws, scores, values, log_weights, var_names=var_names, lazy=lazy, for_quantiles=True)
    inputs = remembering(inputs) if is_hdi else loaded_if_small(inputs)
    options = noisy_scores, effort, threads, memory, progress, seed
    report = in_the_core(_core.summary, inputs, levels + tails, *options)
    integrands, parts = inputs.integrands, report["quantiles"]
    if fresh := fresh_of(integrands.source):
        integrands = compare_with_sampled(report, inputs, fresh, (values, levels + tails), options)
    asked, ends = _stacked(parts[: len(levels)]), _stacked(parts[len(levels) :])
    if mass and is_hdi:
        ends, doubts = hdi_report(inputs, mass, options)
        report["mean"]["warnings"] += doubts
    mean = build_estimate(report["mean"], integrands)
    quantiles = build_stacked(asked, integrands, "quantile", ("prob", levels), _labels(levels), mean)
    ci = build_stacked(ends, integrands, ci_kind, ENDS, interval_labels(ci_kind, mass), mean) if mass else None
    convergence = {name: report[name] for name in CONVERGENCE}
    for column in convergence.values():
        column[list(integrands.spoiled)] = np.nan
    sd = build_estimate(report["sd"], integrands, "sd", like=mean)
    return Summary(
        mean=mean, sd=sd, quantiles=quantiles, probs=tuple(levels), ci=ci, ci_prob=mass, ci_kind=ci_kind, **convergence
    )


def _stacked(reports: list[dict[str, Any]]) -> dict[str, Any]:
    columns = {column: np.ravel([report[column] for report in reports]) for column in (*COLUMNS, "batch_sums")}
    return columns | {"method": reports[0]["method"] if reports else ""}


def quantile(
    draws: Any,
    scores: Any = None,
    values: Any = None,
    *,
    probs: float | Sequence[float],
    var_names: str | Sequence[str] | None = None,
    log_weights: Any = None,
    noisy_scores: bool = False,
    effort: Effort = USUAL_EFFORT,
    threads: int | None = None,
    memory: float | str | None = None,
    progress: bool | None = None,
    seed: int = 0,
) -> Estimate:
    """Posterior quantiles, in the result's `mean`, whose first axis is `probs`.

    Each solves P̂(f ≤ q) = p. A smooth control cannot cancel an indicator's jump, but that of a field with a kink
    does: 1{y ≤ c} − Φ(c) + G(y)(y + t), where G′ − yG = 1{y ≤ c} − Φ(c) (Stein, 1972) and t is the score along y. The
    mcse is that of P̂ over the density. Quantiles never cross, and stay within the draws. For discrete values, which
    ``diagnostics["tied_quantiles"]`` lists, and for probabilities too far out for the draws, they are the plain ones.
    The other arguments are as for `summary`, but Dask arrays are loaded.

    Examples
    --------
    >>> import numpy as np, zerovar as zv
    >>> x = np.random.default_rng(0).normal(size=1000)
    >>> result = zv.quantile(x, -x, probs=[0.1, 0.975])
    >>> print(result.mean.round(2), result.plain_mean.round(2))
    [-1.28  1.96] [-1.26  1.83]
    """
    levels = read_probs(probs, may_be_empty=False)
    inputs = read_arguments(draws, scores, values, log_weights, var_names=var_names, for_quantiles=True)
    report = in_the_core(_core.quantiles, inputs, levels, noisy_scores, effort, threads, memory, progress, seed)
    return build_stacked(report, inputs.integrands, "quantile", ("prob", levels), _labels(levels))


def density(
    draws: Any,
    scores: Any = None,
    values: Any = None,
    *,
    at: Any = None,
    var_names: str | Sequence[str] | None = None,
    log_weights: Any = None,
    noisy_scores: bool = False,
    effort: Effort = USUAL_EFFORT,
    threads: int | None = None,
    memory: float | str | None = None,
    progress: bool | None = None,
    seed: int = 0,
) -> Estimate:
    """Marginal densities, in the result's `mean`, whose first axis is the points.

    Each is dP̂(f ≤ q)/dq, for the P̂ of `quantile`. Only what the controls miss is smoothed, and the bar counts that
    bias. `plain_mean` is a kernel estimate (Rosenblatt, 1956), which also stands in where the controls do not help.

    `at` gives the same points for all integrands. By default each has 129 points across its own draws, on which its
    density integrates to one. ``diagnostics["at"]`` has the points, in the shape of `mean`. The other arguments are as
    for `summary`.

    Examples
    --------
    >>> import numpy as np, zerovar as zv
    >>> x = np.random.default_rng(0).normal(size=1000)
    >>> print(zv.density(x, -x, at=[0, 1]).mean.round(3))
    [0.399 0.242]
    """
    points = None if at is None else _one_axis(at, "at")
    inputs = read_arguments(draws, scores, values, log_weights, var_names=var_names)
    report = in_the_core(_core.densities, inputs, points, noisy_scores, effort, threads, memory, progress, seed)
    grid = report["diagnostics"]["at"].reshape(-1, *inputs.integrands.shape)
    report["diagnostics"]["at"] = grid
    axis = ("point", range(len(grid))) if points is None else ("at", points)
    return build_stacked(report, inputs.integrands, "density", axis, [f"density{k}" for k in range(len(grid))])


def _one_axis(given: Any, name: str) -> list[float]:
    array = finite_array(given, name)
    if array.ndim > 1:
        raise InputError(f"`{name}` has shape {array.shape}. Pass a flat list of numbers.")
    return [float(number) for number in array]


def read_probs(probs: Any, *, may_be_empty: bool) -> list[float]:
    if may_be_empty and isinstance(probs, list | tuple) and not probs:
        return []
    levels = _one_axis(probs, "probs")
    if len(set(_labels(levels))) < len(levels):
        raise InputError(f"`probs` is {levels}, with a probability twice. List each once.")
    return levels


def _labels(probs: list[float]) -> list[str]:
    return [quantile_label(prob) for prob in probs]
