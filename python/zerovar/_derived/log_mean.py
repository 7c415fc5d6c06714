"""Expectations of integrands that are given as logarithms."""

from typing import Any

import numpy as np

from zerovar._derived.derived import Derived
from zerovar._derived.in_parts import means_in_parts
from zerovar._input.arrays import Floats, Table, is_lazy, stacked
from zerovar._input.inputs import Inputs
from zerovar._input.labels import listing
from zerovar._result.estimate import Estimate
from zerovar._runtime.errors import InputError, warn
from zerovar._stein.methods import Method


def log_mean(
    draws: Any, scores: Any = None, values: Any = None, *, method: Method = "auto", **options: Any
) -> Estimate:
    """log E[exp(values)], in the result's `mean`, with no overflow however large or small the integrands are.

    It is m + log Ê[exp(values − m)] for the largest m with any weight, as in the ratios of normalising constants of
    South, Oates, Mira and Drovandi (2023). By the delta method, the mcse is that of Ê over Ê. −inf stands for an
    integrand of zero. If control variates make Ê negative, the plain one is used, with a warning. Many values are
    taken in parts that fit `memory`. The arguments are as for `variance`.

    Examples
    --------
    >>> import numpy as np, zerovar as zv
    >>> x = np.random.default_rng(0).normal(size=1000)
    >>> float(zv.log_mean(x, -x, x / 2 - 5000).mean.round(3))  # the variance over two, less 5000
    -4999.875
    """
    problem = Derived.of((draws, scores, values), method, options)
    integrands = problem.inputs.integrands
    counts = _have_weight(problem.inputs)
    largest = np.max([_largest(block, own) for block, own in zip(integrands.table, counts, strict=True)], axis=0)
    if len(bad := np.flatnonzero(~np.isfinite(largest))):
        affected = listing(integrands.names[column] for column in bad)
        raise InputError(
            f"`values` of {affected} are NaN or +inf in some draw, or -inf in all. Pass finite logarithms."
        )

    def exponentials(chosen: slice) -> Table:
        blocks = zip(integrands.table, counts, strict=True)
        return [_exponentials(block[:, chosen], largest[chosen], own) for block, own in blocks]

    result, columns = means_in_parts(problem, exponentials)
    if len(negative := np.flatnonzero(columns["mean"] <= 0)):
        for name in "mean", "mcse":
            columns[name][negative] = columns[f"plain_{name}"][negative]
        affected = listing(result.names[column] for column in negative)
        message = f"Control variates gave a negative expectation, so the plain one is used. Affected: {affected}."
        result.diagnostics["warnings"].append(message)
        warn(message)
    before = columns["variance_reduction"].copy()
    for mean, mcse in ("mean", "mcse"), ("plain_mean", "plain_mcse"):
        columns[mcse] /= columns[mean]
        columns[mean] = largest + np.log(columns[mean])
    noisy = columns["mcse"] > 0
    columns["variance_reduction"][noisy] = (columns["plain_mcse"][noisy] / columns["mcse"][noisy]) ** 2
    columns["ess"] *= columns["variance_reduction"] / before
    return problem.finish(result, columns, "log_mean")


def _have_weight(inputs: Inputs) -> list[Any]:
    """For each block of the values, a column that is false at draws of weight zero. None if there are no weights."""
    blocks, logs = inputs.integrands.table, inputs.lazy_log_weights
    if inputs.log_weights is None and logs is None:
        return [None] * len(blocks)
    counts = (stacked(logs) if logs else np.asarray(inputs.log_weights)[:, None]) != -np.inf
    counts = counts if is_lazy(blocks) else np.asarray(counts)
    ends = np.cumsum([len(block) for block in blocks])
    return [counts[end - len(block) : end] for block, end in zip(blocks, ends, strict=True)]


def _largest(block: Any, counts: Any) -> Floats:
    if counts is not None and not is_lazy([block]):
        return np.asarray(block.max(axis=0, where=counts, initial=-np.inf), dtype=np.float64)
    return np.asarray((block if counts is None else np.where(counts, block, -np.inf)).max(axis=0), dtype=np.float64)


def _exponentials(block: Any, largest: Floats, counts: Any) -> Any:
    if is_lazy([block]):
        return np.exp((block if counts is None else np.where(counts, block, -np.inf)) - largest)
    shifted = block - largest
    if counts is not None:
        shifted[~counts[:, 0]] = -np.inf
    return np.exp(shifted, out=shifted)
