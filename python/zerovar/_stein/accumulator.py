"""Estimates from draws that arrive in blocks."""

import threading
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any

import numpy as np

from zerovar import _core
from zerovar._input.arrays import Table
from zerovar._input.chains import Chains
from zerovar._input.data import Data
from zerovar._input.fresh import fresh_of
from zerovar._input.inputs import Inputs, without_weights
from zerovar._input.integrands import Integrands
from zerovar._input.labels import listing
from zerovar._result.building import build_estimate
from zerovar._result.estimate import Estimate
from zerovar._runtime.errors import InputError
from zerovar._runtime.memory import budget_in_bytes
from zerovar._runtime.options import integer, optional_integer
from zerovar._runtime.running import Limits, running
from zerovar._sources.dispatch import read_arguments
from zerovar._stein.kernels import Kernel, specification
from zerovar._stein.zvcv import HIGHEST_ORDER

_DEFAULT_RANK = 300
#: The rows of values that are kept, to know the size of their rounding errors.
_TYPICAL_ROWS = 64
#: Every block may bring its own count of divergences, and a few say enough.
_MOST_WARNINGS = 5
#: What a pickle keeps of the integrands.
_LABELS = ("table", "shape", "names", "variables", "axes", "spoiled")


class Accumulator:
    """ZV-CV, or low-rank SECF, on draws that are pushed as the sampler makes them, in memory that does not grow.

    It keeps the sums XᵀX and Xᵀf of the least-squares fit for a dozen stretches of the stream, totals for about a
    thousand batches, and at most 4,096 draws for the checks. Without a kernel, the estimate is that of `zvcv` on all
    draws so far (Mira, Solgi and Imparato, 2013). It pickles, so other processes can fill one each.

    Parameters
    ----------
    order
        Of the polynomial.
    warm_up
        A pair of draws and scores, or a `Chains`, that spread like the target and are not averaged. With it, `rank`
        columns (300 by default) of `kernel` join the polynomial, as in `secf`.
    threads, memory, seed
        As for `estimate`. The budget is for each chain.

    Examples
    --------
    >>> import numpy as np, zerovar as zv
    >>> rng, first, second = np.random.default_rng(0), zv.Accumulator(), zv.Accumulator()
    >>> for accumulator in [first, second] * 10:
    ...     x = rng.normal(size=(100, 2))
    ...     accumulator.push(x, -x, x**2)
    >>> first.merge(second)
    >>> len(first), first.estimate().mean.round(9)
    (2000, array([1., 1.]))
    """

    __module__ = "zerovar"

    def __init__(
        self,
        *,
        order: int = 2,
        warm_up: Chains | tuple[Any, Any] | None = None,
        kernel: Kernel | None = None,
        rank: int | None = None,
        threads: int | None = None,
        memory: float | str | None = None,
        seed: int = 0,
    ) -> None:
        # The budget is found once, since that takes longer than a small push.
        self._threads, self._memory, self._lock = threads, budget_in_bytes(memory), threading.Lock()
        order, rank = integer(order, "order", 0, HIGHEST_ORDER), optional_integer(rank, "rank", 1)
        with running(threads, self._memory, False, seed) as limits:
            if warm_up is not None:
                spec = None if kernel is None else specification(kernel)
                self._empty = _core.Stream.with_kernel(
                    order, _read_warm_up(warm_up), spec, rank or _DEFAULT_RANK, limits
                )
            elif kernel is None and rank is None:
                self._empty = _core.Stream(order)
            else:
                raise InputError(
                    "`kernel` and `rank` need draws to place the columns on. Pass warm_up=(draws, scores)."
                )
        #: The chains that are being pushed, and all that were merged in.
        self._chains: list[_core.Stream] = []
        self._merged = self._empty.copy()
        self._labels: Integrands | None = None

    def push(self, draws: Any, scores: Any = None, values: Any = None) -> None:
        """Add the next draws, which are as for `estimate`. One draw is (1, d); blocks of a hundred are much faster.

        With (chains, n, d), each chain continues from the last push. If this raises `InputError`, nothing was added.
        """
        inputs = _with_own_scores(read_arguments(draws, scores, values, is_block=True))
        lengths, table = inputs.rows.lengths, inputs.integrands.table
        with self._lock, self._running() as limits:
            if len(self._chains) not in (0, len(lengths)):
                raise InputError(
                    f"`draws` has {inputs.rows}, but {len(self._chains)} chains were pushed before. Push all chains "
                    "each time, or give each its own Accumulator and merge them."
                )
            labels, chains = self._labels_with(inputs.integrands), self._chains or [self._empty.copy() for _ in lengths]
            # A later chain may be refused after an earlier one was taken.
            chains = [chain.copy() for chain in chains] if len(chains) > 1 else chains
            by_chain: Table = table if len(table) == len(lengths) else np.split(table[0], np.cumsum(lengths)[:-1])
            for chain, *blocks in zip(chains, inputs.draws, inputs.scores, by_chain, strict=True):
                chain.push([blocks[0]], [blocks[1]], [blocks[2]], limits)
            self._labels, self._chains = labels, chains

    def merge(self, other: "Accumulator") -> None:
        """Add the draws of `other`, as further chains. It needs the same options, warm-up and integrands."""
        if not isinstance(other, Accumulator) or other is self:
            raise InputError(
                "`other` must be another Accumulator. Merging one into itself would count its draws twice."
            )
        theirs, labels = other._whole()
        with self._lock, self._running() as limits:
            merged = self._labels if labels is None else self._labels_with(labels)
            self._merged.merge(theirs, limits)
            self._labels = merged

    def estimate(self) -> Estimate:
        """The estimate from all draws so far. Pushing can go on afterwards."""
        whole, labels = self._whole()
        if labels is None:
            raise InputError("There are no draws so far. Push some first.")
        with self._running() as limits:
            return replace(build_estimate(whole.estimate(limits), labels), _draw_count=len(whole))

    def __len__(self) -> int:
        with self._lock:
            return len(self._merged) + sum(map(len, self._chains))

    def __repr__(self) -> str:
        return f"<Accumulator: {len(self)} draws>"

    def _running(self) -> AbstractContextManager[Limits]:
        return running(self._threads, self._memory, progress=False)

    def _whole(self) -> tuple[_core.Stream, Integrands | None]:
        with self._lock, self._running() as limits:
            whole = self._merged.copy()
            for chain in self._chains:
                whole.merge(chain, limits)
            return whole, self._labels

    def _labels_with(self, later: Integrands) -> Integrands:
        """The labels once these integrands are in too, with what their sources said of rounding and divergences."""
        earlier = self._labels or replace(later, table=[later.table[0][:_TYPICAL_ROWS].copy()])
        if (earlier.names, earlier.shape) != (later.names, later.shape):
            raise InputError(
                f"`values` has the integrands {listing(later.names)}, but earlier draws had {listing(earlier.names)}. "
                "Pass the same each time."
            )
        sources = [own.source for own in (earlier, later) if own.source]
        digits = min((source.digits for source in sources if source.digits), default=None)
        warnings = list(dict.fromkeys(message for source in sources for message in source.warnings))[:_MOST_WARNINGS]
        source = Chains(None, None, digits=digits, warnings=warnings) if sources else None
        return replace(earlier, spoiled=tuple(sorted({*earlier.spoiled, *later.spoiled})), source=source)

    def __getstate__(self) -> dict[str, Any]:
        with self._lock:
            labels, source = self._labels, self._labels and self._labels.source
            return {
                "streams": [stream.to_bytes() for stream in (self._empty, self._merged, *self._chains)],
                "labels": labels and {name: getattr(labels, name) for name in _LABELS},
                "source": source and {"digits": source.digits, "warnings": source.warnings},
                "limits": (self._threads, self._memory),
            }

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._empty, self._merged, *self._chains = map(_core.Stream.from_bytes, state["streams"])
        source = state["source"] and Chains(None, None, **state["source"])
        self._labels = state["labels"] and Integrands(**state["labels"], source=source)
        (self._threads, self._memory), self._lock = state["limits"], threading.Lock()


def _read_warm_up(given: object) -> Data:
    if not (isinstance(given, Chains) or (isinstance(given, tuple) and len(given) == 2)):
        raise InputError("`warm_up` must be a tuple of draws and scores, or a Chains.")
    draws, scores = (given, None) if isinstance(given, Chains) else given
    return replace(
        Data.of(_with_own_scores(read_arguments(draws, scores, None, is_block=bool(fresh_of(draws))))), values=None
    )


def _with_own_scores(inputs: Inputs) -> Inputs:
    if inputs.log_surrogate_ratios is not None:
        raise InputError("`draws` has a surrogate's scores, but a stream needs the target's own. Use zvcv or estimate.")
    return without_weights(inputs)
