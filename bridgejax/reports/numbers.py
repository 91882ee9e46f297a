"""Numbers as a reader wants them: the same few digits throughout a series."""

import numpy as np
from numpy.typing import ArrayLike

from bridgejax.data.spreadsheets import decimals_for

#: The digits of a series' largest value, and of its range.
_DIGITS = 2
#: The digits of a user's number, and the most that any series needs.
MOST_DIGITS = 6
#: A number or a range that is relatively smaller than this is rounding error.
ROUNDING = 1e-9
#: With more decimals than this, or above this size, a number gets an exponent.
MOST_DECIMALS = 8
_LARGEST = 1e15


def decimals_apart(one: float, other: float) -> int:
    """The decimals that show a digit of the gap between two numbers, if it is real."""
    size = max(abs(one), abs(other))
    gap = abs(one - other)
    if gap <= ROUNDING * size:
        return 0
    return min(decimals_for(gap, 1), decimals_for(size, MOST_DIGITS))


def decimals_of(values: ArrayLike) -> int:
    """The decimals that tell some values apart. Below 100 there is at least one."""
    numbers = np.asarray(values, float)
    finite = numbers[np.isfinite(numbers)]
    if not finite.any():
        return 1
    size = float(np.abs(finite).max())
    apart = decimals_apart(finite.min(), finite.max())
    return max(decimals_for(size, _DIGITS), apart, int(size < 100))


def written(value: float, decimals: int, *, signed: bool = False) -> str:
    """With grouped thousands and a true minus sign. NaN is empty."""
    if np.isnan(value):
        return ""
    rounded = round(float(value), decimals) + 0.0
    sign = "+" if signed and rounded > 0 else ""
    text = f"{rounded:,.{decimals}f}"
    if decimals > MOST_DECIMALS or abs(rounded) >= _LARGEST:
        text = f"{rounded:.{MOST_DIGITS}g}"
    return sign + text.replace("-", "\N{MINUS SIGN}")


def as_given(value: float) -> str:
    """A number of the user's, to six digits, or with all that precede the point."""
    if 10 ** (MOST_DIGITS - 1) <= abs(value) < _LARGEST:
        return written(value, 0)
    return f"{value + 0.0:,.{MOST_DIGITS}g}".replace("-", "\N{MINUS SIGN}")


def when(date: object) -> str:
    """A date for a sentence. One that is only a number is called a period."""
    return f"period {date}" if isinstance(date, int | np.integer) else str(date)
