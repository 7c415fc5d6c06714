"""Dask arrays as tables. The core asks for sums, which the workers compute, and for a few rows, which are fetched."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from zerovar._input.arrays import Floats, Table, is_lazy
from zerovar._input.passes import Indices, Job, run_pass, take
from zerovar._runtime.optional import require

#: Longer chunks are split, so that joining the columns of draws, scores and values cannot swamp a worker.
_MOST_CHUNK_BYTES = 2**27
#: The rows fetched when the core starts to read consecutive ones.
_READ_AHEAD = 2048
_MOST_RUNS_KEPT = 4


@dataclass
class _Store:
    """The arrays of one call, and what is known or wanted of them."""

    arrays: list[Any]
    #: The subsamples that the core has made.
    expected: list[Indices] = field(default_factory=list)
    #: For each array, those that have been fetched.
    subsamples: dict[int, list[tuple[Indices, Floats]]] = field(default_factory=dict)
    waiting: list[Job] = field(default_factory=list)
    #: Several steps ask for the same sums.
    sums: dict[Job, bytes] = field(default_factory=dict)

    def announce(self, job: Job) -> None:
        if job not in self.sums and job not in self.waiting:
            self.waiting.append(job)

    def reduce(self, job: Job) -> bytes:
        if job not in self.sums:
            # The first subsample rides along with the first pass. A long chain's later ones are all within it.
            rows = self.expected[0] if self.expected and not self.subsamples else None
            jobs, self.waiting = [job, *(other for other in self.waiting if other != job)], []
            sums, blocks = run_pass(self.arrays, jobs, rows)
            self.sums |= zip(jobs, sums, strict=True)
            if rows is not None:
                self.subsamples = {array: [(rows, block)] for array, block in enumerate(blocks)}
        # Those of fits are large, and are not asked for again.
        return self.sums.pop(job) if job.needs_points else self.sums[job]


class ChunkedTable:
    """One argument. The core calls these methods on the thread that called it."""

    def __init__(self, store: _Store, array: int) -> None:
        self.shape = tuple(map(int, store.arrays[array].shape))
        self._store, self._array = store, array
        self._runs: list[tuple[Indices, Floats]] = []

    def expect(self, rows: Indices) -> None:
        if not any(np.array_equal(rows, known) for known in self._store.expected):
            self._store.expected.append(rows)

    def announce(self, *fields: Any) -> None:
        self._store.announce(Job(self._array, *fields))

    def reduce(self, *fields: Any) -> bytes:
        return self._store.reduce(Job(self._array, *fields))

    def fetch(self, rows: Indices) -> Floats:
        """Each fetch may read every chunk, so it brings the whole subsample that `rows` belong to."""
        for known, block in self._store.subsamples.get(self._array, []) + self._runs:
            if _holds(known, rows):
                return block[np.searchsorted(known, rows)]
        if len(rows) > 1 and (subsamples := [known for known in self._store.expected if _holds(known, rows)]):
            self._store.subsamples.setdefault(self._array, []).append(self._gather(min(subsamples, key=len)))
        elif len(rows):
            ahead = np.arange(rows[0], min(rows[0] + _READ_AHEAD, self.shape[0]))
            self._runs[_MOST_RUNS_KEPT:] = [self._gather(ahead if _holds(ahead, rows) else np.unique(rows))]
        else:
            return np.empty((0, self.shape[1]))
        return self.fetch(rows)

    @cached_property
    def _chunks(self) -> Any:
        return self._store.arrays[self._array].to_delayed().ravel()

    def _gather(self, rows: Indices) -> tuple[Indices, Floats]:
        dask = require("dask", "Reading Dask arrays")
        edges = np.cumsum([0, *self._store.arrays[self._array].chunks[0]])
        groups = zip(self._chunks, edges, np.split(rows, np.searchsorted(rows, edges[1:-1])), strict=False)
        parts = [dask.delayed(take)(chunk, own - start) for chunk, start, own in groups if len(own)]
        return rows, np.concatenate(dask.compute(*parts))


def chunked_tables(tables: list[Table], log_weights: Table | None) -> list[ChunkedTable]:
    """The draws, the scores, any values and any `log_weights`, of which one is lazy, in chunks with the same rows."""
    tables = tables + ([log_weights] if log_weights else [])
    dask = require("dask.array", "Reading Dask arrays")

    def whole(table: Table) -> Any:
        return dask.concatenate([part if is_lazy([part]) else dask.from_array(part, name=False) for part in table])

    arrays = [whole(table) for table in tables]
    leader = next(array for array, table in zip(arrays, tables, strict=True) if is_lazy(table))
    longest = max(_MOST_CHUNK_BYTES // (8 * sum(array.shape[1] for array in arrays)), 1)
    lengths = tuple(min(longest, length - done) for length in leader.chunks[0] for done in range(0, length, longest))
    store = _Store([array.rechunk((lengths, -1), method="tasks") for array in arrays])
    return [ChunkedTable(store, array) for array in range(len(arrays))]


def _holds(known: Indices, rows: Indices) -> bool:
    places = np.searchsorted(known, rows)
    return bool((places < len(known)).all() and (known[places] == rows).all())
