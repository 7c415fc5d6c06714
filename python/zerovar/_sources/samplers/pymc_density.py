"""A PyMC model's log density and its gradient, at rows of flat draws."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from zerovar._input.arrays import Floats
from zerovar._runtime.optional import require
from zerovar._sources.samplers.batched import Batched
from zerovar._sources.samplers.common import unflatten


class PymcDensity:
    """With the Jacobian, and with the data that the model has now. `draws` are some of its own."""

    def __init__(self, model: Any, shapes: list[tuple[int, ...]], draws: Floats) -> None:
        # PyMC 5's sample_posterior_predictive lists the observed variables twice, which breaks the model's own logp.
        observed, model.observed_RVs = model.observed_RVs, list(dict.fromkeys(model.observed_RVs))
        try:
            (self._logp,) = with_present_data([model.logp()])
        finally:
            model.observed_RVs = observed
        self.inputs = [model.rvs_to_values[variable] for variable in model.free_RVs]
        self.shapes, self.sizes = shapes, [math.prod(shape) for shape in shapes]
        self._step = 1e-3 * np.random.default_rng(0).normal(size=draws.shape[1]) * draws.std(axis=0)
        self._draw = draws[-1].copy()

    def __call__(self, points: Floats, progress: bool | None = False, like: Sequence[Any] | None = None) -> list[Any]:
        """The options are those of `Batched`."""
        return self._function(unflatten(points, self.shapes), progress, like)

    @cached_property
    def _function(self) -> Batched:
        tools = require("pymc.pytensorf", "from_pymc")
        stable = tools.rewrite_pregrad(require("pytensor", "from_pymc").graph.clone_replace(self._logp))
        function = Batched(self.inputs, [self._logp, tools.gradient(stable, self.inputs)])
        # The record vouches for the batched log density, but only a central difference does for its gradient.
        logs, scores = function(unflatten(self._draw + np.outer([-1, 1], self._step), self.shapes))
        allowed = 1e-4 * np.linalg.norm(scores * self._step) + 1e-13 * abs(logs[0])
        if not abs(logs[1] - logs[0] - scores.sum(axis=0) @ self._step) <= allowed:
            function.is_vectorised = False
        return function


def with_present_data(outputs: list[Any]) -> list[Any]:
    """A copy of the graph that `pymc.set_data` does not reach."""
    pytensor = require("pytensor", "from_pymc")
    shared = (own for own in ancestors(outputs) if isinstance(own, pytensor.compile.SharedVariable))
    # set_data puts a new array in the container, so the old one need not be copied.
    copies = {
        own: type(own)(type=own.type, value=own.get_value(borrow=True), strict=False, name=own.name) for own in shared
    }
    return list(pytensor.graph.clone_replace(outputs, copies))


def ancestors(outputs: list[Any], blockers: list[Any] | None = None) -> Any:
    return require("pytensor.graph", "from_pymc").ancestors(outputs, blockers)
