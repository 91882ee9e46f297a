"""Read and print the numbers that users put in quantities and conditions."""

import numpy as np
import pandas as pd

from bridgejax.errors import ScenarioError, listing

#: A label shows at most so many numbers of a list.
_MOST_SHOWN = 4


def read_numbers(
    what: str, value: object, *, finite: bool = True, most_axes: int = 1
) -> np.ndarray:
    """A user's number or numbers as floats.

    Args:
        what: the start of the error message, such as "A lower bound".
        value: what the user gave.
        finite: whether to refuse infinities. NaN is always refused.
        most_axes: the largest rank allowed.

    Returns:
        An array with at least one entry.

    Raises:
        ScenarioError: if `value` is anything else.
    """
    try:
        array = np.asarray(value, float)
    except (TypeError, ValueError):
        array = np.asarray(np.nan)
    usable = np.isfinite(array) if finite else ~np.isnan(array)
    if array.ndim > most_axes or array.size == 0 or not usable.all():
        number = "a finite number" if finite else "a number"
        raise ScenarioError(
            f"{what} must be {number}, or one for each date, not {value!r}."
        )
    return array


def series_dates(*values: object) -> tuple[pd.Index, ...]:
    """The indexes of those `values` that are dated Series."""
    return tuple(
        value.index
        for value in values
        if isinstance(value, pd.Series)
        and isinstance(value.index, pd.PeriodIndex | pd.DatetimeIndex)
    )


def show(array: np.ndarray) -> str:
    """A number, or the start of a list of them, for a label."""
    if array.ndim == 0:
        return f"{float(array):g}"
    texts = [f"{value:g}" for value in array.ravel()]
    return f"[{listing(texts, _MOST_SHOWN)}]"
