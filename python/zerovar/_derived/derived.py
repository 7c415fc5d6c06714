"""The user's arguments, for a quantity that is made of the means of other integrands."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from zerovar._input.arrays import Floats, Table
from zerovar._input.data import Data
from zerovar._input.inputs import Inputs, loaded_if_small
from zerovar._result.estimate import COLUMNS, Estimate, shaped
from zerovar._runtime.options import flag
from zerovar._runtime.running import running
from zerovar._sources.dispatch import read_arguments
from zerovar._stein.estimate import USUAL_EFFORT, AutoOptions, Effort, estimate
from zerovar._stein.methods import Method, estimate_table, estimator_of


@dataclass(frozen=True)
class Derived:
    inputs: Inputs
    method: Method
    options: dict[str, Any]

    @staticmethod
    def of(arguments: tuple[Any, Any, Any], method: Method, options: dict[str, Any]) -> "Derived":
        others = {name: option for name, option in options.items() if name not in ("log_weights", "var_names")}
        chosen: Any = {name: options.get(name) for name in ("log_weights", "var_names", "memory")}
        inputs = read_arguments(*arguments, **chosen, lazy=True)
        return Derived(loaded_if_small(inputs) if estimator_of(method) is estimate else inputs, method, others)

    @property
    def is_for_the_core(self) -> bool:
        """Whether the core can do all of it in one call."""
        return estimator_of(self.method) is estimate

    def mean_of(self, table: Table) -> tuple[Estimate, dict[str, Floats]]:
        """The means of `table` under the integrands' names, and a copy of the result's arrays."""
        result = estimate_table(self.inputs, table, self.method, self.options)
        return result, flat_columns(result)

    def finish(self, result: Estimate, columns: dict[str, Floats], quantity: str) -> Estimate:
        """With `columns` that are increasing functions of the `result`'s, or else the plain figures."""
        is_reduced = columns["mean"] != columns["plain_mean"]
        sums = None if result._batch_sums is None else result._batch_sums * is_reduced[:, None]
        return replace(result, **shaped(columns, self.inputs.integrands.shape), _quantity=quantity, _batch_sums=sums)


def flat_columns(result: Estimate) -> dict[str, Floats]:
    """A copy of the result's arrays."""
    return {column: np.array(getattr(result, column), ndmin=1).ravel() for column in COLUMNS}


def in_the_core(
    function: Callable[..., dict[str, Any]],
    inputs: Inputs,
    argument: Any,
    /,
    noisy_scores: bool = False,
    effort: Effort = USUAL_EFFORT,
    threads: int | None = None,
    memory: float | str | None = None,
    progress: bool | None = None,
    seed: int = 0,
) -> dict[str, Any]:
    """Call a `function` of the core that takes one `argument` of its own, with the options of `estimate`."""
    data = Data.of(inputs, noisy_scores, noisy_scores=flag(noisy_scores, "noisy_scores"))
    options = AutoOptions.of(effort, inputs)
    with running(threads, memory, progress, seed) as limits:
        return function(data, argument, options, limits)
