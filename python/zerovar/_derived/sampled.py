"""The columns of a refined table that are about the sampler: its plain figures, `r_hat` and the effective sizes."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from zerovar import _core
from zerovar._derived.derived import in_the_core
from zerovar._input.fresh import Fresh
from zerovar._input.inputs import Inputs, read_inputs
from zerovar._input.integrands import Integrands, evaluate
from zerovar._result.summary import CONVERGENCE


def compare_with_sampled(
    report: dict[str, Any], inputs: Inputs, fresh: Fresh, asked: tuple[Any, list[float]], options: tuple[Any, ...]
) -> Integrands:
    """Puts them in the core's `report`, for the values and the probabilities that were `asked`.

    A row that the sampler's draws have no value for gets no `r_hat`. Returns the integrands, with the sampling time.
    """
    (values, probs), integrands = asked, inputs.integrands
    for name in CONVERGENCE:
        report[name][:] = np.nan
    if (sampled := _sampled_inputs(fresh, integrands, values)) is None:
        return integrands
    known = {name: column for column, name in enumerate(sampled.integrands.names)}
    lost = set(sampled.integrands.spoiled)
    pairs = [(row, known[name]) for row, name in enumerate(integrands.names) if known.get(name) not in (None, *lost)]
    if not pairs:
        return integrands
    rows, columns = map(list, zip(*pairs, strict=True))
    table = [block[:, columns] for block in sampled.integrands.table]
    # With no coordinate that moves there is no control, and the core gives the plain table alone.
    still = [np.zeros((length, 1)) for length in sampled.rows.lengths]
    chosen = Integrands(table, (len(columns),), [], {})
    plain = in_the_core(_core.summary, replace(sampled, draws=still, scores=still, integrands=chosen), probs, *options)

    for name in CONVERGENCE:
        report[name][rows] = plain[name]
    parts = ([own["mean"], own["sd"], *own["quantiles"]] for own in (report, plain))
    for part, of_sampled in zip(*parts, strict=True):
        part["plain_mean"][rows], part["plain_mcse"][rows] = of_sampled["plain_mean"], of_sampled["plain_mcse"]
        with np.errstate(all="ignore"):
            ratios = part["plain_mcse"] / part["mcse"]
        part["variance_reduction"] = np.where(part["plain_mcse"] == part["mcse"], 1.0, ratios**2)
    assert integrands.source is not None
    return replace(integrands, source=replace(integrands.source, sampling_time=fresh.sampled.sampling_time))


def _sampled_inputs(fresh: Fresh, integrands: Integrands, values: Any) -> Inputs | None:
    """None if the `values` that were passed are arrays, which only the fresh draws have."""
    chains, source = fresh.sampled, integrands.source
    if callable(values):
        inputs = read_inputs(chains, None, None, is_copy=True)
        return replace(inputs, integrands=evaluate(values, inputs.draws, inputs.draw_shape))
    if values is not None or source is None:
        return None
    kept = source.values if isinstance(source.values, Mapping) else fresh.sampled_values
    named = {
        name: chains._rows().arranged(np.asarray(own)) for name, own in fresh.sampled_values.items() if name in kept
    }
    labelled = replace(chains, values=named, dims=source.dims, coords=source.coords)
    return read_inputs(labelled, None, None, is_copy=True) if named else None
