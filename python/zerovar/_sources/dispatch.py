"""An estimator's first argument may be a sampler's own fit, which its adapter turns into `Chains`."""

import math
import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from zerovar._input.arrays import Layout, dask_array, stacked
from zerovar._input.chains import Chains
from zerovar._input.inputs import Inputs, read_inputs
from zerovar._input.integrands import Integrands
from zerovar._input.model import Model
from zerovar._input.selection import selected
from zerovar._runtime.errors import InputError, OverBudget
from zerovar._runtime.memory import budget_in_bytes
from zerovar._sources.files.stan import read_stan
from zerovar._sources.samplers.blackjax import from_blackjax
from zerovar._sources.samplers.numpyro import from_numpyro
from zerovar._sources.samplers.nutpie import from_nutpie, from_trace


def read_arguments(
    draws: Any,
    scores: Any,
    values: Any,
    log_weights: Any = None,
    *,
    var_names: Any = None,
    memory: float | str | None = None,
    lazy: bool = False,
    is_block: bool = False,
    for_quantiles: bool = False,
) -> Inputs:
    """As `read_inputs`, for a fit too, and with only the integrands in `var_names`.

    Several named values are joined into one table, which is refused if it would exceed a given `memory`.
    """
    draws = as_chains(draws, scores)
    is_own = values is None and isinstance(draws, Chains)
    if isinstance(named := draws.values if is_own else values, Mapping):
        wanted = [var_names] if isinstance(var_names, str) else var_names
        if isinstance(wanted, list | tuple) and wanted and all(isinstance(own, str) and own in named for own in wanted):
            named = {name: named[name] for name in wanted}
            draws, values = (replace(draws, values=named), None) if is_own else (draws, named)
        if memory is not None and len(named) > 1:
            _admit_joining(named, budget_in_bytes(memory))
    inputs = read_inputs(draws, scores, values, log_weights, lazy=lazy, is_block=is_block)
    if not for_quantiles and len(inputs.integrands.spoiled) == len(inputs.integrands.names):
        raise InputError("`values` are all infinite or NaN in some draws. Only `quantile` and `summary` can use them.")
    return inputs if var_names is None else replace(inputs, integrands=selected(inputs.integrands, var_names))


def budget_left(memory: float | str | None, inputs: Inputs) -> float | None:
    """What the copies of the values leave of a given budget. The default one is measured after they were made."""
    return None if memory is None else max(budget_in_bytes(memory) - inputs.integrands.copied_bytes, 1.0)


def _admit_joining(named: Mapping[Any, Any], budget: float) -> None:
    arrays = [part for own in named.values() for part in (own if isinstance(own, list | tuple) else [own])]
    needed = sum(getattr(array, "nbytes", 0) for array in arrays if dask_array(array) is None)
    if needed > budget:
        raise OverBudget(
            f"Joining the named `values` needs {needed / 1e6:,.1f} MB of memory, but the budget is {budget / 1e6:,.1f} "
            "MB. Choose one variable at a time with `var_names`, or raise `memory`."
        )


def as_chains(fit: Any, scores: Any = None) -> Any:
    """`fit` as `Chains` if it is a sampler's, and otherwise as it is. No sampler is imported to find out."""
    adapter = None if isinstance(fit, Chains) else _adapter_of(fit, has_scores=scores is not None)
    if adapter is None:
        return fit
    if scores is not None:
        raise InputError(
            "`scores` was given, but `draws` is a sampler's fit. Pass integrands as values=, and a model to the "
            "adapter, as in from_pymc(trace, model)."
        )
    return adapter(fit)


def with_model(draws: Any, scores: Any, model: Any) -> Chains:
    """The arguments as `Chains` that have the `model`, which may also be that of a PyMC or Bambi trace."""
    if model is not None and not isinstance(model, Model):
        if scores is None and _adapter_of(draws, has_scores=False) is from_trace:
            return from_nutpie(draws, model)
        raise InputError(
            f"`model` is {type(model).__name__}. Pass a zerovar.Model, or give a sampler's own model to its adapter, "
            "as in read_stan(fit, model=..., data=...)."
        )
    chains = as_chains(draws, scores)
    if not isinstance(chains, Chains):
        inputs = read_inputs(draws, scores, None, is_copy=True)
        tables = (stacked(own).reshape(-1, *inputs.draw_shape) for own in (inputs.draws, inputs.scores))
        draws, scores = map(inputs.rows.arranged, tables)
        found = inputs.integrands
        values = None if found.variables == {"x": inputs.draw_shape} else _by_name(found, inputs.rows)
        logs = None if inputs.log_weights is None else inputs.rows.arranged(inputs.log_weights)
        chains = Chains(
            draws, scores, values, parameter_names=found.coordinate_names, log_weights=logs, warnings=found.warnings
        )
    elif scores is not None:
        raise InputError("`scores` was given, but `draws` is a Chains and has its own. Leave it out.")
    return chains if model is None else replace(chains, model=model)


def _by_name(integrands: Integrands, rows: Layout) -> dict[str, Any]:
    ends = np.cumsum([math.prod(shape) for shape in integrands.variables.values()])
    parts = zip(integrands.variables.items(), np.split(stacked(integrands.table), ends[:-1], axis=1), strict=True)
    return {name: rows.arranged(part.reshape(-1, *shape)) for (name, shape), part in parts}


def _adapter_of(fit: Any, *, has_scores: bool) -> Any:
    is_sequence = isinstance(fit, list | tuple) and len(fit) > 0
    is_path = all(isinstance(item, str | os.PathLike) for item in (fit if is_sequence else [fit]))
    if (is_path and not has_scores) or hasattr(type(fit), "stan_variables") or hasattr(fit, "runset"):
        return read_stan
    if hasattr(fit, "get_extra_fields"):
        return from_numpyro
    if hasattr(fit, "posterior") and hasattr(fit, "groups") and not hasattr(fit, "iloc"):
        return from_trace
    if hasattr(fit, "position") and hasattr(fit, "logdensity"):
        return from_blackjax
    if is_sequence and len(fit) == 2 and hasattr(fit[0], "logdensity"):
        return lambda pair: from_blackjax(*pair)
    return None
