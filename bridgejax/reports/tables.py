"""The tables of a report: dates by series, at every date or by calendar year."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bridgejax.errors import ScenarioError
from bridgejax.families.terms import PERCENT
from bridgejax.reports.numbers import ROUNDING
from bridgejax.scenarios.charts import recent_history
from bridgejax.scenarios.comparison import Comparison
from bridgejax.scenarios.presentation import Paths, Subject

#: The periods of data that a report looks back on.
HISTORY = 24
#: What a table by year holds.
YEARS = "averages of calendar years"


def past_of(paths: Paths, subject: Subject) -> pd.Series:
    """A subject's latest data. A state has none."""
    history = recent_history(paths._future, {"": subject}, HISTORY, ())
    return history[""].dropna() if history else pd.Series(dtype=float)


def scale_of(paths: Paths, subject: Subject) -> float:
    """The size of a subject's values, against which rounding errors are judged."""
    if isinstance(paths, Comparison):
        is_relative = paths.in_percent(subject)
        return PERCENT if is_relative else scale_of(paths.scenario, subject)
    typical = np.median(np.abs(paths[subject]), axis=0).max()
    past = past_of(paths, subject)
    if past.any():
        return float(max(typical, past.abs().max()))
    # A state may be held at zero throughout. The smallest series then stands in.
    sizes = paths._future.table.abs().max()
    return float(np.fmax(typical, sizes[sizes > 0].min()))


def _cleaned(
    table: pd.DataFrame, paths: Paths, subjects: Mapping[str, Subject]
) -> pd.DataFrame:
    """With zero in place of rounding errors."""
    scales = pd.Series({title: scale_of(paths, subjects[title]) for title in table})
    return table.mask(table.abs() < ROUNDING * scales, 0.0)


def quantiles(paths: Paths, title: str, subject: Subject) -> pd.DataFrame:
    """A subject's mean, sd and quantiles at each date."""
    table = paths.summary({title: subject}).loc[title]
    return table.mask(table.abs() < ROUNDING * scale_of(paths, subject), 0.0)


def by_period(paths: Paths, subjects: Mapping[str, Subject]) -> pd.DataFrame:
    """The medians. A yearly quantity stands at the last period of its year."""
    return _cleaned(paths.table(subjects, by="period"), paths, subjects)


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
    table = pd.concat(columns, axis=1).sort_index().reindex(columns=list(subjects))
    return _cleaned(table, paths, subjects)
