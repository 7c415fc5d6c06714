"""Inputs that carry labels, as plain arrays in one order. Labels decide what belongs together, not positions."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from zerovar._input.arrays import as_numbers
from zerovar._input.labels import axes_of, element_names, listing
from zerovar._input.reserved import arrange, role_of
from zerovar._runtime.errors import InputError

SCORE_PREFIXES = ("score_", "grad_")


@dataclass(frozen=True)
class Arguments:
    """An estimator's arrays."""

    draws: Any
    scores: Any
    values: Any
    log_weights: Any
    #: Of the draws' columns, if they came with any.
    coordinate_names: list[str] | None = None
    warnings: list[str] = field(default_factory=list)


def aligned(given: Arguments) -> Arguments:
    """Match data frames, dicts and xarray's objects by their labels, and apply the columns that samplers reserve."""
    if given.scores is None:
        return given
    leader = next(iter(given.draws.values()), None) if isinstance(given.draws, Mapping) else given.draws
    values, log_weights = (_draws_like(getattr(given, name), leader, name) for name in ("values", "log_weights"))
    given = replace(given, values=_chains_first(values), log_weights=_chains_first(log_weights))
    if isinstance(given.draws, Mapping):
        return _from_dicts(given)
    if _is_frame(given.draws):
        return _from_frames(given)
    if isinstance(given.draws, list | tuple) and given.draws and all(map(_is_frame, given.draws)):
        labels = given.draws[0].columns
        draws, scores = ([_in_order(chain, labels, name) for chain in chains] for chains, name in _points(given))
        return replace(given, draws=draws, scores=scores, coordinate_names=[str(label) for label in labels])
    draws = _chains_first(given.draws)
    return replace(given, draws=draws, scores=_like(given.scores, draws))


def _points(given: Arguments) -> list[tuple[Any, str]]:
    return [(given.draws, "draws"), (given.scores, "scores")]


def _is_frame(given: Any) -> bool:
    return hasattr(given, "columns") and hasattr(given, "iloc")


def _is_variable(given: Any) -> bool:
    return hasattr(given, "dims") and hasattr(given, "dtype") and hasattr(given, "coords")


def _chains_first(given: Any) -> Any:
    """xarray's variables with their axes chain and draw in front."""
    if isinstance(given, Mapping) and any(map(_is_variable, given.values())):
        return {name: _chains_first(array) for name, array in given.items()}
    if not _is_variable(given):
        return given
    return given.transpose(*(dim for dim in ("chain", "draw") if dim in given.dims), ...)


def _draws_like(given: Any, draws: Any, name: str) -> Any:
    """xarray's variables with their chains and draws in the order of those of `draws`."""
    if not _is_variable(draws):
        return given
    if isinstance(given, Mapping):
        return {key: _draws_like(array, draws, name) for key, array in given.items()}
    for dim in ("chain", "draw") if _is_variable(given) else ():
        own, wanted = given.indexes.get(dim), draws.indexes.get(dim)
        if own is not None and wanted is not None and not own.equals(wanted):
            given = given.isel({dim: _positions(list(own), list(wanted), name)})
    return given


def _like(scores: Any, draws: Any) -> Any:
    """An xarray variable with its axes and labels in the order of another's."""
    if not (_is_variable(scores) and _is_variable(draws) and set(scores.dims) == set(draws.dims)):
        return _chains_first(scores)
    for dim, labels in draws.indexes.items():
        own = scores.indexes.get(dim)
        if dim in draws.dims and own is not None and not own.equals(labels):
            scores = scores.isel({dim: _positions(list(own), list(labels), "scores")})
    return scores.transpose(*draws.dims)


def _positions(own: list[Any], wanted: list[Any], name: str) -> list[int]:
    """Where each wanted label is among `own`. Labels that have nothing in common leave the order as it is."""
    known = set(wanted)
    own = [label if label in known else parameter_of(str(label)) or label for label in own]
    if own == wanted or known.isdisjoint(own):
        return list(range(len(own)))
    if len(known) < len(wanted) or len(own) != len(wanted) or set(own) != known:
        odd = listing(known.symmetric_difference(own)) or "a label that repeats"
        raise InputError(f"`{name}` and `draws` are labelled differently: see {odd}. Give both the same labels.")
    places = {label: place for place, label in enumerate(own)}
    return [places[label] for label in wanted]


def parameter_of(name: str) -> str | None:
    """The parameter whose score a column such as score_x holds."""
    return next((name[len(prefix) :] for prefix in SCORE_PREFIXES if name.lower().startswith(prefix)), None)


def _in_order(frame: Any, labels: Any, name: str) -> Any:
    if not _is_frame(frame) or frame.columns.equals(labels):
        return frame
    return frame.iloc[:, _positions(list(frame.columns), list(labels), name)]


