"""Which of a scenario's cells are imposed, and which are left to the model."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import pandas as pd

from bridgejax.cli.stress.inputs import ScenarioFile, is_coarser, matched
from bridgejax.data.dates import single_spaced
from bridgejax.errors import DataError, listing, warn
from bridgejax.scenarios.language import Scenario

#: The paths of a complete table that are imposed, under the Federal Reserve's names.
USUAL_CONDITIONS = ("Real GDP growth", "Unemployment rate")
#: Values so many times larger or smaller than any in the history are in other units.
_OTHER_UNITS = 20.0


class Case(NamedTuple):
    """One scenario of a stress test.

    Attributes:
        file: where it came from.
        values: the file's columns that the history has, under the history's names.
        imposed: the names of those that are imposed.
        averaged: whether a value is the average of several of the history's periods.
    """

    file: ScenarioFile
    values: pd.DataFrame
    imposed: list[str]
    averaged: bool

    @property
    def scenario(self) -> Scenario:
        """A condition for each filled cell of the imposed columns."""
        paths = self.values[self.imposed]
        return Scenario.from_table(paths, average=self.averaged, name=self.file.name)

    def withheld(self, series: Sequence[str]) -> pd.DataFrame:
        """The file's values of some series that were left free all the same."""
        names = [x for x in series if x in self.values and x not in self.imposed]
        return self.values[names].dropna(axis=1, how="all")

    def free_spans(self, dates: pd.PeriodIndex) -> list[tuple[pd.Period, pd.Period]]:
        """The forecast's dates before the first imposed value, and after the last."""
        filled = self.values[self.imposed].dropna(how="all").index
        before = dates[dates < filled[0].asfreq(dates.freq, "start")]
        after = dates[dates > filled[-1].asfreq(dates.freq, "end")]
        return [(span[0], span[-1]) for span in (before, after) if len(span)]

    def check_units(self, history: pd.DataFrame) -> None:
        """Warn of each imposed path that is of quite another size than its history."""
        for name in history.columns.intersection(self.imposed):
            past = history[name]
            sizes = self.values[name].abs()
            is_small = 0 < sizes.max() < past.min() / _OTHER_UNITS
            if is_small or sizes.min() > _OTHER_UNITS * past.abs().max():
                warn(
                    f"{self.file.name} sets {name} to {self.values[name].median():g} "
                    f"or so, but its history lies between {past.min():g} and "
                    f"{past.max():g}. Give both in the same units: levels or growth "
                    "rates, percent or fractions."
                )

    def check_floors(self, floors: Mapping[str, float]) -> None:
        """Raise a `DataError` if an imposed value lies below its series' floor."""
        for name in self.imposed:
            values = self.values[name]
            if name in floors and values.min() < floors[name]:
                raise DataError(
                    f"{self.file.name} sets {name} to {values.min():g} in "
                    f"{values.idxmin()}, below the model's floor of {floors[name]:g}. "
                    "Raise the value, or use a lower floor."
                )


def _folded(name: str) -> str:
    return single_spaced(name).casefold()


def _among(names: Iterable[str], others: Iterable[str]) -> list[str]:
    """The names that are also in `others`, whatever their case."""
    folded = set(map(_folded, others))
    return [name for name in names if _folded(name) in folded]


def _default_conditions(values: pd.DataFrame, variables: list[str]) -> list[str]:
    """Every column with a value, but of a complete table only the usual ones."""
    is_complete = set(variables) <= set(values) and values.notna().all(axis=None)
    if is_complete:
        return _among(variables, USUAL_CONDITIONS) or variables
    return list(values.dropna(axis=1, how="all"))


def make_case(
    file: ScenarioFile,
    history: pd.Index,
    known: Sequence[str],
    variables: list[str],
    condition_on: Sequence[str] | None,
) -> Case:
    """Match a scenario's columns to the history's, and choose those to impose.

    Args:
        file: the scenario.
        history: the history's dates.
        known: every series that could be imposed.
        variables: those of the model, before any that a scenario adds.
        condition_on: the user's choice, if any.

    Raises:
        DataError: if there is nothing to impose, or a chosen column has no value.
    """
    table = file.table
    shared = _among(known, table.columns)
    values = table[matched(table, shared)].set_axis(shared, axis=1)
    filled = table.dropna(axis=1, how="all").columns
    strangers = [name for name in filled if not _among([name], known)]
    if values.isna().all(axis=None):
        raise DataError(f"{file.name} has no value for any of {listing(variables)}.")

    if condition_on:
        imposed = matched(known, condition_on)
        empty = [x for x in imposed if x not in values or values[x].isna().all()]
        if empty:
            raise DataError(f"{file.name} has no value for {listing(empty)}.")
    else:
        imposed = _default_conditions(values, variables)
        if strangers:
            warn(
                f"{file.name} has values of {listing(strangers)}, which the history "
                "lacks. They are not imposed. Spell the names alike in both files."
            )
    return Case(file, values, imposed, is_coarser(table.index, history))
