"""Try a problem that is not Gaussian on unconditional paths.

Their spread gives the units in which violations are measured. The trials also show an
event that cannot be computed, and points that a nonlinear model cannot meet.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from bridgejax.backend.parallel import map_particles
from bridgejax.backend.runtime import concatenate, leading_size, take, to_numpy
from bridgejax.errors import ScenarioError
from bridgejax.families.filtered import Filtered
from bridgejax.scenarios.bridges import pathwise
from bridgejax.scenarios.bridges.nonlinear import Root
from bridgejax.scenarios.compiler.assembly import unconditional, with_units
from bridgejax.scenarios.compiler.entries import per_entry
from bridgejax.scenarios.compiler.nonlinear import Tangent, check_roots, try_newton
from bridgejax.scenarios.language import Event, Scenario
from bridgejax.scenarios.language.conditions import Interval
from bridgejax.scenarios.language.quantities import EventFunction
from bridgejax.scenarios.problem import Bounds, Problem, host_array

_TRIALS = 256
#: The quantiles of a normal law that lie one standard deviation from its mean.
_ONE_SD = (0.16, 0.84)


class BoundedEvent(NamedTuple):
    """A condition on an event.

    Attributes:
        label: the event's.
        function: its value on a path.
        lower, upper: one bound for all of its entries, or one for each.
    """

    label: str
    function: EventFunction
    lower: np.ndarray
    upper: np.ndarray


def scenario_events(scenario: Scenario) -> list[BoundedEvent]:
    """The scenario's conditions on events, in order.

    Raises:
        ScenarioError: if an event lost its function by being saved.
    """
    events = []
    for condition in scenario.conditions:
        event = condition.subject
        if not (isinstance(condition, Interval) and isinstance(event, Event)):
            continue
        if event.function is None:
            raise ScenarioError(
                f"The event {event} of a loaded scenario was not saved. Write it again."
            )
        events.append(
            BoundedEvent(event.label, event.function, condition.lower, condition.upper)
        )
    return events


def calibrate(
    problem: Problem,
    filtered: Filtered,
    events: Sequence[BoundedEvent],
    point_labels: Sequence[str],
    tangent: Tangent | None,
) -> Problem:
    """Set the units of the violations, and the way in which nonlinear points are met.

    Args:
        problem: one that is not Gaussian.
        filtered: the parameter draws, along a leading axis.
        events: those of the problem.
        point_labels: of its points, for messages.
        tangent: of its points, if it has any and the model is nonlinear.

    Returns:
        The problem with its `checked.unit`, `event_bounds` and `basis`.

    Raises:
        ScenarioError: if an event cannot be computed, or a point cannot be met.
    """

    def tried(candidate: Problem) -> Problem:
        trials = _run_trials(candidate, filtered)
        event_bounds = _event_bounds(events, trials.events)
        if trials.roots is not None:
            check_roots(trials.roots, point_labels)
        candidate = with_units(
            candidate,
            _spread(trials.checked, candidate.checked.lower, candidate.checked.upper),
        )
        return dataclasses.replace(candidate, event_bounds=event_bounds)

    if tangent is None:
        nothing_to_measure = not events and len(problem.checked.lower) == 0
        return problem if nothing_to_measure else tried(problem)
    noisy = np.asarray(problem.sd) > 0
    try:
        return tried(dataclasses.replace(problem, basis=tangent.basis()))
    except ScenarioError:
        if not noisy.any():
            raise
        # A noisy row can always be met by its own noise, which leaves its density to
        # the tempering.
        basis = tangent.basis_through_news(noisy)
        return tried(dataclasses.replace(problem, basis=basis))


class _Trial(NamedTuple):
    """What one unconditional path shows.

    Attributes:
        checked: (checked rows,) their values.
        events: a vector of values for each event.
        roots: with a `basis`, the result of `try_newton`.
    """

    checked: Array
    events: list[Array]
    roots: Root | None


def _trial(item: tuple[Array, Filtered], problem: Problem, free: Problem) -> _Trial:
    """The trial with a number and a parameter draw. `free` has no conditions."""
    number, filtered = item
    key = jax.random.fold_in(jax.random.key(0), number)
    path_key, noise_key, start_key = jax.random.split(key, 3)
    outputs = pathwise.draw(path_key, filtered, free).outputs
    roots = None
    if problem.basis is not None:
        roots = try_newton(noise_key, start_key, filtered, problem)
    return _Trial(problem.checked_values(outputs), problem.event_values(outputs), roots)


def _run_trials(problem: Problem, filtered: Filtered) -> _Trial:
    """All trials, spread evenly over the parameter draws, along a leading axis."""
    numbers = np.arange(_TRIALS)
    draws = take(filtered, numbers * leading_size(filtered) // _TRIALS)
    free = unconditional(problem)
    try:
        return to_numpy(map_particles(_trial, (numbers, draws), problem, free))
    except jax.errors.JAXTypeError as error:
        raise ScenarioError(
            "An event must be traceable: use jax.numpy, and jnp.where in place of if."
        ) from error


def _spread(trial_values: ArrayLike, lower: ArrayLike, upper: ArrayLike) -> np.ndarray:
    """A positive scale for each column of (trials, columns).

    Quantiles withstand fat tails. The sd serves a value that seldom moves, and the
    distance to the nearer bound one that never does.
    """
    values = np.asarray(trial_values)
    low, high = np.quantile(values, _ONE_SD, axis=0)
    half_range = (high - low) / 2
    sd = values.std(axis=0)
    distance = np.minimum(np.abs(values[0] - lower), np.abs(values[0] - upper))
    distance = np.where((distance > 0) & np.isfinite(distance), distance, 1.0)
    fallback = np.where(np.ptp(values, axis=0) > 0, sd, distance)
    return np.where(half_range > 0, half_range, fallback)


def _event_bounds(
    events: Sequence[BoundedEvent], trial_values: Sequence[Array]
) -> Bounds | None:
    """The bounds of all entries of all events, whose values are (trials, entries)."""
    parts = []
    for event, values in zip(events, trial_values, strict=True):
        if not np.isfinite(values).all():
            raise ScenarioError(
                f"The event {event.label} is NaN or infinite "
                "on some unconditional paths."
            )
        count = values.shape[1]
        lower = host_array(per_entry(event.lower, count, event.label))
        upper = host_array(per_entry(event.upper, count, event.label))
        parts.append(Bounds(lower, upper, host_array(_spread(values, lower, upper))))
    return concatenate(parts) if parts else None
