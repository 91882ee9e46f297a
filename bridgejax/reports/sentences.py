"""The answer in sentences: what a scenario imposes, and the series that move most."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bridgejax.errors import listing
from bridgejax.reports.tables import (
    ROUNDING,
    as_given,
    decimals_apart,
    decimals_of,
    past_of,
    scale_of,
    when,
    written,
)
from bridgejax.scenarios.charts import condition_marks
from bridgejax.scenarios.comparison import Comparison
from bridgejax.scenarios.compiler.future import Future
from bridgejax.scenarios.language import Condition, Quantity, Scenario
from bridgejax.scenarios.language.conditions import HardValue, Interval, Means
from bridgejax.scenarios.presentation import Dated, Subject
from bridgejax.scenarios.result import Forecast

_GROWTH = {
    "period": "The growth of {} from one period to the next, in percent,",
    "annualised": "The annualised growth of {}, in percent,",
    "yoy": "The growth of {} over a year earlier, in percent,",
    "annual": "The calendar-year growth of {}, in percent,",
}

#: With fewer paths than this, none need lie outside a 90% band.
FEWEST_PATHS = 20
#: So many series get a sentence.
_MOST_FINDINGS = 5
#: A value whose draws differ relatively less than this is fixed by the conditions.
_IMPOSED = 1e-6
_BAND = (0.05, 0.5, 0.95)


class _Value(NamedTuple):
    """One imposed number, and its date or dates in words."""

    step: int
    when: str
    value: float


def _noun(expression: Sequence, future: Future) -> str | None:
    """A simple quantity in words; None for any other."""
    titles = future.model.long_names
    match expression:
        case ["path", name, _, _]:
            name = future.spelled(name)
            return titles.get(name, name)
        case ["growth", ["path", *_] as path, kind, _] if kind in _GROWTH:
            return _GROWTH[kind].format(_noun(path, future))
        case ["mean", ["path", *_] as path]:
            return f"The average of {_noun(path, future)}"
        case ["sum", ["path", *_] as path]:
            return f"The sum of {_noun(path, future)}"
    return None


def _dates(quantity: Quantity, future: Future) -> list[tuple[int, str]]:
    """The last step of each entry, and its date or its span of dates."""
    match quantity.expression:
        case ["mean" | "sum", ["path", _, str() as start, end]] if end == start:
            last = _dates(Quantity("", quantity.expression[1]), future)[-1]
            return [(last[0], start)]
        case ["mean" | "sum", path]:
            inner = _dates(Quantity("", path), future)
            return [(inner[-1][0], f"{inner[0][1]}\N{EN DASH}{inner[-1][1]}")]
    entries = future.entries(quantity)
    assert entries.steps is not None
    dates = future.timeline.dates_at(entries.steps, yearly=entries.yearly)
    texts = [when(date) for date in dates]
    return list(zip(entries.steps.tolist(), texts, strict=True))


def _spacing(expression: Sequence, future: Future) -> int:
    """The periods from one value of a simple quantity to the next."""
    match expression:
        case ["mean" | "sum", path]:
            steps = [step for step, _ in _dates(Quantity("", path), future)]
            return steps[-1] - steps[0] + _spacing(path, future)
        case ["growth", _, "annual", _]:
            return future.timeline.per_year("Annual growth")
        case ["growth", path, _, _]:
            return _spacing(path, future)
    return future.model.terms.spans.get(future.spelled(expression[1]), 1)


def _path_sentence(noun: str, values: list[_Value], spacing: int) -> str:
    """The start, turns and end of imposed values, each of `spacing` periods."""
    values = sorted(values)
    first = values[0]
    last = values[-1]
    if len(values) == 1:
        return f"{noun} is {as_given(first.value)} in {first.when}."
    has_gaps = (np.diff([each.step for each in values]) > spacing).any()
    if len({each.value for each in values}) == 1 and not has_gaps:
        return (
            f"{noun} stays at {as_given(first.value)} from {first.when} to {last.when}."
        )

    ends = (first.value, last.value)
    highest = max(values, key=lambda each: each.value)
    lowest = min(values, key=lambda each: each.value)
    turns = []
    if highest.value > max(ends):
        turns.append((highest, "peaks at"))
    if lowest.value < min(ends):
        turns.append((lowest, "reaches a low of"))
    points = [(first, "starts at"), *sorted(turns), (last, "and ends at")]
    clauses = [f"{verb} {as_given(at.value)} in {at.when}" for at, verb in points]
    sentence = f"{noun} {(', ' if turns else ' ').join(clauses)}."
    if has_gaps:
        sentence += f" It is set at only {len(values)} of the dates in that span."
    return sentence


def _bounds_sentence(noun: str, condition: Interval, dates: list[str]) -> str | None:
    """None if the bounds change from date to date."""
    lower, upper = map(np.unique, condition.bounds)
    if len(lower) > 1 or len(upper) > 1:
        return None
    words = f"between {as_given(lower[0])} and {as_given(upper[0])}"
    if np.isinf(lower[0]):
        words = f"below {as_given(upper[0])}"
    elif np.isinf(upper[0]):
        words = f"above {as_given(lower[0])}"
    span = f"from {dates[0]} to {dates[-1]}" if len(dates) > 1 else f"in {dates[0]}"
    return f"{noun} is {words} {span}."


def _other_sentence(condition: Condition, noun: str | None, future: Future) -> str:
    subject = condition.subject
    if noun and isinstance(condition, Interval) and isinstance(subject, Quantity):
        dates = [date for _, date in _dates(subject, future)]
        if sentence := _bounds_sentence(noun, condition, dates):
            return sentence
    return f"The scenario sets {condition!r}."


def _means_in_words(means: Means) -> str:
    if means.foresees:
        return f"these shocks alone: {listing(means.drivers)}"
    how = "announced in advance" if means.announced else "each a surprise"
    return f"{listing(means.drivers)} shocks, {how}"


def _policy_sentences(scenario: Scenario, future: Future) -> Iterator[str]:
    driven: dict[str, None] = {}
    for condition in scenario.conditions:
        subject = condition.subject
        if condition.means is not None and isinstance(subject, Quantity):
            noun = _noun(subject.expression, future) or subject.label
            driven[f"{noun} is steered by {_means_in_words(condition.means)}."] = None
    yield from driven
    for loss in scenario.losses:
        assert loss.means is not None
        yield (
            f"Policy minimises the squares of {listing(loss.quantities)}, by "
            f"{_means_in_words(loss.means)}."
        )
    if scenario.under is not None:
        yield f"From {future.dates[0]} on, the economy is under {scenario.under}."


def imposed(scenario: Scenario, future: Future) -> Iterator[str]:
    """A sentence for each imposed series or other condition, and for the shocks."""
    paths: dict[str, list[_Value]] = {}
    spacings: dict[str, int] = {}
    others = []
    future = future.whole
    for condition in scenario.conditions:
        subject = condition.subject
        noun = None
        if isinstance(subject, Quantity):
            noun = _noun(subject.expression, future)
        if noun and isinstance(condition, HardValue) and isinstance(subject, Quantity):
            dates = _dates(subject, future)
            spacing = _spacing(subject.expression, future)
            spacings[noun] = max(spacing, spacings.get(noun, 1))
            values = np.broadcast_to(condition.value, len(dates))
            paths.setdefault(noun, []).extend(
                _Value(*date, value) for date, value in zip(dates, values, strict=True)
            )
        else:
            others.append(_other_sentence(condition, noun, future))
    for noun, points in paths.items():
        yield _path_sentence(noun, points, spacings[noun])
    yield from others

    yield from _policy_sentences(scenario, future)
    if not (scenario.conditions or scenario.losses or scenario.under):
        yield "Nothing is imposed. This is the model's own forecast."
    if scenario.driven_by is not None:
        yield f"Only these shocks bring it about: {listing(scenario.driven_by)}."
    if scenario.shock_law is not None:
        law = scenario.shock_law
        name = law if isinstance(law, str) else type(law).__name__
        yield f"Future shocks follow a law of the user's ({name})."


def constraint_sentences(forecast: Forecast) -> Iterator[str]:
    """The chance and length of each foreseen spell, and what had no solution."""
    for name in forecast._future.model.terms.constraints:
        spell = forecast.spell(name)
        date = spell["probability"].idxmax()
        probability, length = spell.loc[date]
        if probability > 0:
            yield (
                f"The constraint on {name} is likeliest to bind in {date} "
                f"({probability:.0%}). Its expected spell is then "
                f"{length:.1f} periods."
            )
    if share := forecast.diagnostics.get("unsolved"):
        yield f"{share:.1%} of the paths had no solution, and are left out."
    if count := forecast.diagnostics.get("unsolved_draws"):
        yield f"{count:,} parameter draws had no unique solution, and are left out."


class _Finding(NamedTuple):
    """A sentence, and the size of its movement in sds of the forecast."""

    size: float
    sentence: str


def _free_dates(forecast: Forecast, subject: Subject, dated: Dated) -> np.ndarray:
    """(dates,) where the value is the model's answer, be it always a floor."""
    future = forecast._future
    marks = condition_marks(forecast.scenario, future, {"": subject}, ())
    given = [x.first for x in marks if x.first == x.last and x.lower == x.upper]
    given += list(past_of(forecast, subject).index)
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
    varies = dated.draws.std(axis=0) > _IMPOSED * scale_of(forecast, subject)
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
    scale = scale_of(forecast, subject)
    bands = np.quantile(dated.draws, _BAND, axis=0)
    low, median, high = np.where(np.abs(bands) < ROUNDING * scale, 0.0, bands)
    past = past_of(forecast, subject)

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

    The baseline's own paths give its medians, so that they are those of the tables.
    """
    found = []
    for title, subject in subjects.items():
        shared = comparison if baseline is not None and baseline._has(subject) else None
        found.append(_finding(forecast, title, subject, units[title], shared, baseline))
    ranked = sorted(filter(None, found), reverse=True)
    sentences = [finding.sentence for finding in ranked[:_MOST_FINDINGS]]
    return sentences or ["Every series shown is imposed."]
