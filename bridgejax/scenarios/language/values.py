"""Read and print the numbers that users put in quantities and conditions."""

from collections.abc import Mapping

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


def read_quantiles(quantiles: Mapping) -> tuple[np.ndarray, np.ndarray]:
    """A user's values by probability, as (quantiles,) and (quantiles, 1 or entries).

    Raises:
        ScenarioError: unless there are at least two, and they increase.
    """
    invalid = ScenarioError(
        "distributed needs at least two quantiles, with probabilities between 0 and 1 "
        f"and values that rise with them, not {quantiles!r}."
    )
    if len(quantiles) < 2:
        raise invalid
    probabilities = read_numbers("The probability of a quantile", list(quantiles))
    rows = [
        np.atleast_1d(read_numbers("A quantile", row)) for row in quantiles.values()
    ]
    if len({len(row) for row in rows} - {1}) > 1:
        raise invalid
    order = np.argsort(probabilities)
    values = np.array(np.broadcast_arrays(*rows))[order]
    inside = (probabilities > 0) & (probabilities < 1)
    if not inside.all() or (np.diff(values, axis=0) <= 0).any():
        raise invalid
    return probabilities[order], values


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
