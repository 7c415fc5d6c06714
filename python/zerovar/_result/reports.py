"""Parts of a report like the core's, for quantities that Python works out from several of those."""

from typing import Any

import numpy as np

from zerovar._input.arrays import Floats


def report_of(figures: Floats, plain_ess: Floats) -> dict[str, Any]:
    """The six columns of an `Estimate`, from the first four."""
    mean, mcse, plain_mean, plain_mcse = figures
    with np.errstate(all="ignore"):
        reduction = np.where(plain_mcse == mcse, 1.0, (plain_mcse / mcse) ** 2)
        return {
            "mean": mean,
            "mcse": mcse,
            "plain_mean": plain_mean,
            "plain_mcse": plain_mcse,
            "variance_reduction": reduction,
            "ess": plain_ess * reduction,
        }


def doubt(message: str, integrands: list[int]) -> list[dict[str, Any]]:
    """A warning about these integrands, if there are any."""
    return [{"about_scores": False, "message": message, "integrands": integrands, "subject": None}] * bool(integrands)


def merged_doubts(parts: list[list[dict[str, Any]]], starts: list[int]) -> list[dict[str, Any]]:
    """Each warning once, from those of parts whose integrands are numbered from their `starts`."""
    affected: dict[tuple[bool, str, int | None], set[int]] = {}
    for warnings, start in zip(parts, starts, strict=True):
        for own in warnings:
            message, subject = own["message"], own.get("subject")
            if subject is not None:  # the one integrand that the message names
                message, subject = message.replace(f"column {subject} ", f"column {start + subject} "), start + subject
            known = affected.setdefault((own["about_scores"], message, subject), set())
            known.update(start + column for column in own["integrands"])
    return [
        {"about_scores": about_scores, "message": message, "integrands": sorted(columns), "subject": subject}
        for (about_scores, message, subject), columns in affected.items()
    ]