def _rows_like(given: Any, index: Any) -> Any:
    """A frame or series in the order of `index`, if its own has the same labels in another order."""
    own = given.index if hasattr(given, "iloc") else None
    if own is None or own.equals(index) or not (own.is_unique and index.is_unique and len(own) == len(index)):
        return given
    places = own.get_indexer(index)
    return given.iloc[places] if (places >= 0).all() else given


def _from_frames(given: Arguments) -> Arguments:
    draws = given.draws
    scores, values, log_weights = (
        _rows_like(each, draws.index) for each in (given.scores, given.values, given.log_weights)
    )
    reserved: dict[str, Any] = {}

    def without_reserved(frame: Any) -> Any:
        # A plain word, such as "chain", is a parameter's name if the scores have it with other numbers.
        names = [name for name in frame.columns if _is_reserved(name, draws, scores)] if _is_frame(frame) else []
        reserved.update({str(name): as_numbers(frame[name], str(name)) for name in names if str(name) not in reserved})
        return frame.drop(columns=names) if names else frame

    draws, scores, values = [without_reserved(frame) for frame in (draws, scores, values)]
    scores, names = _in_order(scores, draws.columns, "scores"), [str(label) for label in draws.columns]
    is_named = not all(isinstance(label, int) for label in draws.columns)
    given = Arguments(draws, scores, values, log_weights, names if is_named else None)
    return _arranged(given, reserved) if reserved else given


def _is_reserved(name: Any, draws: Any, scores: Any) -> bool:
    if role_of(str(name)) is None:
        return False
    if name not in draws.columns or not str(name).isalpha():
        return True
    if not _is_frame(scores):
        return bool(np.shape(scores)[1:] != draws.shape[1:])
    return name not in scores.columns or np.array_equal(scores[name], draws[name])


def _arranged(given: Arguments, reserved: dict[str, Any]) -> Arguments:
    """Sorted into the chains that the reserved columns give, and with their weights."""
    arrangement = arrange(reserved, "`draws`")
    if arrangement.log_weights is not None and given.log_weights is not None:
        raise InputError("`log_weights` was given, but so was a column .log_weight. Pass only one of them.")
    count = len(given.draws)

    def split(array: Any, name: str) -> Any:
        if array is None or callable(array):
            return array
        if _is_frame(array) and name == "values":
            array = {str(label): array[label] for label in array.columns}
        if isinstance(array, Mapping):
            return {key: split(column, f"values[{key!r}]") for key, column in array.items()}
        numbers = as_numbers(array, name)
        if numbers.shape[:1] != (count,):
            raise InputError(f"`{name}` has shape {numbers.shape}, but needs one row for each of the {count} draws.")
        return [numbers[rows] for rows in arrangement.rows]

    log_weights = given.log_weights if arrangement.log_weights is None else arrangement.log_weights
    return replace(
        given,
        draws=split(given.draws, "draws"),
        scores=split(given.scores, "scores"),
        values=split(given.draws if given.values is None else given.values, "values"),
        log_weights=split(log_weights, "log_weights"),
        warnings=arrangement.warnings,
    )


def _from_dicts(given: Arguments) -> Arguments:
    """Each array is (n, ...), or (chains, n, ...) if all start with the same two axes and the first is the shorter."""
    if not isinstance(given.scores, Mapping) or set(given.scores) != set(given.draws) or not given.draws:
        raise InputError(f"`draws` is a dict of {listing(given.draws) or 'nothing'}. Give `scores` the same keys.")
    labelled = _chains_first(_draws_like(given.draws, next(iter(given.draws.values())), "draws"))
    draws = {str(key): as_numbers(array, f"draws[{key!r}]") for key, array in labelled.items()}
    scores = {
        str(key): as_numbers(_like(given.scores[key], array), f"scores[{key!r}]") for key, array in labelled.items()
    }
    first, *others = {array.shape[:2] for array in draws.values()}
    has_chains = all(getattr(array, "dims", ())[:2] == ("chain", "draw") for array in labelled.values())
    leading = first if has_chains or (not others and len(first) == 2 and first[0] < first[1]) else first[:1]
    for key, array in draws.items():
        if not leading or array.shape[: len(leading)] != leading or scores[key].shape != array.shape:
            raise InputError(
                f"{key!r} has shape {array.shape} in `draws` and {scores[key].shape} in `scores`. Give every array "
                "the same leading axes, (draws,) or (chains, draws), and each score the shape of its parameter."
            )
    flat = [
        np.concatenate([array.reshape(*leading, -1) for array in each.values()], axis=-1) for each in (draws, scores)
    ]
    axes = {key: axes_of(key, array.shape[len(leading) :], {}, {}) for key, array in draws.items()}
    names = [label for key in axes for label in element_names(key, axes[key])]
    return Arguments(flat[0], flat[1], draws if given.values is None else given.values, given.log_weights, names)
