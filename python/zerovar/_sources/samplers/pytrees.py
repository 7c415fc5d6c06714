"""JAX pytrees whose leaves have leading axes (chains, n)."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from zerovar._runtime.errors import InputError
from zerovar._runtime.optional import require
from zerovar._sources.record import Density
from zerovar._sources.samplers.common import discrete_error, flatten

#: Draws evaluated at once. A model's intermediate arrays are this many times their usual size.
_BATCH = 32


def named_leaves(tree: Any, stem: str = "x") -> dict[str, NDArray[Any]]:
    """The leaves by their paths, such as "layer.weights", in JAX's order. Those without a name start with `stem`."""
    leaves = require("jax", "Reading JAX's draws").tree_util.tree_leaves_with_path(tree)
    named = {}
    for path, leaf in leaves:
        keys = [str(getattr(key, "key", getattr(key, "name", getattr(key, "idx", key)))) for key in path]
        named[".".join(keys if path and not hasattr(path[0], "idx") else [stem, *keys])] = np.asarray(leaf)
    if len(named) < len(leaves):
        raise InputError("Two parameters have the same name once their keys are joined by dots. Rename one.")
    return named


def check_continuous(tree: Any) -> None:
    if discrete := [name for name, leaf in named_leaves(tree).items() if leaf.dtype.kind in "biu"]:
        raise discrete_error(discrete)


def map_draws(function: Callable[[Any], Any], tree: Any) -> Any:
    """Apply a function of one draw to every draw."""
    jax = require("jax", "Reading JAX's draws")
    leading = jax.tree.leaves(tree)[0].shape[:2]
    flat = jax.tree.map(lambda leaf: leaf.reshape(leading[0] * leading[1], *leaf.shape[2:]), tree)
    count = leading[0] * leading[1]
    # Whole batches only, since a shorter last one would be compiled again.
    batch = min(_BATCH, count)
    padded = jax.tree.map(lambda leaf: leaf[np.arange(count + -count % batch) % count], flat)
    mapped = jax.lax.map(function, padded, batch_size=batch)
    return jax.tree.map(lambda leaf: np.asarray(leaf)[:count].reshape(*leading, *leaf.shape[1:]), mapped)


def flat(tree: Any) -> NDArray[Any]:
    """The leaves side by side, as (chains, n, d)."""
    return flatten(named_leaves(tree))


def on_rows(value_and_grad: Callable[[Any], Any], like: Any) -> Density:
    """A function of one draw, as one of rows of `flat` draws that have the structure of those in `like`."""
    jax = require("jax", "Reading JAX's draws")
    leaves, structure = jax.tree.flatten(like)

    def density(points: Any) -> tuple[Any, Any]:
        parts = zip(np.split(points, np.cumsum([leaf[0, 0].size for leaf in leaves])[:-1], axis=1), leaves, strict=True)
        tree = structure.unflatten(part.reshape(1, len(points), *leaf.shape[2:]) for part, leaf in parts)
        values, gradients = map_draws(value_and_grad, tree)
        return values[0], flat(gradients)[0]

    return density
