"""A nutpie trace as `Chains`."""

from typing import Any

import numpy as np

from zerovar._input.chains import Chains
from zerovar._runtime.errors import InputError
from zerovar._sources.samplers.pymc import from_pymc
from zerovar._sources.samplers.traces import Trace

_STORED = ("unconstrained_draw", "gradient")


def from_trace(trace: Any) -> Chains:
    """With the gradients that the trace holds, or else with those of the current PyMC model."""
    return _from_stored(Trace(trace)) or from_pymc(trace)


def from_nutpie(trace: Any, model: Any = None) -> Chains:
    """Take the draws of ``nutpie.sample(..., store_gradient=True, store_unconstrained=True)``.

    Without those options, pass the PyMC `model`, and the scores are computed from it.

    Examples
    --------
    >>> import nutpie, pymc as pm, zerovar as zv  # doctest: +SKIP
    >>> with pm.Model() as model:  # doctest: +SKIP
    ...     rate = pm.Gamma("rate", 3, 2)
    >>> trace = nutpie.sample(
    ...     nutpie.compile_pymc_model(model), store_gradient=True, store_unconstrained=True, seed=1, progress_bar=False
    ... )  # doctest: +SKIP
    >>> float(zv.estimate(zv.from_nutpie(trace))["rate"].mean.round(3))  # doctest: +SKIP
    1.5
    """
    chains = _from_stored(Trace(trace))
    if chains is None and model is None:
        raise InputError(
            "The trace lacks the gradients or the unconstrained draws of some or all of the posterior. Sample with "
            "store_gradient=True and store_unconstrained=True or, for a PyMC model, pass it as the second argument."
        )
    # Only the model can tell whether an angle's density is continuous all round, which raises the gain.
    return from_pymc(trace, model) if chains is None or (chains._angles and model is not None) else chains


def _from_stored(trace: Trace) -> Chains | None:
    stored = [trace.matched(name) for name in _STORED]
    if any(variable is None for variable in stored):
        return None
    # Some releases fill what they did not store with NaN.
    if any(np.isnan(trace.rows(variable.transpose("chain", "draw", ...)[..., 0])).any() for variable in stored):
        return None
    draws, scores = (trace.by_chain(variable) for variable in stored)
    labels = stored[1].coords.get("unconstrained_parameter")
    names = None if labels is None else [str(label) for label in labels.to_numpy()]
    angles = {column: False for column, name in enumerate(names or ()) if "_circular__" in name}
    return trace.chains(draws, scores, parameter_names=names, _angles=angles)
