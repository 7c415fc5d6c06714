"""Chains that keep what the default estimator has learned of them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from zerovar import _core
from zerovar._input.arrays import Layout, Table
from zerovar._input.chains import Chains
from zerovar._input.data import Data
from zerovar._input.fresh import fresh_of
from zerovar._input.inputs import Inputs, read_inputs
from zerovar._input.model import Model
from zerovar._input.model_values import OfDraws
from zerovar._runtime.running import running
from zerovar._sources.dispatch import as_chains


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PreparedChains(Chains):
    """What `prepare` returns. The core tells by their contents whether the cache belongs to the arrays."""

    _cache: _core.Cache

    def __reduce__(self) -> tuple[Any, ...]:
        return prepare, (Chains(**_fields_of(self)),)


def cache_of(chains: Chains | None) -> _core.Cache | None:
    return chains._cache if isinstance(chains, PreparedChains) else None


def with_cache(chains: Chains, cache: _core.Cache) -> Chains:
    return PreparedChains(**_fields_of(chains), _cache=cache)


def prepare(draws: Any, scores: Any = None, values: Any = None) -> Chains:
    """Chains that keep what is learned of the draws, so that further questions cost far less than the first.

    The checks, the whitening, the transport and the factorisations of `estimate` do not depend on the values: a linear
    fit gives every mean as wᵀf, for one set of weights w (South and Sutton, *Control Variates for MCMC*). Each is
    found by the first call that needs it. The answers are those of unprepared chains.

    The result holds read-only copies of the arrays, and Dask arrays are loaded. `Chains.derive` and `Chains.select`
    keep what was learned. A call with other weights, `noisy_scores`, `effort` or `seed` learns afresh, and so do
    unpickled chains, since a pickle holds only the inputs. The arguments are as for `estimate`.

    Examples
    --------
    >>> import numpy as np, zerovar as zv
    >>> x = np.log(np.random.default_rng(0).gamma(4.0, size=(4, 250, 1)))
    >>> chains = zv.prepare(x, 4 - np.exp(x), {"rate": np.exp(x[..., 0])})
    >>> print(zv.estimate(chains).mean.round(3))
    [4.]
    >>> print(zv.estimate(chains.derive(square=lambda v: v["rate"] ** 2)).mean.round(2))
    [ 4. 20.]
    """
    given = as_chains(draws, scores)
    source = given if isinstance(given, Chains) else Chains(None, None)
    asked = source.values if values is None else values
    # In a dict that is not the chains' own, values that are not finite stay as they are.
    inputs = read_inputs(given, scores, dict(asked) if isinstance(asked, Mapping) else asked, is_copy=True)
    rows, is_sampled = inputs.rows, source.scores is not None and source.scores is source._sampled_scores
    logs = {"log_weights": inputs.log_weights, "log_surrogate_ratios": inputs.log_surrogate_ratios}
    copies = {
        "draws": _copied(inputs.draws, rows, inputs.draw_shape),
        "scores": _copied(inputs.scores, rows, inputs.draw_shape),
        "values": _copied_values(inputs, asked),
        "parameter_names": inputs.integrands.coordinate_names,
        "warnings": tuple(dict.fromkeys([*source.warnings, *inputs.integrands.warnings])),
    }
    copies |= {name: _copied([numbers], rows, ()) for name, numbers in logs.items() if numbers is not None}
    copies["_sampled_scores"] = copies["scores"] if is_sampled else None
    if values is not None:
        copies |= {"dims": {}, "coords": {}, "model": _with_other_values(source.model, values, inputs.draw_shape)}
    if fresh := fresh_of(source):
        kept = fresh.sampled_values if values is None else {}
        copies["_fresh"] = replace(fresh, draws=copies["draws"], scores=copies["scores"], sampled_values=kept)
    empty = _empty_cache(inputs)
    return PreparedChains(**_fields_of(source) | copies, _cache=cache_of(source) or empty)


def remembering(inputs: Inputs) -> Inputs:
    """For a function that asks the core several questions about draws in memory. Nothing is copied."""
    source = inputs.integrands.source or Chains(None, None)
    prepared = with_cache(source, cache_of(source) or _empty_cache(inputs))
    return replace(inputs, integrands=replace(inputs.integrands, source=prepared))


def _with_other_values(model: Model | None, values: Any, draw_shape: tuple[int, ...]) -> Model | None:
    """A function of the draws serves at new points too. Arrays do not, whatever their names."""
    return model and replace(model, values=OfDraws(values, draw_shape) if callable(values) else None)


def _empty_cache(inputs: Inputs) -> _core.Cache:
    with running(None, None, None) as limits:
        return _core.Cache(replace(Data.of(inputs), values=None), limits)


def _fields_of(chains: Chains) -> dict[str, Any]:
    return {field.name: getattr(chains, field.name) for field in fields(Chains)}


def _copied(table: Table, rows: Layout, shape: tuple[int, ...]) -> Any:
    copy = np.concatenate(table)
    copy.flags.writeable = False
    return rows.arranged(copy.reshape(-1, *shape))


def _copied_values(inputs: Inputs, asked: Any) -> Any:
    """In a form that gives results the same names and shape."""
    integrands, rows = inputs.integrands, inputs.rows
    if not isinstance(asked, Mapping) and integrands.variables == {"x" if asked is None else "f": integrands.shape}:
        return None if asked is None else _copied(integrands.table, rows, integrands.shape)
    named, start = {}, 0
    for name, shape in integrands.variables.items():
        end = start + math.prod(shape)
        named[name], start = _copied([block[:, start:end] for block in integrands.table], rows, shape), end
    return named
