"""A nutpie trace as `Chains`."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from zerovar._input.chains import Chains
from zerovar._input.labels import listing
from zerovar._input.model import Record
from zerovar._runtime.errors import InputError
from zerovar._sources.samplers.attached import Unusable
from zerovar._sources.samplers.bambi import is_bambi, pymc_model
from zerovar._sources.samplers.common import explained
from zerovar._sources.samplers.pymc import from_pymc, model_in_context
from zerovar._sources.samplers.pymc_density import PymcDensity
from zerovar._sources.samplers.pymc_model import with_pymc_model
from zerovar._sources.samplers.traces import Trace

_STORED = ("unconstrained_draw", "gradient")
#: The draws whose spread sets the step of a finite difference.
_SPREAD_FROM = 100
#: Those of priors that may need a correction. PyMC 5's LKJCorr is a vector on an interval.
_DOUBTED_TRANSFORMS = r"_(ordered__|chain__|cholesky-cov-packed__|interval___0$)"


def from_trace(trace: Any) -> Chains:
    """With the gradients that the trace holds, or else with those of the current PyMC model."""
    read = Trace(trace)
    return from_pymc(trace) if (chains := _from_stored(read)) is None else _with_model(chains, read, None)


def from_nutpie(trace: Any, model: Any = None) -> Chains:
    """Take the draws of ``nutpie.sample(..., store_gradient=True, store_unconstrained=True)``.

    Without those options, pass the PyMC `model`, and the scores are computed from it. With them, a model that is passed
    or in context is only kept, for `refine` and `log_marginal_likelihood`.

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
    read = Trace(trace)
    chains = _from_stored(read)
    if chains is None and model is None:
        raise InputError(
            "The trace lacks the gradients or the unconstrained draws of some or all of the posterior. Sample with "
            "store_gradient=True and store_unconstrained=True or, for a PyMC model, pass it as the second argument."
        )
    # Only the model can tell whether an angle's density is continuous all round, which raises the gain.
    if chains is None or (chains._angles and model is not None):
        return from_pymc(trace, model)
    return _with_model(chains, read, model)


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


def _with_model(chains: Chains, trace: Trace, given: Any) -> Chains:
    """The stored gradients need no model, so one that cannot serve is refused only when it is used."""
    stored = next((own for name in ("logp", "lp") if (own := trace.matched(name)) is not None), None)
    is_recorded = stored is not None and np.isfinite(rows := trace.rows(stored)).all()
    logs = trace.layout.arranged(rows) if is_recorded else None
    is_bambis = trace.attribute("modeling_interface") == "bambi"
    model = model_in_context() if given is None and not is_bambis else given
    if model is not None:
        try:
            with explained("Reading `model`", "Pass the PyMC or Bambi model that was sampled."):
                if is_bambis and not is_bambi(model):
                    raise InputError("Bambi changed this trace after sampling. Pass its own model to from_nutpie.")
                built = pymc_model(model) if is_bambi(model) else model
                shapes = _shapes(built, chains.parameter_names or [])
                density = PymcDensity(built, shapes, np.asarray(chains.draws[0][:_SPREAD_FROM]))
            return with_pymc_model(chains, trace, model, density, logs)
        except InputError as error:
            # The model in context need have nothing to do with this trace.
            if given is not None:
                chains = replace(chains, model=Unusable(str(error)).as_model())
    return chains if logs is None else replace(chains, _record=_bare_record(logs, chains))


def _shapes(model: Any, labels: Sequence[str]) -> list[tuple[int, ...]]:
    """Of the value variables, which nutpie lays out in the order of the free ones and labels as name_i.j."""
    shapes: list[tuple[int, ...]] = []
    start = 0
    for name in (model.rvs_to_values[variable].name for variable in model.free_RVs):
        end, shape = start, tuple[int, ...]()
        if start < len(labels) and labels[start] == name:
            end += 1
        else:
            while end < len(labels) and (index := re.fullmatch(rf"{re.escape(name)}_([0-9.]+)", labels[end])):
                end, shape = end + 1, tuple(int(own) + 1 for own in index[1].split("."))
        if end - start != math.prod(shape):
            raise InputError(f"The trace has no coordinates of {listing([name])}. Pass the model that was sampled.")
        shapes.append(shape)
        start = end
    if start < len(labels):
        raise InputError(f"`model` lacks the trace's {listing(labels[start:])}. Pass the model that was sampled.")
    return shapes


def _bare_record(logs: Any, chains: Chains) -> Record:
    """With what the coordinates' labels show of the constants. No name in Stan ends in __, or has an index as _i."""
    labels, values = chains.parameter_names or (), chains.values or {}
    has_index = any(own.endswith("_0") and own not in values and own[:-2] in values for own in labels)
    if not (has_index or any(re.search(r"__(_[0-9.]+)?$", own) for own in labels)):
        doubt = "nutpie's logp omits constants if the model is Stan's. For a PyMC model, pass it to from_nutpie."
        return Record(logs, doubt, "logp")
    if doubted := [label for label in labels if re.search(_DOUBTED_TRANSFORMS, label)]:
        doubt = f"The prior of {listing(doubted, most=1)} may lack a constant, which from_nutpie adds given the model."
        return Record(logs, doubt, "logp")
    return Record(logs)
