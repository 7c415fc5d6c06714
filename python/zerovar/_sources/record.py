"""Scores that were computed after the run belong to it only if the log density is the one that the sampler recorded."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

from zerovar._input.arrays import Floats
from zerovar._input.rounding import digits_held
from zerovar._runtime.errors import warn

#: From rows of flat points to the log density and the scores at each, or to the negatives of both.
Density: TypeAlias = Callable[[Floats], Sequence[Any]]

#: What another order of operations may change, in absolute terms and relative to the size.
_IN_FLOAT64, _IN_FLOAT32 = (2e-5, 1e-12), (1e-3, 4 * 2.0**-23)
#: Numbers that show fewer digits are more likely round than rounded.
_LEAST_DIGITS = 3
#: The share of the draws on each side that is not compared. Next to a bound, undoing a transform loses digits.
_TRIMMED = 0.01
#: The roundings that a point may go through, between the sampler and its log density here.
ROUNDINGS = 8
#: The points at which a log density's jitter is measured, and their spread in units of rounding.
_JITTERED, _JITTER = 16, 64


def matches_record(computed: Any, recorded: Any, slack: Any = 0.0, *, has_offset: bool = True) -> bool:
    """Whether the two agree to their own precision and a further `slack`, which may differ between draws.

    With `has_offset` they may differ by a constant, and by their sign. Draws whose record is NaN are not compared.
    """
    is_recorded = ~np.isnan(np.ravel(recorded))
    computed, recorded = (np.ravel(own).astype(np.float64)[is_recorded] for own in (computed, recorded))
    if not (np.isfinite(computed).all() and np.isfinite(recorded).all()):
        return False
    allowed = uncertainty(computed, recorded) + np.broadcast_to(np.ravel(slack), is_recorded.shape)[is_recorded]
    for gaps in [computed - recorded, computed + recorded][: 1 + has_offset]:
        least = np.quantile(gaps - allowed, 1 - _TRIMMED, method="higher")
        most = np.quantile(gaps + allowed, _TRIMMED, method="lower")
        if least <= most if has_offset else least <= 0 <= most:
            return True
    return False


def is_reproduced(computed: Any, stored: Any) -> bool:
    """Whether rows of a value are those that were stored, which may have been computed in float32 or kept as text."""
    computed, stored = np.asarray(computed, np.float64), np.asarray(stored, np.float64)
    if computed.shape != stored.shape:
        return False
    finite = np.where(np.isfinite(stored), stored, 0)
    # A difference of large numbers has lost digits, so its spread counts too.
    allowed = 1e-4 * np.abs(finite).max() + 1e-3 * np.ptp(finite, axis=0).max()
    return bool(np.allclose(computed, stored, rtol=0, atol=allowed, equal_nan=True))


def arithmetic_noise(density: Density, point: Floats, dtype: Any, along: Any = 0.0) -> float:
    """A slack for a log density whose terms are far larger than their sum: how it jitters as `point` barely moves.

    Terms that so small a move leaves alone show once it goes some way `along` a short vector too.
    """
    moves = _JITTER * np.finfo(dtype).eps * np.random.default_rng(0).normal(size=(_JITTERED, len(point)))
    points = (point + moves * (1 + np.abs(point)) + np.linspace(0, 1, _JITTERED)[:, None] * along).astype(dtype)
    logs, scores = (np.asarray(part, np.float64) for part in density(points))
    return 2 * float(np.ptp(logs - ((points - points[0]) * (scores + scores[0])).sum(axis=1) / 2))


def effect_of_rounding(points: Any, scores: Any) -> Any:
    """A slack for each row of `points`, which went through a transform and back in their own precision."""
    return ROUNDINGS * np.finfo(points.dtype).eps * (np.abs(scores) * (1 + np.abs(points))).sum(axis=-1)


def uncertainty(computed: Floats, recorded: Floats) -> Floats:
    """How far each log density may lie from its record, for the arithmetic and for the digits that were kept."""
    digits = _digits(recorded)
    is_single = _is_float32(computed) or (_is_float32(recorded) and digits is None)
    absolute, relative = _IN_FLOAT32 if is_single else _IN_FLOAT64
    return absolute + relative * np.maximum(np.abs(computed), np.abs(recorded)) + half_steps(recorded, digits)


def half_steps(numbers: Floats, digits: int | None) -> Floats:
    """The most by which rounding to so many significant digits has moved each number."""
    if digits is None:
        return np.zeros_like(numbers)
    with np.errstate(divide="ignore"):  # zero is exact
        steps: Floats = 10.0 ** (np.floor(np.log10(np.abs(numbers))) + 1 - digits)
    return steps / 2


def relative_rounding(numbers: Any) -> float:
    """The largest relative error of draws that were kept as float32 or as text, and otherwise zero."""
    some = np.unique(numbers[:: max(1, len(numbers) // 12)]).astype(np.float64)
    digits = _digits(some)
    return max(2.0**-24 * _is_float32(some), 0.0 if digits is None else 5 * 10.0**-digits)


def _is_float32(numbers: Floats) -> bool:
    with np.errstate(over="ignore"):
        return bool((numbers.astype(np.float32) == numbers).all())


def _digits(numbers: Floats) -> int | None:
    """Those of numbers that went through text. A large float32 is short in decimals too, so it does not count."""
    digits = digits_held([numbers[:, None]])
    return None if digits is None or (digits > 7 and _is_float32(numbers)) else max(digits, _LEAST_DIGITS)


def warn_of_no_record(what: str) -> tuple[str]:
    """Returns the warning, for the `Chains` to keep."""
    message = (
        f"{what} has no record of the log density, so nothing shows that the scores were computed from the model and "
        "data that were sampled. Make sure that neither has changed since."
    )
    warn(message)
    return (message,)
