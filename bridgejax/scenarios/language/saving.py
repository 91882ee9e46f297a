"""A scenario's form in a saved file. Old files must load, so it may not change.

A subject is `[label, expression]`, where an event's expression is None. A condition is
`[the name of its kind, subject, field, field]`. A driver is a name or a subject.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from bridgejax.scenarios.language.conditions import (
    Boundable,
    Condition,
    Distribution,
    GivenLaw,
    GivenQuantiles,
    HardValue,
    Interval,
    NoisyObservation,
)
from bridgejax.scenarios.language.quantities import Event, Quantity
from bridgejax.scenarios.language.scenario import Driver, Scenario

_KINDS: dict[str, type[Condition]] = {
    HardValue.saved_name: HardValue,
    Interval.saved_name: Interval,
    NoisyObservation.saved_name: NoisyObservation,
    Distribution.saved_name: Distribution,
    GivenQuantiles.saved_name: GivenQuantiles,
    GivenLaw.saved_name: GivenLaw,
}


def _subject_content(subject: Boundable) -> list[object]:
    expression = subject.expression if isinstance(subject, Quantity) else None
    return [subject.label, expression]


def _condition_content(condition: Condition) -> list[object]:
    subject = _subject_content(condition.subject)
    return [condition.saved_name, subject, *condition.saved_fields()]


def _driver_content(driver: Driver) -> str | list[object]:
    return driver if isinstance(driver, str) else _subject_content(driver)


def scenario_content(scenario: Scenario) -> dict[str, Any]:
    """The scenario in plain data. Of an event or a shock law only the name is kept."""
    drivers = None
    if scenario.driven_by is not None:
        drivers = [_driver_content(driver) for driver in scenario.driven_by]
    shock_law = scenario.shock_law
    if shock_law is not None and not isinstance(shock_law, str):
        shock_law = type(shock_law).__name__
    return {
        "conditions": [_condition_content(each) for each in scenario.conditions],
        "driven_by": drivers,
        "shock_law": shock_law,
        "least_squares": scenario.least_squares,
        "name": scenario.name,
    }


def _restore_condition(content: Sequence[Any]) -> Condition:
    kind, (label, expression), *fields = content
    subject = Event(label, None) if expression is None else Quantity(label, expression)
    return _KINDS[kind].from_saved(subject, *fields)


def _restore_driver(content: str | Sequence[Any]) -> Driver:
    return content if isinstance(content, str) else Quantity(*content)


def restore_scenario(content: Mapping[str, Any]) -> Scenario:
    """Undo `scenario_content`. With an event or a shock law, it cannot be run again."""
    conditions = [_restore_condition(saved) for saved in content["conditions"]]
    drivers = None
    if content["driven_by"] is not None:
        drivers = [_restore_driver(saved) for saved in content["driven_by"]]
    scenario = Scenario(
        *conditions,
        driven_by=drivers,
        least_squares=content["least_squares"],
        name=content["name"],
    )
    # Only a name, which the constructor would refuse.
    scenario.shock_law = content["shock_law"]
    return scenario
