"""What follows from a scenario: the series that move most, in sentences."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from bridgejax.reports import tables
from bridgejax.reports.numbers import (
    ROUNDING,
    decimals_apart,
    decimals_of,
    when,
    written,
)
from bridgejax.scenarios.charts import condition_marks
from bridgejax.scenarios.comparison import Comparison
from bridgejax.scenarios.presentation import Dated, Subject
from bridgejax.scenarios.result import Forecast

#: With fewer paths than this, none need lie outside a 90% band.
FEWEST_PATHS = 20
#: So many series get a sentence.
_MOST_FINDINGS = 5
#: A value whose draws differ relatively less than this is fixed by the conditions.
_IMPOSED = 1e-6
_BAND = (0.05, 0.5, 0.95)


class _Finding(NamedTuple):
    """A sentence, and the size of its movement in sds of the forecast."""

    size: float
    sentence: str


def _free_dates(forecast: Forecast, subject: Subject, dated: Dated) -> np.ndarray:
    """(dates,) where the value is the model's answer, be it always a floor."""
    future = forecast._future
    marks = condition_marks(forecast.scenario, future, {"": subject}, ())
    given = [x.first for x in marks if x.first == x.last and x.lower == x.upper]
    is_free = ~forecast._dates_of(dated).isin(given)
    name = future.spelled(subject) if isinstance(subject, str) else ""
    span = future.model.terms.spans.get(name, 1)
    if span > 1 and isinstance(forecast.dates, pd.PeriodIndex):
        # A quarterly series in a monthly model is quoted at the ends of quarters.
        ends = future.timeline.ends_span(dated.steps, span)
        is_free &= ends if ends.any() else True
    if len(forecast) == 1:
        return is_free
    at_floor = dated.draws[0] == future.model.terms.floors.get(name, np.nan)
    varies = dated.draws.std(axis=0) > _IMPOSED * tables.scale_of(forecast, subject)
    return is_free & (varies | at_floor)


def _gap_sentence(gap: float, suffix: str, decimals: int, baseline: str) -> str:
    """From the median difference of the pairs of paths, and the baseline's median."""
    decimals = 1 if suffix == "%" else decimals
    if round(gap, decimals) == 0:
        return "That is about the same as in the baseline."
    side = "above" if gap > 0 else "below"
    amount = written(abs(gap), decimals) + suffix
    return f"That is {amount} {side} the baseline (median: {baseline})."


def _finding(
    forecast: Forecast,
    title: str,
    subject: Subject,
    unit: str,
    comparison: Comparison | None,
    baseline: Forecast | None,
) -> _Finding | None:
    """At the date that is farthest from the baseline, or else from the last datum."""
    dated = forecast._dated(subject)
    is_free = _free_dates(forecast, subject, dated)
    if not is_free.any():
        return None
    scale = tables.scale_of(forecast, subject)
    bands = np.quantile(dated.draws, _BAND, axis=0)
    low, median, high = np.where(np.abs(bands) < ROUNDING * scale, 0.0, bands)
    past = tables.past_of(forecast, subject)

    moves = median - (past.iloc[-1] if len(past) else median[0])
    gaps = moves
    if comparison is not None:
        differences = comparison.scenario[subject] - comparison.baseline[subject]
        moves = np.median(differences, axis=0)
        gaps = np.median(comparison[subject], axis=0)
    place = int(np.argmax(np.where(is_free, np.abs(gaps), -1.0)))
    decimals = decimals_of(np.concatenate([low, high]))
    near = median[place] + (high[place] - low[place]) / 3
    decimals = max(decimals, decimals_apart(median[place], near))

    sentence = title
    if len(past):
        last = written(past.iloc[-1], decimals)
        sentence += f", last at {last} in {when(past.index[-1])},"
    date = when(forecast._dates_of(dated)[place])
    sentence += f" is {written(median[place], decimals)} in {date}"
    if len(forecast) >= FEWEST_PATHS:
        limits = (written(limit[place], decimals) for limit in (low, high))
        sentence += f" (90% band: {' to '.join(limits)})"
    sentence += "."
    if comparison is not None and baseline is not None:
        beside = comparison._unit_beside(subject, unit)
        suffix = {"% from baseline": "%", "points from baseline": " points"}
        level = written(np.median(baseline[subject][:, place]), decimals)
        gap = _gap_sentence(gaps[place], suffix.get(beside, ""), decimals, level)
        sentence += f" {gap}"
    spreads = dated.draws.std(axis=0)
    spread = spreads[place] or spreads.max() or scale or 1.0
    return _Finding(abs(moves[place]) / spread, sentence)


def findings(
    forecast: Forecast,
    subjects: Mapping[str, Subject],
    units: Mapping[str, str],
    comparison: Comparison | None,
    baseline: Forecast | None,
) -> list[str]:
    """Sentences on the free series that move most, the largest movement first.

    Args:
        forecast: that of the scenario.
        subjects, units: the report's, by title.
        comparison, baseline: if there is a baseline. Its own paths give its medians,
            so that they are those of the tables.
    """
    found = []
    for title, subject in subjects.items():
        shared = comparison if baseline is not None and baseline._has(subject) else None
        found.append(_finding(forecast, title, subject, units[title], shared, baseline))
    ranked = sorted(filter(None, found), reverse=True)
    sentences = [finding.sentence for finding in ranked[:_MOST_FINDINGS]]
    return sentences or ["Every series shown is imposed."]
