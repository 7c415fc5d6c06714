"""Vector-valued control functionals."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from zerovar import _core
from zerovar._input.arrays import finite_array, stacked
from zerovar._input.data import Data
from zerovar._input.inputs import Inputs, without_weights
from zerovar._input.integrands import Integrands, unnamed
from zerovar._input.labels import printable
from zerovar._result.building import build_estimate
from zerovar._result.estimate import COLUMNS, Estimate
from zerovar._runtime.errors import InputError
from zerovar._runtime.running import running
from zerovar._sources.dispatch import read_arguments
from zerovar._stein.kernels import Kernel, kernel_options


def vector_cf(
    draws: Any,
    scores: Any,
    values: Any,
    *,
    task_covariance: Any = None,
    kernel: Kernel | None = None,
    stein_order: int = 1,
    whiten: bool = True,
    ridge: float | None = None,
    threads: int | None = None,
    memory: float | str | None = None,
    progress: bool | None = None,
) -> Estimate:
    """Vector-valued control functionals: related integrands, each with its own few draws, share their strength.

    All tasks are interpolated at once, each with its own constant, which is its estimate. Between a draw x of task t
    and a draw y of task u the kernel is Bₜᵤ k₀(x, y), where each draw brings the score of its own target (Sun, Barp
    and Briol, 2023). With B the identity, a given kernel and ``whiten=False``, it equals `cf` on each task.

    Parameters
    ----------
    draws, scores, values
        Lists with an entry for each task, or dicts with the tasks' names as keys. Each entry is as for `cf`, with one
        integrand. Targets and numbers of draws may differ; the coordinates must be the same.
    task_covariance
        B, in the units of `values`, up to a factor. By default it maximises the restricted likelihood of a Gaussian
        process, and is reported in ``diagnostics["task_covariance"]``.
    kernel
        As for `cf`, but the default's lengthscale maximises that likelihood too.
    whiten
        Work in the whitened coordinates of the task with the most draws.
    stein_order, ridge, threads, memory, progress
        As for `cf`.

    Examples
    --------
    >>> import numpy as np, zerovar as zv
    >>> many, few = np.split(np.random.default_rng(0).normal(size=130), [100])
    >>> result = zv.vector_cf([many, few], [-many, -few], [np.cos(2 * many), 3 * np.cos(2 * few) + few])
    >>> print(result.mean.round(2), (np.exp(-2) * np.array([1, 3])).round(2))
    [0.14 0.41] [0.14 0.41]
    """
    keys, tasks = _read_tasks(draws, scores, values)
    options = kernel_options(kernel, stein_order, whiten, ridge)
    options["task_covariance"] = None if task_covariance is None else _read_covariance(task_covariance, len(tasks))
    with running(threads, memory, progress) as limits:
        reports = _core.vector_cf([Data.of(task) for task in tasks], options, limits)

    report: dict[str, Any] = {column: [own[column][0] for own in reports] for column in COLUMNS}
    report["constant"] = [task for task, own in enumerate(reports) if own["constant"]]
    report["warnings"] = [
        warning | {"integrands": [task]} for task, own in enumerate(reports) for warning in own["warnings"]
    ]
    report["method"], report["diagnostics"] = reports[0]["method"], reports[0]["diagnostics"]
    report["diagnostics"]["task_covariance"] = report["diagnostics"]["task_covariance"].reshape(len(tasks), -1)
    table, shape = [block for task in tasks for block in task.integrands.table], (len(tasks),)
    names = [str(key) for key in keys]
    is_named = isinstance(draws, Mapping)
    labels = Integrands(table, shape, names, dict.fromkeys(names, ())) if is_named else unnamed(table, shape, None, "f")
    return build_estimate(report, labels)


def _read_tasks(*arguments: Any) -> tuple[list[Any], list[Inputs]]:
    try:
        keys = [list(given) if isinstance(given, Mapping) else list(range(len(given))) for given in arguments]
    except TypeError:
        keys = [[]]
    if not keys[0] or any(set(own) != set(keys[0]) for own in keys) or len(set(map(str, keys[0]))) < len(keys[0]):
        raise InputError(
            "`draws`, `scores` and `values` need an entry for each task. Pass three lists of one length, or three "
            "dicts with the same keys."
        )
    return keys[0], [_read_task(key, *(given[key] for given in arguments)) for key in keys[0]]


def _read_task(key: object, draws: Any, scores: Any, values: Any) -> Inputs:
    try:
        task = read_arguments(draws, scores, values)
        # The core would refuse these too, but without the task's name.
        for name, table in ("draws", task.draws), ("scores", task.scores), ("values", task.integrands.table):
            finite_array(stacked(table), name)
        if len(task.integrands.names) > 1 or task.log_surrogate_ratios is not None:
            raise InputError("`values` must be one integrand, and `scores` the target's own. Make a task of each.")
        return without_weights(task)
    except InputError as error:
        raise InputError(f"In task {printable(str(key))}: {error}") from None


def _read_covariance(given: Any, count: int) -> Any:
    matrix = np.atleast_2d(finite_array(given, "task_covariance"))
    if matrix.shape != (count, count):
        raise InputError(
            f"`task_covariance` has shape {matrix.shape}. Give it a row and a column for each of {count} tasks."
        )
    return matrix.tolist()
