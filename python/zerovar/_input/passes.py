"""One pass over Dask's chunks, which serves every job that is waiting and can bring some rows back."""

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from zerovar import _core
from zerovar._input.arrays import Floats, as_numbers
from zerovar._runtime.optional import require
from zerovar._runtime.running import Limits
from zerovar._runtime.scheduling import computed

Indices: TypeAlias = NDArray[np.int64]

#: The sums that one task merges.
_FAN_IN = 4
#: Dask runs the tasks side by side, so each has one thread. The memory only bounds its blocks in flight.
_WORKER_MEMORY = 2.5e8
#: The places of the draws, the scores and any weights' logarithms among the arrays.
_POINTS, _LOG_WEIGHTS = (0, 1), -1


@dataclass(frozen=True)
class Job:
    """Sums over the rows `start` to `stop` of one array."""

    array: int
    #: What the core computes.
    sums: bytes
    start: int
    stop: int
    needs_points: bool
    needs_log_weights: bool

    @property
    def arrays(self) -> list[int]:
        return [self.array, *(_POINTS if self.needs_points else ()), *[_LOG_WEIGHTS] * self.needs_log_weights]


@dataclass(frozen=True)
class _Plan:
    """What every chunk's task is told."""

    jobs: list[Job]
    rows: Indices | None
    edges: Indices
    #: For each of all arrays, where it is among the task's chunks.
    places: list[int | None]


def run_pass(arrays: list[Any], jobs: list[Job], rows: Indices | None) -> tuple[list[bytes], list[Floats]]:
    """The sums for each of `jobs`, and these increasing `rows` of each of the `arrays`, whose chunks line up."""
    dask = require("dask", "Reading Dask arrays")
    edges = np.cumsum([0, *arrays[0].chunks[0]])
    read = sorted({k % len(arrays) for job in jobs for k in job.arrays}) if rows is None else range(len(arrays))
    places = [read.index(k) if k in read else None for k in range(len(arrays))]
    plan = _Plan(jobs, rows, edges, places)

    # As one blockwise step, a chunk's task is fused with its reading, so no chunk moves between workers.
    outcomes = require("dask.array", "Reading Dask arrays").map_blocks(
        _visit,
        dask.delayed(plan, traverse=False),
        *(arrays[k] for k in read),
        chunks=((1,) * (len(edges) - 1), (1,)),
        meta=np.empty((0, 0), object),
    )
    first, last = (min(job.start for job in jobs), max(job.stop for job in jobs)) if rows is None else (0, edges[-1])
    visits = outcomes.to_delayed().ravel()[np.searchsorted(edges, first, "right") - 1 : np.searchsorted(edges, last)]
    parts = leaves = [dask.delayed(_sums_of)(visit) for visit in visits]
    while len(parts) > 1:
        parts = [dask.delayed(_merge)(*parts[k : k + _FAN_IN]) for k in range(0, len(parts), _FAN_IN)]
    taken = [] if rows is None else [dask.delayed(_rows_of)(visit) for visit in visits]
    sums, blocks = computed([parts[0], taken], steps=leaves)
    return sums, [np.concatenate(own) for own in zip(*blocks, strict=True)]


def take(chunk: Any, rows: Indices) -> Floats:
    return as_numbers(chunk, "a chunk")[rows].astype(np.float64, copy=False)


def _visit(plan: _Plan, *chunks: Any, block_id: tuple[int, int] = (0, 0)) -> NDArray[np.object_]:
    start, stop = (int(edge) for edge in plan.edges[block_id[0] : block_id[0] + 2])
    numbers = [as_numbers(chunk, "a chunk") for chunk in chunks]
    own = [None if place is None else numbers[place] for place in plan.places]
    rows = None if plan.rows is None else plan.rows[slice(*np.searchsorted(plan.rows, [start, stop]))] - start
    taken = [] if rows is None else [take(chunk, rows) for chunk in numbers]
    outcome = np.empty((1, 1), object)
    outcome[0, 0] = ([_reduce(job, start, stop, own) for job in plan.jobs], taken)
    return outcome


def _reduce(job: Job, start: int, stop: int, chunks: list[Any]) -> bytes:
    """Empty if the job has none of these rows."""
    first, last = max(job.start, start), min(job.stop, stop)
    if first >= last:
        return b""
    values, *others = (chunks[k][first - start : last - start] for k in job.arrays)
    points = ([others[0]], [others[1]]) if job.needs_points else None
    logs = np.array(others[-1][:, 0], np.float64) if job.needs_log_weights else None
    limits = Limits(threads=1, memory=_WORKER_MEMORY, seed=0, report=lambda _: None)
    return _core.reduce_chunk(job.sums, first, [values], points, logs, limits)


def _sums_of(outcome: NDArray[np.object_]) -> Any:
    return outcome[0, 0][0]


def _rows_of(outcome: NDArray[np.object_]) -> Any:
    return outcome[0, 0][1]


def _merge(*parts: list[bytes]) -> list[bytes]:
    by_job = ([sums for sums in own if sums] for own in zip(*parts, strict=True))
    return [_core.merge_sums(own) if own else b"" for own in by_job]
