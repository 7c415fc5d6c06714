"""The means of many series that are nearly combinations of a few, as at the points of a curve."""

from collections.abc import Callable
from typing import Any

import numpy as np

from zerovar._input.arrays import Floats
from zerovar._result.batch_sums import batch_sums_of, combined, rescaled
from zerovar._result.estimate import COLUMNS
from zerovar._result.reports import report_of

_MOST_COMPONENTS = 64
#: With fewer series than this, asking for each costs little more than the fits' own factorisations.
_LEAST_SERIES = 3 * _MOST_COMPONENTS
#: The components come from so many draws. The others then show what they miss.
_FITTED_ROWS = 512
#: A component with less than this share of one series' variance is left out.
_NEGLIGIBLE = 1e-9
#: A series that gains less than this through the components is estimated by itself.
_LEAST_GAIN = 1000
#: So is one with more than this share of its variance in components that drew a warning, so that it gets its own.
_MINOR = 0.1
_CHUNK = 2**18


def estimate_many(
    series: Floats,
    weights: Floats,
    estimate: Callable[[Floats], dict[str, Any]],
    plain_errors: Callable[[Floats], Floats],
) -> dict[str, Any]:
    """A report like `estimate(series)`, from their principal components wherever that gains enough.

    The components' errors are combined by their batch sums. What they leave has its plain average and error.
    """
    count = series.shape[1]
    if count < _LEAST_SERIES:
        return estimate(series)
    centres, chunks = weights @ series, np.array_split(np.arange(count), max(series.size // _CHUNK, 1))
    spreads = np.concatenate([np.sqrt(weights @ (series[:, own] - centres[own]) ** 2) for own in chunks])
    scales = np.where(spreads > 0, 1 / spreads, 0)
    some = (series[:: -(-len(series) // _FITTED_ROWS)] - centres) * scales
    sizes, rows = np.linalg.eigh(np.nan_to_num(some @ some.T))
    kept = np.flatnonzero(sizes > _NEGLIGIBLE * len(some))[-_MOST_COMPONENTS:]
    loadings = some.T @ rows[:, kept] / np.sqrt(sizes[kept])
    components = series @ (loadings * scales[:, None]) - (centres * scales) @ loadings

    def rest_of(own: Any) -> Floats:
        """The sd of what is left; and a term for the tail, where one more draw like the largest may be missing."""
        rest = (series[:, own] - centres[own]) * scales[own] - components @ loadings[own].T
        return np.array([np.sqrt(weights @ rest**2), 2 * abs(weights[:, None] * rest).max(axis=0)])

    rest, tail = np.hstack([rest_of(own) for own in chunks])
    if not len(kept) or (rest**2 * _LEAST_GAIN < 1).sum() < 2 * len(kept):
        return estimate(series)
    found, plain = estimate(components), plain_errors(series)
    # Minor components are like high powers, whose tails draw warnings. Those keep only the root of their gain.
    is_doubted = np.isin(np.arange(len(kept)), [k for own in found["warnings"] for k in own["integrands"]])
    errors = np.where(is_doubted, np.sqrt(found["mcse"] * found["plain_mcse"]), found["mcse"])
    rests_on_doubt = (loadings**2 * (weights @ components**2)) @ is_doubted > _MINOR
    mean = centres + spreads * (loadings @ (found["mean"] - found["plain_mean"]))
    of_components, sums = combined(loadings * errors, rescaled(batch_sums_of(found), found["mcse"], errors))
    mcse = np.hypot(spreads * of_components, np.hypot(rest * plain, tail * spreads))
    report = found | report_of(np.array([mean, mcse, centres, plain]), (spreads / plain) ** 2)
    report["batch_sums"] = rescaled(sums, spreads * of_components, mcse)
    report["warnings"] = [own for own in found["warnings"] if not own["integrands"]]
    if len(others := np.flatnonzero(rests_on_doubt | ~(report["variance_reduction"] >= _LEAST_GAIN))):
        found = estimate(series if len(others) == count else series[:, others])
        for column in COLUMNS:
            report[column][others] = found[column]
        sums = batch_sums_of(found)
        report["batch_sums"][others] = sums if sums.shape[1] == report["batch_sums"].shape[1] else 0
        report["warnings"] += [own | {"integrands": others[own["integrands"]].tolist()} for own in found["warnings"]]
    return report
