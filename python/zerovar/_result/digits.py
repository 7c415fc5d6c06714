"""Numbers as text, with no more digits than their error, or the arithmetic, holds."""

import math
from decimal import Decimal

#: The significant digits in a summary's cell, unless more are needed to show a hundredth of the row's sd.
_MOST_DIGITS = 7
#: What float64 holds.
_HELD_DIGITS = 15
#: A figure within so many errors of zero has no size of its own, and is shown at that of the row's sd.
_NEAR_ZERO = 10
_LARGE_NUMBERS = {"billion": 1e9, "million": 1e6}


def concise(value: float, error: float, sd: float = math.nan) -> str:
    """The value down to the first digit of its error, which follows in brackets. An error of 1 gets two digits."""
    if not (0 < error < math.inf and math.isfinite(value)):
        return or_dash(value, ".6g")
    size, finest = _size_and_finest_place(value, error, sd)
    place = max(math.floor(math.log10(error / 1.95)), finest)
    power = size if place > 0 or size < -4 else 0
    in_last_place = max(round(Decimal(error).scaleb(-place)), 1)
    return f"{_decimals(value, place, power)}({in_last_place})" + f"e{power}" * (power != 0)


def supported(value: float, error: float, sd: float = math.nan) -> tuple[str, bool]:
    """The value down to the last digit whose unit is at least twice its error, and whether it has such a digit.

    If it has none, and is not small beside the `sd` either, it is given to the first digit of its error.
    """
    if not (0 < error < math.inf and math.isfinite(value)):
        return or_dash(value, ".6g"), error == 0 or not math.isfinite(value)
    size, finest = _size_and_finest_place(value, error, sd)
    place = max(math.ceil(math.log10(error) + math.log10(2)), finest)
    is_supported = place <= size
    place = min(place, size)
    power = size if size < -4 or (place > 0 and size >= _MOST_DIGITS) else 0
    return _decimals(value, place, power) + f"e{power}" * (power != 0), is_supported


def to_decimals(value: float, error: float, decimals: int) -> tuple[str, bool]:
    """The value with these decimals, and whether the last one's unit is at least twice its error."""
    if not math.isfinite(value):
        return or_dash(value, "g"), True
    return _decimals(value, -decimals, 0), bool(2 * max(error, math.ulp(value)) <= 10.0**-decimals)


def _size_and_finest_place(value: float, error: float, sd: float) -> tuple[int, int]:
    """The powers of ten of the first digit, and of the last that may be shown."""
    has_sd = 0 < sd < math.inf
    size = _power(max(abs(value), error, sd if has_sd and abs(value) < _NEAR_ZERO * error else 0), _MOST_DIGITS)
    finest = min(size + 1 - _MOST_DIGITS, _power(sd, _MOST_DIGITS) - 2 if has_sd else size)
    return size, max(finest, size + 1 - _HELD_DIGITS)


def _decimals(value: float, place: int, power: int) -> str:
    """The value over 10^power, rounded at 10^place. Decimals keep the scaling exact across the range of floats."""
    units = round(Decimal(value).scaleb(-place))
    return f"{Decimal(units).scaleb(place - power):f}"


def with_error(mean: float, mcse: float) -> tuple[str, str]:
    """The mean down to the second digit of its error, and that error, which is at least the last digit's unit."""
    if not (0 < mcse < math.inf and math.isfinite(mean)):
        return or_dash(mean, ".6g"), or_dash(mcse, "g")
    mcse = max(mcse, 10.0 ** (_power(mean, _HELD_DIGITS) + 1 - _HELD_DIGITS) if mean else 0)
    error = f"{mcse:#.2g}".rstrip(".")
    place = _power(mcse, digits=2) - 1
    rounded = round(float(mean), -place) + 0.0  # adding zero drops the sign of −0.0
    if rounded == 0:
        return (f"{0:.{-place}f}" if -6 <= place < 0 else "0"), error
    digits = min(_power(rounded, _HELD_DIGITS) - place + 1, _HELD_DIGITS)
    if place > 0 and abs(rounded) < 1e6:
        return f"{rounded:.0f}", f"{float(error):.0f}" if mcse < 1e6 else error
    return f"{rounded:#.{digits}g}".rstrip(".").replace(".e", "e"), error


def about(number: float) -> str:
    """Two significant digits, in words from a million. A gain beyond a trillion only measures rounding."""
    rounded = float(f"{number:.2g}")
    if rounded >= 1e12:
        return "over a trillion"
    for word, unit in _LARGE_NUMBERS.items():
        if rounded >= unit:
            return f"{rounded / unit:g} {word}"
    return f"{rounded:,.0f}" if rounded >= 10 else or_dash(rounded, ".2g")


def diagnostic(heading: str, number: float) -> str:
    """An R̂ or an effective sample size."""
    return or_dash(number, ".1e" if number >= 1e7 else ".2f" if heading == "r_hat" else ".0f")


def or_dash(number: float, style: str) -> str:
    return "-" if math.isnan(number) else format(number + 0.0, style)


def _power(number: float, digits: int) -> int:
    """Of the first digit, once the number is rounded to so many."""
    return int(f"{number:.{digits - 1}e}".partition("e")[2])
