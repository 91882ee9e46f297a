"""The two files of a stress test, matched to each other and checked."""

import argparse
from collections.abc import Iterable
from typing import NamedTuple

import pandas as pd

from bridgejax.data.frames import find_column, observations
from bridgejax.data.tables import read_table
from bridgejax.errors import DataError, listing, warn

#: The paths that are imposed by default, under the Federal Reserve's names.
USUAL_CONDITIONS = ("Real GDP growth", "Unemployment rate")


class StressInputs(NamedTuple):
    """What a stress test is run on.

    Attributes:
        history: the VAR's series, from their first complete row up to the scenario.
        paths: the values to impose, under the history's names; NaN is left free.
        name: that of the scenario.
    """

    history: pd.DataFrame
    paths: pd.DataFrame
    name: str


def _matched(table: pd.DataFrame, names: Iterable[str]) -> list[str]:
    """The columns that the names stand for, as the table spells them, each once."""
    columns = list(table.columns)
    found = [columns[find_column(columns, name)] for name in names]
    return list(dict.fromkeys(found))


def _among(names: Iterable[str], others: Iterable[str]) -> list[str]:
    """The names that are also in `others`, whatever their case."""
    folded = {other.casefold() for other in others}
    return [name for name in names if name.casefold() in folded]


def _default_conditions(variables: list[str], scenario: pd.DataFrame) -> list[str]:
    """The usual conditions that the scenario has, or else all the series it has."""
    available = _among(variables, scenario.columns)
    if not available:
        raise DataError(f"The scenario has none of the series {listing(variables)}.")
    usual = _among(variables, USUAL_CONDITIONS)
    chosen = [name for name in usual if name in available] or available
    if set(chosen) < set(usual):
        absent = listing(set(usual) - set(chosen))
        warn(f"The scenario has no column {absent}, which is left free.")
    return chosen


def _history_before(
    start: pd.Period, table: pd.DataFrame, series: list[str]
) -> pd.DataFrame:
    """Some series, from their first complete row up to the scenario's start."""
    earlier = table[table.index < start]
    if earlier.empty:
        raise DataError(
            f"The history has no date before the scenario, which starts at {start}. "
            "Are the files swapped?"
        )
    history = observations(earlier, series)
    end = history.index[-1]
    if end + 1 < start:
        warn(
            f"The history ends at {end} and the scenario starts at {start}; "
            "the dates between are left free."
        )
    complete = history.notna().all(axis=1)
    if not complete.any():
        raise DataError(
            "No date of the history has all the series. Choose fewer with --variables."
        )
    return history.loc[complete.idxmax() :]


def _imposed_paths(scenario: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """Some of the scenario's columns, under the history's names."""
    paths = scenario[_matched(scenario, names)].set_axis(names, axis=1)
    empty = paths.isna().all()
    if empty.any():
        raise DataError(
            f"The scenario has no value for {listing(paths.columns[empty])}."
        )
    return paths


def read_inputs(options: argparse.Namespace) -> StressInputs:
    """Read the history and the scenario.

    Args:
        options: `history`, `scenario`, `variables` and `condition_on` of the command.

    Returns:
        The series of the VAR, and the paths to impose on some of them.

    Raises:
        DataError: if a file cannot be read, or the two do not fit together.
    """
    table = read_table(options.history)
    scenario = read_table(options.scenario)
    start = scenario.index[0]
    if table.index.freq != scenario.index.freq:
        raise DataError(
            f"The history has dates like {table.index[0]}, "
            f"but the scenario like {start}."
        )

    if options.variables:
        variables = _matched(table, options.variables)
    else:
        numeric = table.select_dtypes(float).dropna(axis=1, how="all")
        variables = list(numeric.columns)
    conditions = options.condition_on or _default_conditions(variables, scenario)
    imposed = _matched(table, conditions)
    series = list(dict.fromkeys(variables + imposed))
    return StressInputs(
        history=_history_before(start, table, series),
        paths=_imposed_paths(scenario, imposed),
        name=scenario.attrs.get("Scenario Name") or "scenario",
    )
