"""What each of some stretches of the draws adds to an estimate's error, in units of its mcse.

The squares of one estimate's add up to the share of its variance that its residuals show. Those of estimates from the
same draws add up as the estimates do, which gives a sum, a difference or a ratio its error bar.
"""

from typing import Any

import numpy as np

from zerovar._input.arrays import Floats


def batch_sums_of(report: dict[str, Any]) -> Floats:
    """A row for each estimate of a report like the core's. It is empty if the method keeps none."""
    sums, count = np.asarray(report.get("batch_sums", ()), dtype=np.float32), np.size(report["mcse"])
    return np.asarray(sums.reshape(count, sums.size // max(count, 1)))


def rescaled(sums: Floats, before: Floats, after: Floats) -> Floats:
    """For estimates whose errors were widened from `before` to `after`."""
    with np.errstate(all="ignore"):
        return np.asarray(sums * np.nan_to_num(np.ravel(before) / np.ravel(after))[:, None], dtype=sums.dtype)


def combined(errors: Floats, sums: Floats) -> tuple[Floats, Floats]:
    """The mcse and the batch sums of a sum of estimates, which lie along the last axis of `errors`.

    Each of those is an mcse times the estimate's factor in the sum, with its sign. The parts that no residuals show are
    added, however they are correlated.
    """
    largest = abs(errors).max(axis=-1, keepdims=True)
    with np.errstate(all="ignore"):
        errors = np.where(largest > 0, errors / largest, errors)
        total = (errors[..., None, :] @ sums)[..., 0, :]
        unseen = (abs(errors) * np.sqrt(np.maximum(1 - (sums**2).sum(axis=-1), 0))).sum(axis=-1)
        mcse = np.hypot(np.linalg.norm(total, axis=-1), unseen)
        return mcse * largest[..., 0], np.nan_to_num(total / mcse[..., None]).astype(sums.dtype)
