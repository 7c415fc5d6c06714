"""What the control variates gained, in draws and in seconds."""

from typing import Any

import numpy as np

from zerovar._input.labels import printable
from zerovar._result.digits import about

#: Error bars are too noisy for a smaller variance reduction to mean anything.
LEAST_GAIN = 1.1


def describe_gain(reductions: dict[str, float], diagnostics: dict[str, Any], draw_count: int | None) -> list[str]:
    """Lines for under the table. A variance reduction R is worth R times the draws, and R times the sampling."""
    constant = set(diagnostics.get("constant", ()))
    reductions = {name: own for name, own in reductions.items() if name not in constant and not np.isnan(own)}
    if not reductions:
        return []
    median = float(np.median(list(reductions.values())))
    if median < LEAST_GAIN:
        gain = "gain: none, the plain average is as accurate"
    elif median == np.inf:
        gain = "gain: no Monte Carlo error is left"
    else:
        gain = f"gain: the plain average would need {about(median)} times the draws"
        if draw_count:
            gain += f", {about((median - 1) * draw_count)} more"
    if len(reductions) > 1:
        least = min(reductions, key=reductions.__getitem__)
        gain += f" (median; least {about(reductions[least])} times, for {printable(least)})"
    return [gain, *describe_cost(median, diagnostics)]


def describe_cost(reduction: float, diagnostics: dict[str, Any], scope: str = "") -> list[str]:
    """A line that weighs the control variates' time against the sampling that `reduction` saves, if both are known."""
    sampling, cost = (diagnostics.get(key) for key in ("sampling_time", "control_variate_time"))
    if not sampling or cost is None:
        return []
    if reduction < LEAST_GAIN:
        return [f"cost: {_duration(cost)}: not worth it{scope}"]
    if reduction == np.inf:
        return [f"cost: {_duration(cost)}: worth it"]
    saved = (reduction - 1) * sampling
    verdict = "worth it" if saved > cost else "not worth it"
    return [f"cost: {_duration(cost)}, against {_duration(saved)} to sample those draws{scope}: {verdict}"]


def _duration(seconds: float) -> str:
    for unit, length in ("years", 31_557_600), ("days", 86_400), ("h", 3600), ("min", 60):
        if seconds >= 2 * length:
            return f"{about(seconds / length)} {unit}"
    return f"{about(seconds)} s"
