"""`Scenario`: conditions that hold together, and what may bring them about."""

from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

import numpyro.distributions as dist
import pandas as pd

from bridgejax.data.frames import dated, find_column, to_numbers
from bridgejax.errors import ScenarioError, distinct_names, listing
from bridgejax.scenarios.language.conditions import Boundable, Condition, Interval
from bridgejax.scenarios.language.quantities import Quantity, path

#: A shock's name, for all dates, or a result of `shocks`.
Driver: TypeAlias = str | Quantity

#: A label spells out at most so many conditions.
_MOST_IN_LABEL = 3


class Scenario:
    """Conditions that hold together. With none, the forecast is unconditional.

    Args:
        *conditions: made by `equals`, `between`, `above`, `below`, `observed` or
            `distributed`.
        driven_by: the shocks that may depart from their own law: names, or spans such
            as `shocks("monetary", 1, 4)`. All else keeps its unconditional law.
        shock_law: a numpyro distribution for the future shocks, independent over
            shocks and dates.
        least_squares: let driving shocks that cannot meet every condition come as
            close as they can.
        name: a label for tables and charts.

    Raises:
        ScenarioError: if an argument has none of these forms, or `least_squares`
            comes with an interval or without `driven_by`.

    Examples:
        >>> import bridgejax as bj
        >>> bj.Scenario(bj.path("ffr", 1, 4).equals(1.0), driven_by="monetary")
        <Scenario: ffr[1..4] = 1, driven by monetary>
    """

    def __init__(
        self,
        *conditions: Condition,
        driven_by: Driver | Sequence[Driver] | None = None,
        shock_law: dist.Distribution | None = None,
        least_squares: bool = False,
        name: str | None = None,
    ) -> None:
        for condition in conditions:
            _check_condition(condition)
        drivers = None if driven_by is None else _as_drivers(driven_by)
        if shock_law is not None:
            _check_shock_law(shock_law)
        if least_squares not in (None, True, False):
            raise ScenarioError(
                f"least_squares must be True or False, not {least_squares!r}."
            )
        has_intervals = any(isinstance(each, Interval) for each in conditions)
        if least_squares and (drivers is None or has_intervals):
            raise ScenarioError(
                "least_squares needs driven_by, and does not combine with intervals."
            )
        self.conditions = conditions
        self.driven_by = drivers
        # After loading from a file, only the law's name is left.
        self.shock_law: dist.Distribution | str | None = shock_law
        self.least_squares = bool(least_squares)
        self.name = name

    @classmethod
    def from_table(
        cls,
        table: pd.DataFrame,
        columns: Sequence[str] | None = None,
        *,
        average: bool = False,
        **options: Any,
    ) -> "Scenario":
        """Hard conditions from a table of paths. Empty cells are left free.

        Args:
            table: a column for each variable, and a row for each date or step ahead.
                A date that is coarser than the data's stands for all its periods.
            columns: those to use; by default all.
            average: whether a value is the average of those periods, and not the value
                of each.
            **options: the keyword arguments of `Scenario`.

        Returns:
            A scenario with one condition for each filled cell.

        Raises:
            DataError: if a date or a cell cannot be read, or a column is missing.
            ScenarioError: if no cell is filled, or `columns` repeats a name.

        Examples:
            >>> import bridgejax as bj, pandas as pd
            >>> table = pd.DataFrame({"ffr": [1.0, None, 2.0]}, index=[1, 2, 3])
            >>> bj.Scenario.from_table(table)
            <Scenario: ffr[1] = 1, ffr[3] = 2>
        """
        table = dated(table)
        if columns is None:
            names = tuple(str(column) for column in table.columns)
        else:
            names = distinct_names("columns", columns, ScenarioError)
        conditions = []
        for name in names:
            position = find_column(list(table.columns), name)
            values = to_numbers(table.iloc[:, position]).dropna()
            for date, value in values.items():
                quantity = path(name, date).mean() if average else path(name, date)
                conditions.append(quantity.equals(value))
        if not conditions:
            raise ScenarioError("The table holds no value to condition on.")
        return cls(*conditions, **options)

    @property
    def label(self) -> str:
        """The name, or else the conditions in words."""
        if self.name:
            return self.name
        words = listing(self.conditions, _MOST_IN_LABEL) or "unconditional"
        if self.driven_by is None:
            return words
        return f"{words}, driven by {listing(self.driven_by)}"

    def __repr__(self) -> str:
        return f"<Scenario: {self.label}>"


def _check_condition(condition: object) -> None:
    if isinstance(condition, Condition):
        return
    unfinished = isinstance(condition, Boundable)
    hint = "Finish it with .equals(...) or .between(...)." if unfinished else ""
    raise ScenarioError(
        f"Scenario takes conditions, one for each argument, not {condition!r}. {hint}"
    )


def _as_drivers(driven_by: Driver | Sequence[Driver]) -> list[Driver]:
    """One driver or several as a list."""
    if isinstance(driven_by, str) or not isinstance(driven_by, Iterable):
        driven_by = [driven_by]
    drivers = list(driven_by)
    for driver in drivers:
        is_span = isinstance(driver, Quantity) and driver.is_shocks
        if not is_span and not isinstance(driver, str):
            raise ScenarioError(
                "driven_by takes names of shocks, or shocks(name, start, end), "
                f"not {driver!r}."
            )
    return drivers


def _check_shock_law(law: dist.Distribution) -> None:
    if not isinstance(law, dist.Distribution) or law.is_discrete:
        raise ScenarioError(
            f"shock_law must be a continuous numpyro distribution, not {law!r}."
        )
