"""BlackJAX's stacked states as `Chains`."""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from zerovar._input.chains import Chains
from zerovar._input.model import Record
from zerovar._runtime.errors import InputError
from zerovar._runtime.optional import require
from zerovar._sources.constants import Constants
from zerovar._sources.record import arithmetic_noise, matches_record
from zerovar._sources.samplers.attached import Landmarks
from zerovar._sources.samplers.common import assemble, explained, flat_names, flatten
from zerovar._sources.samplers.jax_model import JaxModel
from zerovar._sources.samplers.pytrees import check_continuous, flat, map_draws, named_leaves, on_rows


def from_blackjax(
    states: Any,
    info: Any = None,
    *,
    constrain: Callable[[Any], Any] | None = None,
    log_density: Callable[[Any], Any] | None = None,
) -> Chains:
    """Take the positions and gradients from the states that `jax.lax.scan` stacked, for one chain or several.

    Parameters
    ----------
    states
        States after warm-up, with leading axes (n,) or (chains, n).
    info
        The matching records of the transitions, from which divergences are reported.
    constrain
        From one position to a dict of the quantities to estimate. They are the position itself by default.
    log_density
        The function that was sampled. Needed if the states hold no gradient, as for a random walk, and by `refine`.

    Examples
    --------
    >>> import blackjax, jax, zerovar as zv  # doctest: +SKIP
    >>> nuts = blackjax.nuts(lambda p: -((p["mu"] - 2) ** 2) / 2, 1.0, jax.numpy.ones(1))  # doctest: +SKIP
    >>> _, (states, info) = blackjax.util.run_inference_algorithm(
    ...     jax.random.key(0), nuts, 500, initial_position={"mu": 2.0}
    ... )  # doctest: +SKIP
    >>> float(zv.estimate(zv.from_blackjax(states, info))["mu"].mean.round(3))  # doctest: +SKIP
    2.0
    """
    axes = np.ndim(getattr(states, "logdensity", 0.0))
    if not hasattr(states, "position") or axes not in (1, 2):
        raise InputError(
            "`states` must have the fields position and logdensity, stacked over draws as jax.lax.scan returns them. "
            "Pass the states of all draws, not the last one alone or the pair of states and info."
        )
    jax = require("jax", "from_blackjax")

    def by_chain(tree: Any) -> Any:
        return jax.tree.map(lambda leaf: np.asarray(leaf)[None] if axes == 1 else np.asarray(leaf), tree)

    positions = by_chain(states.position)
    check_continuous(positions)
    started, logs = time.perf_counter(), by_chain(states.logdensity)
    if hasattr(states, "logdensity_grad"):
        gradients = by_chain(states.logdensity_grad)
    elif callable(log_density):
        with explained("Differentiating `log_density`", "Pass the function of one position that was sampled."):
            logs, gradients = map_draws(jax.value_and_grad(log_density), positions)
        density, recorded = on_rows(jax.value_and_grad(log_density), positions), states.logdensity
        if not matches_record(logs, recorded) and not matches_record(
            logs, recorded, arithmetic_noise(density, flat(positions)[0, -1], logs.dtype)
        ):
            raise InputError(
                "`log_density` differs from the one that the states record. Pass the one that was sampled."
            )
    else:
        raise InputError("This sampler's states hold no gradient. Pass the function that was sampled as log_density=.")
    seconds = time.perf_counter() - started
    parameters = named_leaves(positions)
    chains = assemble(
        flatten(parameters),
        flat(gradients),
        parameters if constrain is None else named_leaves(map_draws(constrain, positions), "f"),
        getattr(info, "is_divergent", None),
        parameter_names=flat_names(parameters),
        score_time=seconds,
        _record=Record(logs.astype(np.float64)),
    )
    if not callable(log_density):
        return chains
    values = (_unchanged, "x") if constrain is None else (constrain, "f")
    evaluator = JaxModel(Landmarks.of(chains, logs), Constants(), positions, jax.value_and_grad(log_density), *values)
    return replace(chains, model=evaluator.as_model())


def _unchanged(position: Any) -> Any:
    return position
