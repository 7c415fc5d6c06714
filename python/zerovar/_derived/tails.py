"""A smooth tail through a value's outer quantiles, for where too few draws lie to estimate them one by one.

The logarithm of dQ/d log p is taken to be linear in log p, as in a generalised Pareto tail (Pickands, 1975), and in Q,
which allows for a smooth factor in the density.
"""

from dataclasses import dataclass

import numpy as np

from zerovar._input.arrays import Floats

#: A quantile is precise if its error is below this share of the step to the next.
_PRECISE = 0.2
#: The fewest precise steps that give a tail's shape: one more than it has coefficients.
_LEAST_STEPS = 4
#: The share of a step that the form itself is taken to miss.
_MISFIT = 0.02
#: The tail is dropped if some step or quantile lies further from it than so many errors.
_CONTRADICTION = 3.0
#: The continuation depends a little on its own quantiles, and each round gains about a digit of them.
_ROUNDS = 4


@dataclass(frozen=True)
class Tail:
    #: The precise ones as they were, and the outer ones continued.
    quantiles: Floats
    log_densities: Floats


def lower_tail(probs: Floats, quantiles: Floats, errors: Floats) -> Tail | None:
    """From `quantiles` at increasing `probs`, if enough of the last are precise, and none contradicts it."""
    logs, steps = np.log(probs), np.diff(quantiles)
    spans, first = np.diff(logs), np.flatnonzero(~(errors[:-1] < _PRECISE * steps)).max(initial=-1) + 1
    if len(steps) - first < _LEAST_STEPS:
        return None

    def at_nodes(heights: Floats) -> Floats:
        return np.column_stack([np.ones(len(logs)), logs, (heights - quantiles[first]) / steps[first]])

    def between_nodes(heights: Floats) -> Floats:
        return np.asarray(at_nodes(heights)[1:] + at_nodes(heights)[:-1]) / 2

    noise = np.hypot(errors[:-1] / steps, _MISFIT)[first:]
    design, response = between_nodes(quantiles)[first:] / noise[:, None], np.log(steps / spans)[first:] / noise
    factors = np.linalg.lstsq(design, response, rcond=None)[0]
    heights = np.maximum(quantiles, quantiles[first])
    for _ in range(_ROUNDS):
        outer = (np.exp(between_nodes(heights) @ factors) * spans)[:first]
        heights[:first] = quantiles[first] - np.cumsum(outer[::-1])[::-1]
    fits = (abs(design @ factors - response) <= _CONTRADICTION).all()
    agrees = (abs(heights - quantiles) <= _CONTRADICTION * errors).all()
    return Tail(heights, logs - at_nodes(heights) @ factors) if fits and agrees else None
