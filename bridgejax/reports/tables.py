"""The tables of a report: dates by series, at every date or by calendar year."""

from collections.abc import Mapping

import pandas as pd

from bridgejax.errors import ScenarioError
from bridgejax.scenarios.presentation import Paths, Subject


def by_period(paths: Paths, subjects: Mapping[str, Subject]) -> pd.DataFrame:
    """The medians. A yearly quantity stands at the last period of its year."""
    return paths.table(subjects, by="period")


def by_year(paths: Paths, subjects: Mapping[str, Subject]) -> pd.DataFrame | None:
    """The medians of calendar-year averages; None if the dates complete no year."""
    columns = []
    for title, subject in subjects.items():
        try:
            columns.append(paths.table({title: subject}, by="year"))
        except ScenarioError:  # the dates are not a calendar's, or cover no year
            continue
    if not columns:
        return None
    return pd.concat(columns, axis=1).sort_index().reindex(columns=list(subjects))
