"""Checks of the estimators' keyword arguments."""

from collections.abc import Collection
from typing import Any

import numpy as np

from zerovar._runtime.errors import InputError


def integer(given: object, name: str, least: int, most: int = 2**31) -> int:
    if isinstance(given, bool) or not isinstance(given, int | np.integer) or not least <= given <= most:
        raise InputError(f"`{name}` is {given!r}, but must be an integer from {least} to {most}.")
    return int(given)


def optional_integer(given: object, name: str, least: int) -> int | None:
    return None if given is None else integer(given, name, least)


def positive(given: Any, name: str, *, or_zero: bool = False) -> float:
    if isinstance(given, np.ndarray) and given.ndim == 0:
        given = given.item()
    is_number = isinstance(given, int | float | np.integer | np.floating) and not isinstance(given, bool)
    if is_number and (given > 0 or (or_zero and given == 0)) and given <= np.finfo(np.float64).max:
        return float(given)
    raise InputError(f"`{name}` is {given!r}, but must be a finite number above zero{', or zero' * or_zero}.")


def share(given: object, name: str) -> float:
    if not (isinstance(given, float | np.floating) and 0 < given < 1):
        raise InputError(f"`{name}` is {given!r}, but must lie strictly between 0 and 1. For 95%, pass 0.95.")
    return float(given)


def flag(given: object, name: str) -> bool:
    if not isinstance(given, bool | np.bool_):
        raise InputError(f"`{name}` is {given!r}, but must be True or False.")
    return bool(given)


def one_of(given: object, name: str, allowed: Collection[str]) -> str:
    if not isinstance(given, str) or given not in allowed:
        raise InputError(f"`{name}` is {given!r}, but must be one of {', '.join(map(repr, allowed))}.")
    return given


def indices(given: Any, name: str, count: int) -> list[int] | None:
    """A slice, a boolean mask or integers that choose among `count` things, as indices from zero."""
    if given is None:
        return None
    try:
        chosen = np.arange(count)[given] if isinstance(given, slice) else np.asarray(given)
    except (TypeError, ValueError):
        chosen = np.array(None)
    if chosen.dtype.kind == "b" and chosen.size == count:
        chosen = np.flatnonzero(chosen)
    if chosen.size == 0:
        raise InputError(f"`{name}` chooses nothing. Choose at least one, or leave it out.")
    if chosen.dtype.kind not in "iu" or chosen.ndim > 1:
        raise InputError(f"`{name}` must be a slice, a sequence of integers, or a boolean mask of length {count}.")
    if (outside := chosen[(chosen < 0) | (chosen >= count)]).size:
        raise InputError(f"`{name}` has {outside[0]}. Choose from 0 to {count - 1}.")
    return [int(index) for index in chosen.ravel()]
