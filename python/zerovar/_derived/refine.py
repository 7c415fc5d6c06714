"""Fresh draws from the map, for the tails that the sampler missed."""

import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from zerovar import _core
from zerovar._derived.evaluation import Evaluation, Unrolling, points_of, values_at
from zerovar._input.arrays import Floats, Layout, stacked, table_of
from zerovar._input.chains import Chains
from zerovar._input.data import Data
from zerovar._input.fresh import Fresh, Mapped, fresh_of
from zerovar._input.inputs import Inputs, read_inputs
from zerovar._input.labels import listing
from zerovar._input.model import Model
from zerovar._result.building import named_diagnostics
from zerovar._runtime.errors import InputError, warn
from zerovar._runtime.running import running
from zerovar._sources.dispatch import with_model
from zerovar._stein.estimate import AutoOptions, Effort
from zerovar._stein.prepared import cache_of, prepare, with_cache

_TWO_ARCS = "`refine` kept the chains, since an angle's density may jump where its circle closes, which no map follows."


def refine(
    draws: Any,
    scores: Any = None,
    *,
    model: Any = None,
    evaluations: int | None = None,
    effort: Effort = "medium",
    threads: int | None = None,
    memory: float | str | None = None,
    progress: bool | None = None,
    seed: int = 0,
) -> Chains:
    """Independent, weighted draws in place of the chains, which reach the tails that the sampler missed.

    The map of Stein elimination is a density q. Points are drawn from it with heavy tails, and weighted by w = p/q, so
    that E[f] = Σ wf / Σ w. The weights are judged by Pareto's k (Vehtari, Simpson, Gelman, Yao and Gabry, 2024), and
    the map where the scales are most extreme. If the fresh draws fail, or give a less precise table, it returns the
    chains and warns why. It also warns of mass that the chains missed. It cannot find a mode that no chain visited.

    The result is prepared, and every function takes it. Its `summary` keeps the chains' own `r_hat`, ESS and plain
    figures. ``diagnostics`` has the "evaluations", the "weights_ess", their "pareto_k" and the "missed_mass".

    Parameters
    ----------
    model
        A `Model` with scores, or the PyMC or Bambi model of a trace. By default the one that the adapter attached. Its
        `values` are those of the result.
    evaluations
        The points at which the model is evaluated. By default it stops once the fresh draws are worth twice the number
        of the chains' draws, and at seven times that number.
    seed
        For the fresh draws.
    draws, scores, effort, threads, memory, progress
        As for `estimate`. Dask arrays are loaded.

    Examples
    --------
    >>> import numpy as np, zerovar as zv
    >>> x = np.log(np.random.default_rng(0).gamma(4.0, size=(4, 250, 1)))
    >>> model = zv.Model(lambda x: (4 * x - np.exp(x)).sum(1), lambda x: 4 - np.exp(x), np.exp)
    >>> table = zv.summary(zv.refine(x, 4 - np.exp(x), model=model))
    >>> print(table.mean.mean.round(3), table.sd.mean.round(2))
    [4.] [2.]
    """
    started, chains = time.perf_counter(), with_model(draws, scores, model)
    if earlier := fresh_of(chains):
        chains = replace(sampled_chains(earlier), model=chains.model, dims=chains.dims, coords=chains.coords)
    if chains.model is None:
        raise InputError(
            "`model` is needed, to weigh the fresh draws. Pass zerovar.Model(log_density, scores, values), or give the "
            "adapter the model: from_pymc(trace, model), read_stan(..., model=) or from_blackjax(..., log_density=)."
        )
    points = points_of(chains)
    unrolling, rows = Unrolling.of(chains, points), chains._rows()
    if (function := chains.model.values) is not None and (isinstance(model, Model) or chains.values is None):
        chains = _with_values(chains, values_at(function, points), rows)
    inputs = read_inputs(chains, None, None)
    if not unrolling.is_invertible:
        warn(_TWO_ARCS)
        return prepare(replace(chains, warnings=(*chains.warnings, _TWO_ARCS)))

    assert chains.model is not None
    evaluation = Evaluation(chains.model, points.shape[1], unrolling, evaluations)
    with running(threads, memory, progress, seed) as limits:
        cache = cache_of(chains) or _core.Cache(Data.of(inputs), limits)
        options = replace(AutoOptions.of(effort, inputs), cache=cache)
        report = _core.refine(Data.of(inputs), evaluation, options, limits)
    diagnostics = named_diagnostics(report | {"constant": []}, replace(inputs.integrands, spoiled=()))
    details: dict[str, Any] = {"warnings": tuple(diagnostics["warnings"])}
    if report["fresh"] is not None:
        chains, cache = _fresh_chains(chains, inputs, (points, unrolling), report), report["fresh"]["cache"]
        details["warnings"] += tuple(chains.warnings)
    chains = replace(chains, **details, score_time=chains.score_time + time.perf_counter() - started)
    return prepare(with_cache(chains, cache))


