"""A scenario's form in a saved file. Old files must load, so it may not change.

A subject is `[label, expression]`, where an event's expression is None. A condition is
`[the name of its kind, subject, field, field]`, followed by its means if it has any. A
driver is a name or a subject. Format 1 has no means, losses or `under`.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

from bridgejax.families.protocol import Family
from bridgejax.families.successors import describe_successor, rebuild_successor
from bridgejax.scenarios.language.conditions import (
    Boundable,
    Condition,
    Distribution,
    GivenLaw,
    GivenQuantiles,
    HardValue,
    Interval,
    Means,
    NoisyObservation,
)
from bridgejax.scenarios.language.losses import Loss
from bridgejax.scenarios.language.quantities import Event, Quantity
from bridgejax.scenarios.language.scenario import Change, Driver, Scenario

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
    means = [] if condition.means is None else [_means_content(condition.means)]
    return [condition.saved_name, subject, *condition.saved_fields(), *means]


def _means_content(means: Means) -> list[object]:
    drivers = [_driver_content(driver) for driver in means.drivers]
    return [drivers, means.announced, means.attention, means.foresees]


def _loss_content(loss: Loss) -> list[object]:
    assert loss.means is not None
    quantities = [_subject_content(quantity) for quantity in loss.quantities]
    return [quantities, loss.discount, _means_content(loss.means)]


def _driver_content(driver: Driver) -> str | list[object]:
    return driver if isinstance(driver, str) else _subject_content(driver)


def scenario_content(scenario: Scenario, model: Family) -> dict[str, Any]:
    """The scenario in plain data. Of an event or a shock law only the name is kept."""
    drivers = None
    if scenario.driven_by is not None:
        drivers = [_driver_content(driver) for driver in scenario.driven_by]
    shock_law = scenario.shock_law
    if shock_law is not None and not isinstance(shock_law, str):
        shock_law = type(shock_law).__name__
    under = None
    if scenario.under is not None:
        successor, params = scenario.under
        under = [successor and describe_successor(successor, model), dict(params)]
    return {
        "losses": [_loss_content(loss) for loss in scenario.losses],
        "under": under,
        "conditions": [_condition_content(each) for each in scenario.conditions],
        "driven_by": drivers,
        "shock_law": shock_law,
        "least_squares": scenario.least_squares,
        "name": scenario.name,
    }


def _restore_condition(content: Sequence[Any]) -> Condition:
    kind, (label, expression), first, second, *means = content
    subject = Event(label, None) if expression is None else Quantity(label, expression)
    condition = _KINDS[kind].from_saved(subject, first, second)
    if not means:
        return condition
    return dataclasses.replace(condition, means=_restore_means(*means))


def _restore_means(content: Sequence[Any]) -> Means:
    drivers, *options = content
    return Means([_restore_driver(saved) for saved in drivers], *options)


def _restore_loss(content: Sequence[Any]) -> Loss:
    saved, discount, means = content
    quantities = tuple(Quantity(*quantity) for quantity in saved)
    return Loss(quantities, discount, _restore_means(means))


def _restore_driver(content: str | Sequence[Any]) -> Driver:
    return content if isinstance(content, str) else Quantity(*content)


def restore_scenario(content: Mapping[str, Any], model: Family) -> Scenario:
    """Undo `scenario_content`. With an event or a shock law, it cannot be run again."""
    conditions = [_restore_condition(saved) for saved in content["conditions"]]
    drivers = None
    if content["driven_by"] is not None:
        drivers = [_restore_driver(saved) for saved in content["driven_by"]]
    scenario = Scenario(
        *conditions,
        *map(_restore_loss, content.get("losses", ())),
        driven_by=drivers,
        least_squares=content["least_squares"],
        name=content["name"],
    )
    # Only a name, which the constructor would refuse.
    scenario.shock_law = content["shock_law"]
    if content.get("under") is not None:
        successor, params = content["under"]
        scenario.under = Change(
            successor and rebuild_successor(successor, model), params
        )
    return scenario
