"""What chains of fresh draws keep: their form in the map's variables, and the sampler's own draws."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from zerovar._input.arrays import Floats
from zerovar._input.model_values import NamedValues


@dataclass(frozen=True)
class Mapped:
    """Fresh draws as the core fits its controls on them, and what their map told it.

    Where there is a neck they are in the map's variables, since every fit would follow the huge scores there alone.
    """

    draws: Floats
    scores: Floats
    #: These are the fields of the core's `Mapping`.
    shared: list[int]
    unreached: float
    may_have_modes: bool


@dataclass(frozen=True)
class Fresh:
    #: It belongs to the chains that have these very objects.
    draws: Any
    scores: Any
    mapped: Mapped
    #: What every result repeats.
    diagnostics: Mapping[str, Any]
    #: The `Chains` that were refined, without their values. Those follow, with one row for each of the `points`.
    sampled: Any
    points: Floats
    sampled_values: Mapping[str, Any]

    def followed(self, follow: Callable[[NamedValues], NamedValues]) -> "Fresh":
        """With the sampler's values taken through a step that the fresh ones took."""
        return replace(self, sampled_values=follow(lambda _: self.sampled_values)(self.points))


def fresh_of(chains: Any) -> Fresh | None:
    """If `chains` are what `refine` gave, and still have its draws."""
    fresh: Fresh | None = getattr(chains, "_fresh", None)
    return fresh if fresh and fresh.draws is chains.draws and fresh.scores is chains.scores else None


def accepted_rows(log_weights: Floats) -> Any:
    """Rejection sampling, after which independent draws need no weights. It gives the same rows every time."""
    return np.flatnonzero(np.random.default_rng(0).random(len(log_weights)) < np.exp(log_weights - log_weights.max()))
