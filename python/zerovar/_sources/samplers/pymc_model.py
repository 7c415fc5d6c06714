"""The `Model` of a PyMC or Bambi fit."""

from dataclasses import replace
from typing import Any

import numpy as np

from zerovar._input.arrays import Floats
from zerovar._input.chains import Chains
from zerovar._runtime.errors import InputError
from zerovar._sources.constants import Constants
from zerovar._sources.samplers.attached import Attached, Landmarks, Unusable
from zerovar._sources.samplers.bambi import as_reported, centrings, is_bambi, pymc_model
from zerovar._sources.samplers.batched import Batched
from zerovar._sources.samplers.common import explained, unflatten
from zerovar._sources.samplers.pymc_constants import constants_of
from zerovar._sources.samplers.pymc_density import PymcDensity, with_present_data
from zerovar._sources.samplers.pymc_labels import places_in_model
from zerovar._sources.samplers.traces import Trace


def with_pymc_model(chains: Chains, trace: Trace, model: Any, density: PymcDensity, log_densities: Any) -> Chains:
    """`model` is PyMC's or Bambi's, and `log_densities` are PyMC's own in the draws' layout, or None."""
    try:
        with explained("Reading the priors and the deterministics of `model`", "Pass a zerovar.Model as model=."):
            constants = constants_of(pymc_model(model) if is_bambi(model) else model)
            evaluator = _PymcModel(Landmarks.of(chains, log_densities), constants, trace, model, density)
    except InputError as error:
        return replace(chains, model=Unusable(str(error)).as_model())
    record = None if log_densities is None else constants.record(log_densities, "lp")
    return replace(chains, model=evaluator.as_model(), _record=record)


class _PymcModel(Attached):
    """It keeps graphs, and not the model, to which the user may add variables."""

    def __init__(
        self, landmarks: Landmarks, constants: Constants, trace: Trace, model: Any, density: PymcDensity
    ) -> None:
        super().__init__(landmarks, constants)
        self._density, self._centrings = density, centrings(model) if is_bambi(model) else []
        built = pymc_model(model) if is_bambi(model) else model
        variables = [own for own in (*built.free_RVs, *built.deterministics) if own.name in trace.variables]
        self._places = {own.name: places_in_model(built, own.name, trace.variables[own.name]) for own in variables}
        self._function = Batched(density.inputs, with_present_data(built.replace_rvs_by_values(variables)))

    def _densities(self, known: Floats, points: Floats) -> tuple[Floats, Floats]:
        first = self._density(known)
        logs, scores = _followed_by(first, self._density(points, like=first)) if len(points) else first
        return logs, scores

    def _named(self, known: Floats, points: Floats) -> dict[str, Any]:
        arrays = self._function(unflatten(known, self._density.shapes))
        if len(points):
            arrays = _followed_by(arrays, self._function(unflatten(points, self._density.shapes), like=arrays))
        named = as_reported(dict(zip(self._places, arrays, strict=True)), self._centrings)
        return {
            name: named[name].reshape(len(named[name]), -1)[:, places]
            for name, places in self._places.items()
            if named[name][0].size == places.size
        }


def _followed_by(first: list[Any], second: list[Any]) -> list[Any]:
    return [np.concatenate(pair) for pair in zip(first, second, strict=True)]
