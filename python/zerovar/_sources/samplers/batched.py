"""PyTensor's graphs, evaluated at many draws."""

import time
from collections.abc import Sequence
from contextlib import closing
from functools import cached_property
from typing import Any

import numpy as np

from zerovar._runtime.optional import require
from zerovar._runtime.options import flag
from zerovar._runtime.progress import Progress

#: About what Numba or a C compiler takes for a model. Work that NumPy would do more slowly is compiled.
_COMPILING_SECONDS = 6.0
#: Batches grow until one takes this long, which also bounds their intermediate arrays.
_BATCH_SECONDS = 0.03


class Batched:
    """A function of one draw, applied to rows of draws.

    For most models compiling takes far longer than evaluating, so the graph is first run by NumPy on whole batches.
    """

    def __init__(self, inputs: Sequence[Any], outputs: Sequence[Any]) -> None:
        self._inputs, self._outputs = list(inputs), list(outputs)
        #: Becomes False once NumPy has failed or proved too slow.
        self.is_vectorised = True
        #: NumPy's seconds in earlier calls, after which more are likely to come.
        self._spent = 0.0

    def __call__(
        self, arrays: Sequence[Any], progress: bool | None = False, like: Sequence[Any] | None = None
    ) -> list[Any]:
        """Given an earlier result as `like`, a row at which the graph raises an error gets NaN."""
        arrays = [np.asarray(array, own.dtype) for array, own in zip(arrays, self._inputs, strict=True)]
        with closing(Progress(None if progress is None else flag(progress, "progress"))) as bar:
            if self.is_vectorised:
                try:
                    if (outputs := self._in_batches(arrays, bar, like)) is not None:
                        return outputs
                except Exception:  # not every operation can be batched, and a real fault will show again below
                    pass
                self.is_vectorised = False
            return self._one_by_one(arrays, bar, like)

    def __reduce__(self) -> tuple[Any, ...]:
        return Batched, (self._inputs, self._outputs), {"is_vectorised": self.is_vectorised}

    def _in_batches(self, arrays: list[Any], bar: Progress, like: Sequence[Any] | None) -> list[Any] | None:
        """None if that would take too long."""
        function, parts, done, size, count = self._vectorised, [], 0, 2, len(arrays[0])
        fastest, earlier = np.inf, self._spent
        while done < count:
            batch, started = [array[done : done + size] for array in arrays], time.thread_time()
            parts.append(self._batch(function, batch, like))
            seconds, rows = time.thread_time() - started, len(batch[0])
            done, fastest = done + rows, min(fastest, seconds / rows)
            self._spent += seconds
            if seconds < _BATCH_SECONDS:
                size *= 2
            elif len(parts) > 2 and earlier + fastest * (count - done) > _COMPILING_SECONDS:
                return None
            bar.show(done / count)
        return [np.concatenate(own) for own in zip(*parts, strict=True)]

    def _batch(self, function: Any, batch: list[Any], like: Sequence[Any] | None) -> list[Any]:
        rows = len(batch[0])
        try:
            with np.errstate(all="ignore"):
                outputs = function(*batch)
        except Exception:
            if like is None:
                raise
            if rows == 1:
                return [np.full((1, *own.shape[1:]), np.nan) for own in like]
            halves = (slice(rows // 2), slice(rows // 2, None))
            parts = (self._batch(function, [array[half] for array in batch], like) for half in halves)
            return [np.concatenate(own) for own in zip(*parts, strict=True)]
        # An output that no input affects comes back without the axis of draws.
        return [
            np.broadcast_to(part, (rows, *np.shape(part)[np.ndim(part) - own.ndim :]))
            for part, own in zip(outputs, self._outputs, strict=True)
        ]

    def _one_by_one(self, arrays: list[Any], bar: Progress, like: Sequence[Any] | None) -> list[Any]:
        function, count = self._compiled, len(arrays[0])
        results: list[Any] = []
        for row in range(count):
            has_moved = row == 0 or any((array[row] != array[row - 1]).any() for array in arrays)
            try:
                results.append(function(*(array[row, ...] for array in arrays)) if has_moved else results[-1])
            except Exception:
                if like is None:
                    raise
                results.append([np.full(own.shape[1:], np.nan) for own in like])
            if row % max(1, count // 200) == 0:
                bar.show(row / count)
        return [np.array(own) for own in zip(*results, strict=True)]

    @cached_property
    def _compiled(self) -> Any:
        return require("pymc.pytensorf", "from_pymc").compile(self._inputs, self._outputs, on_unused_input="ignore")

    @cached_property
    def _vectorised(self) -> Any:
        pytensor = require("pytensor", "from_pymc")
        inputs = [pytensor.tensor.tensor(dtype=own.dtype, shape=(None, *own.type.shape)) for own in self._inputs]
        # Fused operations have no NumPy form, and would be run element by element.
        mode = pytensor.compile.mode.Mode(pytensor.link.basic.PerformLinker(), "fast_run")
        mode = mode.excluding("fusion", "inplace", "cxx_only", "BlasOpt").register((_softplus_for_numpy(pytensor), 100))
        with pytensor.config.change_flags(cxx="", on_opt_error="raise"):
            outputs = _without_checks(pytensor, self._outputs)
            outputs = pytensor.graph.vectorize_graph(outputs, dict(zip(self._inputs, inputs, strict=True)))
            return require("pymc.pytensorf", "from_pymc").compile(inputs, outputs, mode=mode, on_unused_input="ignore")


def _without_checks(pytensor: Any, outputs: list[Any]) -> Any:
    """A copy with −inf where a check of parameters fails. In a batch, it would fail every row for the sake of one."""
    graph, rewrite = pytensor.graph, require("pymc.logprob.utils", "from_pymc").local_check_parameter_to_ninf_switch
    return graph.rewrite_graph(graph.clone_replace(outputs), (), graph.rewriting.basic.in2out(rewrite))


def _softplus_for_numpy(pytensor: Any) -> Any:
    """A rewrite, since softplus has no NumPy form either, and every logistic model has it."""
    rewriting, pt = pytensor.graph.rewriting.basic, pytensor.tensor

    def expand(_: Any, node: Any) -> list[Any]:
        (x,) = node.inputs
        return [(pt.maximum(x, 0) + pt.log1p(pt.exp(-abs(x)))).astype(node.outputs[0].dtype)]

    return rewriting.in2out(rewriting.node_rewriter([pt.softplus])(expand))
