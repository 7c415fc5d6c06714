"""An estimator's first argument may be a sampler's own fit, which its adapter turns into `Chains`."""

import os
from dataclasses import replace
from typing import Any

from zerovar._input.chains import Chains
from zerovar._input.inputs import Inputs, read_inputs
from zerovar._input.selection import selected
from zerovar._runtime.errors import InputError
from zerovar._sources.files.stan import read_stan
from zerovar._sources.samplers.blackjax import from_blackjax
from zerovar._sources.samplers.numpyro import from_numpyro
from zerovar._sources.samplers.nutpie import from_nutpie, has_gradients
from zerovar._sources.samplers.pymc import from_pymc


def read_arguments(
    draws: Any,
    scores: Any,
    values: Any,
    log_weights: Any = None,
    *,
    var_names: Any = None,
    lazy: bool = False,
    is_block: bool = False,
) -> Inputs:
    """As `read_inputs`, for a fit too, and with only the integrands in `var_names`."""
    inputs = read_inputs(as_chains(draws, scores), scores, values, log_weights, lazy=lazy, is_block=is_block)
    return inputs if var_names is None else replace(inputs, integrands=selected(inputs.integrands, var_names))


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


def _adapter_of(fit: Any, *, has_scores: bool) -> Any:
    is_sequence = isinstance(fit, list | tuple) and len(fit) > 0
    is_path = all(isinstance(item, str | os.PathLike) for item in (fit if is_sequence else [fit]))
    if (is_path and not has_scores) or hasattr(type(fit), "stan_variables") or hasattr(fit, "runset"):
        return read_stan
    if hasattr(fit, "get_extra_fields"):
        return from_numpyro
    if hasattr(fit, "posterior") and hasattr(fit, "groups") and not hasattr(fit, "iloc"):
        return from_nutpie if has_gradients(fit) else from_pymc
    if hasattr(fit, "position") and hasattr(fit, "logdensity"):
        return from_blackjax
    if is_sequence and len(fit) == 2 and hasattr(fit[0], "logdensity"):
        return lambda pair: from_blackjax(*pair)
    return None
