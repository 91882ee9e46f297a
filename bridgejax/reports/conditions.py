"""What a scenario imposes, in sentences."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from bridgejax.errors import listing
from bridgejax.reports.numbers import as_given, when
from bridgejax.scenarios.compiler.future import Future
from bridgejax.scenarios.language import Condition, Quantity, Scenario
from bridgejax.scenarios.language.conditions import HardValue, Interval

_GROWTH = {
    "period": "The growth of {} from one period to the next, in percent,",
    "annualised": "The annualised growth of {}, in percent,",
    "yoy": "The growth of {} over a year earlier, in percent,",
    "annual": "The calendar-year growth of {}, in percent,",
}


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


def imposed(scenario: Scenario, future: Future) -> Iterator[str]:
    """A sentence for each imposed series or other condition, and for the shocks."""
    paths: dict[str, list[_Value]] = {}
    spacings: dict[str, int] = {}
    others = []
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

    if not scenario.conditions:
        yield "Nothing is imposed. This is the model's own forecast."
    if scenario.driven_by is not None:
        yield f"Only these shocks bring it about: {listing(scenario.driven_by)}."
    if scenario.shock_law is not None:
        law = scenario.shock_law
        name = law if isinstance(law, str) else type(law).__name__
        yield f"Future shocks follow a law of the user's ({name})."
