"""What follows from a scenario: the series that move most, in sentences."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from bridgejax.reports.numbers import decimals_of, written
from bridgejax.scenarios.charts import recent_history
from bridgejax.scenarios.comparison import Comparison
from bridgejax.scenarios.presentation import Subject
from bridgejax.scenarios.result import Forecast

#: So many series get a sentence.
_MOST_FINDINGS = 5
#: A series whose draws differ relatively less than this at every date is imposed.
_IMPOSED = 1e-6
_BAND = (0.05, 0.5, 0.95)


class _Finding(NamedTuple):
    """A sentence, and the size of its movement in sds of the forecast."""

    size: float
    sentence: str


def _gap_sentence(gaps: np.ndarray, in_percent: bool, decimals: int) -> str:
    """From the differences of paired paths at one date."""
    gap = float(np.median(gaps))
    decimals = 1 if in_percent else decimals
    if round(gap, decimals) == 0:
        return "That is the same as in the baseline."
    amount = written(abs(gap), decimals) + "%" * in_percent
    return f"That is {amount} {'above' if gap > 0 else 'below'} the baseline."


def _finding(
    forecast: Forecast, title: str, subject: Subject, comparison: Comparison | None
) -> _Finding | None:
    """At the date that is farthest from the baseline, or else from the last datum."""
    dated = forecast._dated(subject)
    spread = dated.draws.std(axis=0)
    low, median, high = np.quantile(dated.draws, _BAND, axis=0)
    is_free = spread > _IMPOSED * np.maximum(np.abs(median), 1e-3)
    if len(forecast) > 1 and not is_free.any():
        return None
    history = recent_history(forecast._future, {title: subject}, 24, ())
    past = history[title].dropna() if title in history else None
    has_past = past is not None and len(past) > 0

    if comparison is not None:
        moves = median - np.median(comparison.baseline[subject], axis=0)
    else:
        moves = median - (history[title].dropna().iloc[-1] if has_past else median[0])
    place = int(np.argmax(np.where(is_free, np.abs(moves), -1.0)))
    decimals = decimals_of(np.concatenate([low, high]))

    start = title
    if past is not None and has_past:
        start += f", last at {written(past.iloc[-1], decimals)} in {past.index[-1]},"
    sentence = (
        f"{start} is {written(median[place], decimals)} in "
        f"{forecast._dates_of(dated)[place]} (90% band: "
        f"{written(low[place], decimals)} to {written(high[place], decimals)})."
    )
    if comparison is not None:
        gaps = comparison[subject][:, place]
        sentence += " " + _gap_sentence(gaps, comparison.in_percent(subject), decimals)
    return _Finding(abs(moves[place]) / (spread[place] or 1.0), sentence)


def findings(
    forecast: Forecast,
    subjects: Mapping[str, Subject],
    comparison: Comparison | None,
) -> list[str]:
    """Sentences on the free series that move most, the largest movement first.

    Args:
        forecast: that of the scenario.
        subjects: the report's, by title.
        comparison: with the baseline, if there is one.
    """
    found = []
    for title, subject in subjects.items():
        shared = comparison is not None and comparison.baseline._has(subject)
        found.append(_finding(forecast, title, subject, comparison if shared else None))
    ranked = sorted(filter(None, found), reverse=True)
    sentences = [finding.sentence for finding in ranked[:_MOST_FINDINGS]]
    return sentences or ["Every series shown is imposed."]
