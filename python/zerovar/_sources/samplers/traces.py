"""ArviZ's traces, which PyMC and nutpie return, and which users thin, sort, join and pad."""

import json
from collections import Counter, defaultdict
from typing import Any

import numpy as np
from numpy.typing import NDArray

from zerovar._input.arrays import Layout, dask_array
from zerovar._input.chains import Chains
from zerovar._input.labels import listing
from zerovar._runtime.errors import InputError, warn
from zerovar._sources.samplers.common import assemble, joined

_LEADING = ("chain", "draw")


class Trace:
    """The posterior group says which draws count. The other groups are matched to it by their chain and draw."""

    def __init__(self, trace: Any) -> None:
        if not hasattr(trace, "posterior"):
            raise InputError(
                "`trace` has no posterior group. Pass what the sampler returned, an InferenceData or DataTree."
            )
        self._trace, self._doubts = trace, []
        self.posterior = self.group("posterior")
        if not set(_LEADING) <= set(self.posterior.dims):
            raise InputError("The posterior lacks the dimension chain or draw. Pass the trace with both.")
        order = self.posterior.indexes.get("draw")
        if (
            order is not None
            and order.is_unique
            and not (order.is_monotonic_increasing or order[::-1].is_monotonic_increasing)
        ):
            self.posterior = self.posterior.sortby("draw")
            self._doubts.append(
                "The trace's draws were out of order, which would hide their autocorrelation, so they were sorted by "
                'their labels. Take any arrays that you pass beside it from posterior.sortby("draw").'
            )
        self.variables = {str(name): array for name, array in self.posterior.data_vars.items()}
        self._is_drawn = self._find_drawn()
        if missing := np.count_nonzero(~self._is_drawn):
            short = self.posterior["chain"].to_numpy()[~self._is_drawn.all(axis=1)]
            self._doubts.append(
                f"{missing} draws of chain {listing(short)} are missing (NaN), as when a run is stopped early. They "
                f"were left out, which leaves {self.layout}."
            )

    def group(self, name: str) -> Any:
        """As a dataset, with the dimensions back that selecting one chain or stacking took away. None if absent."""
        if (group := getattr(self._trace, name, None)) is None:
            return None
        group = group.to_dataset() if hasattr(group, "to_dataset") else group
        for dim in list(group.dims):
            if dim in group.indexes and set(group.indexes[dim].names) == set(_LEADING):
                group = group.unstack(dim)
        is_one_chain = "draw" in group.dims and "chain" not in group.dims
        return group.expand_dims("chain") if is_one_chain else group

    def attribute(self, name: str) -> Any:
        holders: Any = (self._trace.posterior, getattr(self._trace, "sample_stats", None), self._trace)
        return next((own.attrs[name] for own in holders if name in getattr(own, "attrs", {})), None)

    def matched(self, name: str, group: str = "sample_stats") -> Any:
        """A variable of another group at the posterior's draws, with NaN where it lacks one. None if absent."""
        if (data := self.group(group)) is None or name not in data or not set(_LEADING) <= set(data[name].dims):
            return None
        variable = data[name]
        for dim in _LEADING:
            places = _places(self.posterior, variable, dim)
            if not np.array_equal(places, np.arange(variable.sizes[dim])):
                if (places < 0).all():
                    return None
                variable = variable.isel({dim: np.maximum(places, 0)})
                if (places < 0).any():
                    variable = variable.where(type(variable)(places >= 0, dims=dim))
        return variable

    def rows(self, variable: Any) -> NDArray[Any]:
        """A variable in memory, with one row for each draw that counts."""
        rows: NDArray[Any] = np.asarray(_chains_first(variable))[self._is_drawn]
        return rows

    def by_chain(self, variable: Any) -> Any:
        """A variable's draws that count, as an array or a list of chains. One that Dask holds stays there."""
        array = _chains_first(variable)
        if self._is_drawn.all():
            return array
        return joined([array[chain][np.flatnonzero(own)] for chain, own in enumerate(self._is_drawn) if own.any()])

    @property
    def layout(self) -> Layout:
        return Layout(tuple(int(length) for length in self._is_drawn.sum(axis=1) if length), by_chain=True)

    def chains(self, draws: Any, scores: Any, doubts: tuple[str, ...] = (), **details: Any) -> Chains:
        """With the posterior's variables as integrands, but for the transformed ones, whose names end in __."""
        variables = {name: array for name, array in self.variables.items() if not name.endswith("__")}
        dims = {name: [dim for dim in array.dims if dim not in _LEADING] for name, array in variables.items()}
        diverging = self.matched("diverging")
        for message in self._doubts:
            warn(message)
        return assemble(
            draws,
            scores,
            {name: self.by_chain(array) for name, array in variables.items()},
            None if diverging is None else self.rows(diverging > 0),
            (*doubts, *self._doubts),
            dims=dims,
            coords={dim: self.posterior[dim].to_numpy() for names in dims.values() for dim in names},
            sampling_time=self._sampling_time(),
            **details,
        )

    def _find_drawn(self) -> NDArray[np.bool_]:
        """False where all variables are NaN, as they are after a chain that stopped early."""
        floats = [array for array in self.variables.values() if array.dtype.kind == "f" and array.size]
        is_drawn = np.full([self.posterior.sizes[dim] for dim in _LEADING], not floats)
        for array in sorted(floats, key=lambda array: array.size):
            if not is_drawn.all():
                numbers = _chains_first(array)
                is_drawn |= np.asarray((~np.isnan(numbers)).any(axis=tuple(range(2, numbers.ndim))))
        if not is_drawn.any():
            raise InputError("The posterior has no draws, or only NaN. Pass a trace in which the sampler got further.")
        return is_drawn

    def _sampling_time(self) -> float | None:
        """The recorded time includes tuning, whose share is taken to be that of its gradients, or else its draws."""
        if (seconds := self.attribute("sampling_time")) is None:
            return None
        stats, warmup = self.group("sample_stats"), self.group("warmup_sample_stats")
        if all(group is not None and "n_steps" in group for group in (stats, warmup)):
            kept, tuning = float(stats["n_steps"].sum()), float(warmup["n_steps"].sum())
        else:
            # Draws that were thinned away had to be made all the same.
            labels = self.posterior["draw"].to_numpy()
            kept = max(len(labels), np.ptp(labels) + 1 if labels.dtype.kind in "iu" else 0)
            tuning = self.attribute("tuning_steps")
            if tuning is None and (settings := self.attribute("inference_library_settings")):
                tuning = json.loads(settings).get("settings", {}).get("num_tune")
        return None if tuning is None or not kept else float(seconds * kept / (kept + tuning))


def _chains_first(variable: Any) -> Any:
    if not set(_LEADING) <= set(variable.dims):
        raise InputError(f"{variable.name!r} lacks the dimension chain or draw. Remove it from the posterior group.")
    ordered = variable.transpose(*_LEADING, ...)
    return ordered.to_numpy() if dask_array(ordered) is None else ordered.data


def _places(posterior: Any, other: Any, dim: str) -> NDArray[np.intp]:
    """Where `other` has each of the posterior's labels, or −1. One that repeats must do so equally often in both."""
    count = posterior.sizes[dim]
    if dim not in posterior.indexes or dim not in other.indexes:
        return np.arange(count) if count == other.sizes[dim] else np.full(count, -1)
    if posterior.indexes[dim].equals(other.indexes[dim]):
        return np.arange(count)
    wanted, offered = posterior.indexes[dim].tolist(), defaultdict(list)
    for place, label in enumerate(other.indexes[dim].tolist()):
        offered[label].append(place)
    turns = {label: iter(offered[label]) for label, times in Counter(wanted).items() if times == len(offered[label])}
    return np.array([next(turns[label]) if label in turns else -1 for label in wanted])
