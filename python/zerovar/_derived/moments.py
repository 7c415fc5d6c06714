"""Posterior variances, standard deviations, covariances and correlations, from the means of products."""

from typing import Any

import numpy as np

from zerovar import _core
from zerovar._derived.derived import Derived, in_the_core
from zerovar._input.arrays import Floats, Table
from zerovar._input.labels import listing
from zerovar._result.building import build_estimate, build_matrix
from zerovar._result.estimate import Estimate
from zerovar._runtime.errors import InputError, warn
from zerovar._sources.dispatch import read_arguments
from zerovar._stein.methods import Method

_WIDEST = 1e140


def variance(
    draws: Any, scores: Any = None, values: Any = None, *, method: Method = "auto", **options: Any
) -> Estimate:
    """Posterior variances, in the result's `mean`, with their Monte Carlo errors.

    Var f = E[(f − m)²] − (m − E f)², where m is near the mean. Both expectations have control variates (South and
    Sutton, *Control Variates for MCMC*), and the error bar counts both.

    `method` is "auto" for `estimate`, "zvcv", "cf", "secf", or a function such as `neural`. It gets the other
    arguments. "auto" fits both expectations at once, and any other is called twice.

    Examples
    --------
    >>> import numpy as np, zerovar as zv
    >>> x = np.random.default_rng(0).normal(scale=3, size=500)
    >>> float(zv.variance(x, -x / 9).mean.round(6))
    9.0
    """
    return _second_moments("variance", (draws, scores, values), method, options)


def sd(draws: Any, scores: Any = None, values: Any = None, *, method: Method = "auto", **options: Any) -> Estimate:
    """Posterior standard deviations, in the result's `mean`, with their Monte Carlo errors.

    These are the roots of `variance`, which takes the same arguments. By the delta method, mcse(√v) = mcse(v)/(2√v).

    Examples
    --------
    >>> import numpy as np, zerovar as zv
    >>> x = np.random.default_rng(0).normal(scale=3, size=500)
    >>> float(zv.sd(x, -x / 9).mean.round(6))
    3.0
    """
    return _second_moments("sd", (draws, scores, values), method, options)


def covariance(draws: Any, scores: Any = None, values: Any = None, **options: Any) -> Estimate:
    """The posterior covariance matrix of the r integrands, in the result's `mean` of shape (r, r).

    Cov(f, g) = Ê[(f − m)(g − n)] − (Ê[f] − m)(Ê[g] − n), about the plain means m and n. It is symmetric, and any
    negative eigenvalue is raised to zero (Rebonato and Jäckel, 2000), which the error bars then include. The work grows
    as r².
    The options are those of `estimate`.

    Examples
    --------
    >>> import numpy as np, zerovar as zv
    >>> x = np.random.default_rng(0).normal(size=(500, 2))
    >>> zv.covariance(x, -x, x @ [[1, 1], [0, 2]]).mean.round(6).tolist()
    [[1.0, 1.0], [1.0, 5.0]]
    """
    inputs = read_arguments(
        draws, scores, values, options.pop("log_weights", None), var_names=options.pop("var_names", None)
    )
    return build_matrix(in_the_core(_core.moments, inputs, "covariance", **options), inputs.integrands, "covariance")


def correlation(draws: Any, scores: Any = None, values: Any = None, **options: Any) -> Estimate:
    """The posterior correlation matrix: `covariance` over the products of the sds. It is NaN for a constant.

    The error of a correlation ρ is that of its influence function, fg − ρ(f² + g²)/2 for standardised f and g (Devlin,
    Gnanadesikan and Kettenring, 1975).

    Examples
    --------
    >>> import numpy as np, zerovar as zv
    >>> x = np.random.default_rng(0).normal(size=(500, 2))
    >>> float(zv.correlation(x, -x, x @ [[1, 3], [0, 4]]).mean[0, 1].round(6))
    0.6
    """
    inputs = read_arguments(
        draws, scores, values, options.pop("log_weights", None), var_names=options.pop("var_names", None)
    )
    return build_matrix(in_the_core(_core.moments, inputs, "correlation", **options), inputs.integrands, "correlation")


def _second_moments(
    quantity: str, arguments: tuple[Any, Any, Any], method: Method, options: dict[str, Any]
) -> Estimate:
    problem = Derived.of(arguments, method, options)
    if problem.is_for_the_core:
        report = in_the_core(_core.moments, problem.inputs, quantity, **problem.options)
        return build_estimate(report, problem.inputs.integrands, quantity)
    result, columns = _variances(problem)
    for mean, mcse in [("mean", "mcse"), ("plain_mean", "plain_mcse")] if quantity == "sd" else []:
        root = np.sqrt(columns[mean])
        columns[mcse] = np.divide(columns[mcse], 2 * root, out=np.sqrt(columns[mcse]), where=root > 0)
        columns[mean] = root
    return problem.finish(result, columns, quantity)


def _squares(table: Table, centre: Floats, names: list[str]) -> Table:
    with np.errstate(over="ignore"):
        deviations = [block - centre for block in table]
    spread = np.max([np.abs(block).max(axis=0) for block in deviations], axis=0)
    if len(extreme := np.flatnonzero((spread > _WIDEST) | ((spread > 0) & (spread < 1 / _WIDEST)))):
        affected = listing(names[column] for column in extreme)
        raise InputError(f"`values` vary too much or too little for float64 to hold their squares. Rescale {affected}.")
    return [block**2 for block in deviations]


def _variances(problem: Derived) -> tuple[Estimate, dict[str, Floats]]:
    table = problem.inputs.integrands.table
    first, means = problem.mean_of(table)
    centre = np.nan_to_num(means["mean"])
    result, columns = problem.mean_of(_squares(table, centre, first.names))
    columns["plain_mean"] = np.maximum(columns["plain_mean"] - (means["plain_mean"] - means["mean"]) ** 2, 0)
    columns["mcse"] = np.hypot(columns["mcse"], means["mcse"] ** 2)
    columns["plain_mcse"] = np.hypot(columns["plain_mcse"], means["plain_mcse"] ** 2)
    warnings = list(dict.fromkeys(first.diagnostics["warnings"] + result.diagnostics["warnings"]))
    if len(negative := np.flatnonzero(columns["mean"] < 0)):
        for name in "mean", "mcse":
            columns[name][negative] = columns[f"plain_{name}"][negative]
        affected = listing(result.names[column] for column in negative)
        warnings.append(f"Control variates gave a negative variance, so the plain one is used. Affected: {affected}.")
        warn(warnings[-1])
    result.diagnostics["warnings"] = warnings
    # The same relation between the columns holds as for a mean.
    noisy = columns["mcse"] > 0
    reduction = (columns["plain_mcse"][noisy] / columns["mcse"][noisy]) ** 2
    with np.errstate(invalid="ignore"):
        ess = columns["ess"][noisy] * (reduction / columns["variance_reduction"][noisy])
    columns["ess"][noisy] = np.where(np.isnan(ess), columns["ess"][noisy], ess)
    columns["variance_reduction"][noisy] = reduction
    return result, columns