def sampled_chains(fresh: Fresh) -> Chains:
    """The sampler's own draws, with the values that the fresh ones have."""
    chains: Chains = fresh.sampled
    return _with_values(chains, fresh.sampled_values, chains._rows()) if fresh.sampled_values else chains


def _with_values(chains: Chains, flat: Any, rows: Layout) -> Chains:
    if not isinstance(flat, Mapping):
        return replace(chains, values=rows.arranged(flat))
    return replace(chains, values={name: rows.arranged(np.asarray(array)) for name, array in flat.items()})


def _fresh_chains(chains: Chains, inputs: Inputs, given: tuple[Floats, Unrolling], report: dict[str, Any]) -> Chains:
    (points, unrolling), found = given, report["fresh"]
    names = "draws", "scores", "mapped_draws", "mapped_scores"
    unrolled, scores, *mapped = (found[name].reshape(-1, points.shape[1]) for name in names)
    draws, shares = unrolling.inverse(unrolled)
    unrolling.carry_back(scores, shares)

    sampled_values = {}
    for name, array in chains._named().items():
        table, shape = table_of(array, "values", inputs.rows)
        sampled_values[name] = np.array(stacked(table)).reshape(-1, *shape)
    values, doubts = _fresh_values(chains, (points, sampled_values), draws)
    draws, scores = (table.reshape(-1, *inputs.draw_shape) for table in (draws, scores))
    fresh = Fresh(
        draws,
        scores,
        Mapped(mapped[0], mapped[1], found["shared"], found["unreached"], found["may_have_modes"]),
        {"fresh_draws": len(draws)} | report["diagnostics"],
        _without_values(chains),
        points.copy(),
        sampled_values,
    )
    return Chains(
        draws,
        scores,
        values,
        parameter_names=inputs.integrands.coordinate_names,
        dims=chains.dims,
        coords=chains.coords,
        log_weights=found["log_weights"],
        score_time=chains.score_time,
        warnings=doubts,
        model=chains.model,
        _angles=chains._angles,
        _fresh=fresh,
    )


def _without_values(chains: Chains) -> Chains:
    """A copy, which stays as it is when the user changes an array."""
    return prepare(replace(chains, values=None, warnings=()))


def _fresh_values(chains: Chains, sampled: tuple[Floats, dict[str, Any]], draws: Floats) -> tuple[Any, tuple[str, ...]]:
    """The chains' values at the fresh `draws`, and a warning about those that cannot be had."""
    if chains.values is None:
        return None, ()
    function: Callable[[Any], Any] | None = chains.model.values if chains.model else None
    computed = {} if function is None else values_at(function, draws)
    computed = computed if isinstance(computed, Mapping) else {"f": computed}
    points, stored = sampled
    columns = {points[:, k].tobytes(): k for k in range(points.shape[1])}
    values = {}
    for name, array in stored.items():
        if name in computed:
            values[name] = computed[name]
            continue
        # A value that is only a name for some coordinates needs no function.
        own = [columns.get(column.tobytes()) for column in array.reshape(len(array), -1).T.astype(np.float64)]
        if None not in own:
            values[name] = draws[:, np.array(own)].reshape(-1, *array.shape[1:])
    lost = [name for name in stored if name not in values]
    if not values:
        raise InputError(
            f"`model` cannot compute {listing(lost)} at fresh draws. Pass Model(log_density, scores, values), where "
            "values is a function of the points."
        )
    doubts = (f"`model` cannot compute {listing(lost)} at fresh draws, so the result leaves that out.",) * bool(lost)
    for doubt in doubts:
        warn(doubt)
    return values if isinstance(chains.values, Mapping) else values["f"], doubts
