"""The `Model` of functions that JAX differentiates."""

import contextlib
import gc
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from zerovar._input.arrays import Floats
from zerovar._runtime.optional import require
from zerovar._sources.constants import Constants
from zerovar._sources.record import arithmetic_noise, effect_of_rounding
from zerovar._sources.samplers.attached import Attached, Landmarks
from zerovar._sources.samplers.pytrees import named_leaves

#: Every call is cut into batches of this size, so that each function is compiled once.
_BATCH = 64


class JaxModel(Attached):
    """In float64 if the functions allow it, whatever the sampler used.

    `density` maps one position to the log density and its gradient, and `constrain` maps it to the values, of which
    those without a name start with `stem`. `draws` is the tree of positions, with the leading axes (chains, n).
    """

    def __init__(
        self,
        landmarks: Landmarks,
        constants: Constants,
        draws: Any,
        density: Callable[[Any], Any],
        constrain: Callable[[Any], Any],
        stem: str,
    ) -> None:
        super().__init__(landmarks, constants)
        like = require("jax", "`model`").tree.map(lambda leaf: np.zeros(leaf.shape[2:], leaf.dtype), draws)
        self._stem = stem
        self._density, self._constrain = _InBatches(density, like), _InBatches(constrain, like)

    def _densities(self, known: Floats, points: Floats) -> tuple[Floats, Floats]:
        return _with_flat_scores(self._density(np.concatenate([known, points])))

    def _named(self, known: Floats, points: Floats) -> dict[str, Any]:
        return named_leaves(self._constrain(np.concatenate([known, points])), self._stem)

    def _rounding(self, known: Floats, log_densities: Floats) -> float:
        def as_sampled(points: Floats) -> tuple[Floats, Floats]:
            return _with_flat_scores(self._density(points, as_sampled=True))

        dtype = np.asarray(self._landmarks.points).dtype
        logs, scores = as_sampled(known)
        # A gap between the two precisions shows how coarse the data's constant terms are.
        gaps = 3 * np.abs(logs - log_densities) + effect_of_rounding(known.astype(dtype), scores)
        farthest = max(known - known[-1], key=np.linalg.norm)
        return float(gaps.max()) + arithmetic_noise(as_sampled, known[-1], dtype, farthest / 20)


class _InBatches:
    """A function of one position, which is a tree `like` this one, applied to rows of flat points."""

    def __init__(self, function: Callable[[Any], Any], like: Any) -> None:
        self._function, self._like = function, like
        self._compiled: dict[bool, Any] = {}
        self._allows_float64 = True

    def __reduce__(self) -> tuple[Any, ...]:
        return _InBatches, (self._function, self._like)

    def __call__(self, points: Floats, *, as_sampled: bool = False) -> Any:
        if self._allows_float64 and not as_sampled:
            # A scan may start in float32, or the sampler may hold a trace. Any other fault will show again below.
            with contextlib.suppress(Exception):
                return self._apply(points, is_widened=True)
            self._allows_float64 = False
        return self._apply(points, is_widened=False)

    def _apply(self, points: Floats, *, is_widened: bool) -> Any:
        jax = require("jax", "`model`")
        is_double = is_widened or any(leaf.dtype == np.float64 for leaf in jax.tree.leaves(self._like))
        padded = points[np.arange(len(points) + -len(points) % _BATCH) % len(points)]
        with (jax if hasattr(jax, "enable_x64") else require("jax.experimental", "`model`")).enable_x64(is_double):
            batches = np.split(padded.astype(np.float64 if is_double else np.float32), len(padded) // _BATCH)
            if is_widened not in self._compiled:
                self._compiled[is_widened] = _executable(partial(self._at_one, is_widened=is_widened), batches[0])
            parts = [jax.device_get(self._compiled[is_widened](batch)) for batch in batches]
        return jax.tree.map(lambda *leaves: np.concatenate(leaves)[: len(points)], *parts)

    def _at_one(self, point: Any, *, is_widened: bool) -> Any:
        jax = require("jax", "`model`")
        leaves, structure = jax.tree.flatten(self._like)
        parts = zip(jax.numpy.split(point, np.cumsum([leaf.size for leaf in leaves])[:-1]), leaves, strict=True)
        shaped = (part.reshape(leaf.shape).astype(point.dtype if is_widened else leaf.dtype) for part, leaf in parts)
        return self._function(structure.unflatten(shaped))


def _executable(function: Callable[[Any], Any], batch: Any) -> Any:
    """With no trace left behind.

    While a trace of a NumPy array lives, JAX gives every other trace the same precision for it, which then fails. So
    one that was left in float64 would break the user's next run.
    """
    jax = require("jax", "`model`")
    try:
        return jax.jit(jax.vmap(function)).lower(batch).compile()
    finally:
        gc.collect()


def _with_flat_scores(pair: Any) -> tuple[Floats, Floats]:
    logs, gradients = pair
    return logs, np.hstack([leaf.reshape(len(logs), -1) for leaf in named_leaves(gradients).values()])
