"""Numbers as a reader wants them: the same few digits throughout a series."""

import numpy as np
from numpy.typing import ArrayLike

from bridgejax.data.spreadsheets import decimals_for

#: The digits of a series' largest value, and of its range.
_DIGITS = 2
#: A range that is relatively smaller than this is rounding error.
_FLAT = 1e-9
#: No series gets more decimals than this.
_MOST_DECIMALS = 8


def decimals_of(values: ArrayLike) -> int:
    """The decimals that tell some values apart. Below 100 there is at least one."""
    finite = np.asarray(values, float)[np.isfinite(values)]
    if not finite.size:
        return 1
    size = float(np.abs(finite).max())
    decimals = decimals_for(size, _DIGITS) if size > _FLAT else 1
    if np.ptp(finite) > _FLAT * max(size, 1):
        decimals = max(decimals, decimals_for(np.ptp(finite), 1))
    return min(max(decimals, int(size < 100)), _MOST_DECIMALS)


def written(value: float, decimals: int, *, signed: bool = False) -> str:
    """With grouped thousands and a true minus sign. NaN is empty."""
    if np.isnan(value):
        return ""
    rounded = round(float(value), decimals) + 0.0
    sign = "+" if signed and rounded > 0 else ""
    return f"{sign}{rounded:,.{decimals}f}".replace("-", "\N{MINUS SIGN}")


def as_given(value: float) -> str:
    """A number of the user's, to six digits."""
    return f"{value + 0.0:,.6g}".replace("-", "\N{MINUS SIGN}")
