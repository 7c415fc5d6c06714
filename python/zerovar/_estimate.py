"""The default estimator."""

from typing import Any

from zerovar import _core
from zerovar._inputs import read_inputs
from zerovar._planning import plan
from zerovar._result import Estimate, build_estimate
from zerovar._running import Data, running


def estimate(draws: Any, scores: Any = None, values: Any = None, *, log_weights: Any = None, effort: str = "medium",
    threads: int | None = None, memory: float | str | None = None, progress: bool | None = None, seed: int = 0) -> Estimate:
    inputs = read_inputs(draws, scores, values, log_weights)
    data = Data.of(inputs)
    with running(threads, memory, progress, seed) as limits:
        d, distinct, highest, fault = _core.survey(data, limits)
        if fault or d == 0:
            report = _core.plain_average(data, fault, limits)
        else:
            report = _core.average(data, plan(d, distinct, highest), limits)
    return build_estimate(report, inputs.integrands)
