"""Neural control variates."""

import importlib
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from zerovar import _core
from zerovar._input.arrays import Floats, stacked
from zerovar._input.data import Data
from zerovar._input.inputs import Inputs, without_weights
from zerovar._result.building import build_estimate
from zerovar._result.estimate import Estimate
from zerovar._runtime.errors import OverBudget
from zerovar._runtime.optional import require
from zerovar._runtime.options import integer
from zerovar._runtime.running import Limits, running
from zerovar._sources.dispatch import budget_left, read_arguments

_NETWORKS = 5
#: Each network predicts two contiguous blocks, stops by the next, and learns from the rest.
_BLOCKS = 2 * _NETWORKS
_LEAST_DRAWS = 5 * _BLOCKS
#: Training on more draws than this would see each of them only a few times.
_MOST_TRAINING_DRAWS = 50_000


def neural(
    draws: Any,
    scores: Any = None,
    values: Any = None,
    *,
    var_names: str | Sequence[str] | None = None,
    width: int = 32,
    depth: int = 2,
    steps: int = 1500,
    threads: int | None = None,
    memory: float | str | None = None,
    progress: bool | None = None,
    seed: int = 0,
) -> Estimate:
    """Neural control variates: a Stein operator on a small network, beside the polynomials of `estimate`. Needs JAX.

    For a network h from ℝᵈ to ℝᵈ, u = ∇·h + h·s has mean zero (Wan, Zhong, Xiong and Zhu, 2020). Five networks learn
    what a quadratic ZV-CV leaves of the integrands. Each stops early on a held-out block of draws, and gives u on two
    more that it never saw. Polynomials are then fitted to f and to f − u, and all are averaged as in `estimate`, so
    a network that does not help gets little weight.

    Parameters
    ----------
    width, depth
        The units in each hidden layer, and the number of those layers.
    steps
        The most steps of Adam. ``diagnostics["steps"]`` has those that were taken.
    draws, scores, values, threads, memory, progress, seed
        As for `estimate`. JAX chooses its own threads.
    var_names
        As for `summary`.

    Examples
    --------
    >>> import numpy as np, zerovar as zv
    >>> x = np.random.default_rng(0).normal(size=1000)
    >>> print(zv.neural(x, -x, np.abs(x), steps=300).mean.round(2), np.sqrt(2 / np.pi).round(2))
    0.8 0.8
    """
    require("jax", "neural")
    inputs = without_weights(read_arguments(draws, scores, values, var_names=var_names, memory=memory))
    sizes = integer(width, "width", 1, 4096), integer(depth, "depth", 1, 16), integer(steps, "steps", 1)
    with running(threads, budget_left(memory, inputs), progress, seed) as limits:
        report = _average(inputs, sizes, limits)
    report["diagnostics"].setdefault("steps", 0)
    return build_estimate(report, inputs.integrands)


def _average(inputs: Inputs, sizes: tuple[int, int, int], limits: Limits) -> dict[str, Any]:
    data = Data.of(inputs)
    learner = _core.learner(data, limits)
    if learner is None or learner.distinct_draws < _LEAST_DRAWS:
        report = _core.average_with_network(data, None, limits)
        message = f"No network was trained, because there are fewer than {_LEAST_DRAWS} distinct draws. Draw more."
        report["warnings"] += [{"about_scores": False, "message": message, "integrands": [], "subject": None}] * bool(
            learner
        )
        return report
    controls, steps = _cross_fitted(inputs, learner, sizes, limits)
    report = _core.average_with_network(data, [stacked(inputs.integrands.table) - controls], limits)
    report["diagnostics"]["steps"] = steps
    return report


def _cross_fitted(
    inputs: Inputs, learner: _core.Learner, sizes: tuple[int, int, int], limits: Limits
) -> tuple[Floats, int]:
    """u at every draw, from the network that did not see it; and the steps that training took."""
    network, data = importlib.import_module("zerovar._stein.network"), Data.of(inputs)
    count, integrands = inputs.rows.total, len(inputs.integrands.names)
    block_len = min(count, _MOST_TRAINING_DRAWS) // _BLOCKS
    dimension = inputs.draws[0].shape[1]
    needed = (
        _NETWORKS * network.bytes_needed(sizes, dimension, integrands, _BLOCKS * block_len) + 24 * count * integrands
    )
    if needed > limits.memory:
        raise OverBudget(
            f"Training needs {needed / 1e9:.2g} GB of memory, but the budget is {limits.memory / 1e9:.2g} GB. "
            "Use fewer integrands at a time or a lower `width`, or raise `memory`."
        )

    points = [table.reshape(count, -1) for table in _core.whitened_points(data, limits)]
    edges = np.linspace(0, count, _BLOCKS + 1).astype(int)
    # Blocks of one length let the networks train side by side.
    blocks = np.array([np.linspace(a, b, block_len, endpoint=False).astype(int) for a, b in pairwise(edges)])
    seen = [np.roll(blocks, -2 * (k + 1), axis=0)[:-2].ravel() for k in range(_NETWORKS)]
    targets = []
    for rows in seen:
        residuals = _core.polynomial_residuals(data, learner, np.sort(rows).tolist(), limits).reshape(len(rows), -1)
        targets.append(residuals[np.argsort(np.argsort(rows))])
    # Dividing by the largest first keeps the squares from overflowing.
    reach = np.maximum(np.abs(targets).max(axis=(0, 1)), 1e-300)
    spreads = np.maximum(np.std(targets / reach, axis=(0, 1)), 1e-6) * reach
    logs = np.zeros(count) if inputs.log_surrogate_ratios is None else inputs.log_surrogate_ratios
    ratios = np.exp(logs - logs.max())
    points.append((ratios / ratios.mean()).astype(np.float32))

    trained = network.train([table[np.array(seen)] for table in points], targets / spreads, block_len, sizes, limits)
    parts = [trained.predict(k, [table[edges[2 * k] : edges[2 * k + 2]] for table in points]) for k in range(_NETWORKS)]
    return np.concatenate(parts) * spreads, trained.steps
