"""From a `Scenario` to a `Problem`, with the help of a few parameter draws."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bridgejax.backend.parallel import compiled, map_particles
from bridgejax.backend.runtime import leading_size, take, to_numpy
from bridgejax.errors import ScenarioError, listing, warn
from bridgejax.families.dynamics import Linear
from bridgejax.families.filtered import Filtered
from bridgejax.families.shocks import ReducedForm
from bridgejax.scenarios.bridges import pathwise
from bridgejax.scenarios.bridges.direct import law_of, movable
from bridgejax.scenarios.bridges.noise import (
    Noise,
    draw_noise,
    noise_shapes,
    split,
    total_size,
)
from bridgejax.scenarios.bridges.nonlinear import Root, solve_points
from bridgejax.scenarios.bridges.paths import path_of
from bridgejax.scenarios.bridges.shock_laws import ShockLaw
from bridgejax.scenarios.compiler.rows import (
    Future,
    Row,
    covariance_root,
    per_row,
    rows_of,
)
from bridgejax.scenarios.compiler.screening import (
    Sorted,
    check_reach,
    merge_intervals,
    screen,
)
from bridgejax.scenarios.language import Condition, Event, Scenario
from bridgejax.scenarios.problem import Bounds, Problem

_PILOTS, _TRIALS = 3, 256


def assemble(
    future: Future, rows: list[Row], order: Sorted, span: int = 0, **more: Any
) -> Problem:
    """The problem that has `rows` in the given order, over at least `span` dates."""
    points, intervals, checked = ([rows[i] for i in part] for part in order)
    weights = np.array([row.weights for row in points + intervals + checked]).reshape(
        -1, *future.shape
    )
    span = max(span, int(np.flatnonzero(weights.any(axis=(0, 2))).max(initial=-1)) + 1)
    columns = np.flatnonzero(weights.any(axis=(0, 1)))

    def field(rows: list[Row], name: str) -> np.ndarray:
        return np.array([getattr(row, name) for row in rows], float)

    bounds = Bounds(
        field(checked, "lower"), field(checked, "upper"), np.ones(len(checked))
    )
    arrays = (
        field(points, "lower"),
        field(points, "sd"),
        field(intervals, "lower"),
        field(intervals, "upper"),
    )
    if getattr(future.model.dynamics, "count", 0):
        more.setdefault(
            "allowed", np.ones((span, getattr(future.model.dynamics, "count", 0)))
        )
    return Problem(
        future.model,
        future.horizon,
        tuple(columns.tolist()),
        weights[:, :span, columns],
        *arrays,
        bounds,
        **more,
    )


def unconditional(problem: Problem) -> Problem:
    """The same model, horizon and shock law with no conditions."""
    future = Future(problem.model, None, problem.horizon)
    return assemble(future, [], Sorted([], [], []), shock_law=problem.shock_law)


def _linearised(filtered: Filtered, problem: Problem) -> tuple[Array, Array]:
    """The rows' law. For a nonlinear model it is the tangent at zero noise, or at random points if that is flat."""
    if filtered.system is not None:
        return law_of(filtered, problem)
    shapes = noise_shapes(filtered, problem, problem.span)

    def rows(z: Array) -> Array:
        noise = Noise(*split(z, shapes))
        return (
            problem.measure(path_of(filtered, problem, noise)) + problem.sd * noise.news
        )

    zero = jnp.zeros(total_size(shapes))
    around = jax.vmap(jax.jacrev(rows))(
        3 * jax.random.normal(jax.random.key(0), (64, len(zero)))
    ).mean(axis=0)
    slope = jax.jacrev(rows)(zero)
    return rows(zero), jnp.where(
        jnp.abs(slope).max(axis=1, keepdims=True) > 0, slope, around
    )


@compiled
def _pilot_laws(filtered: Filtered, problem: Problem) -> tuple[Array, Array]:
    return jax.lax.map(lambda filtered: tuple(_linearised(filtered, problem)), filtered)


def _regime_rows(
    rows: list[Row], future: Future
) -> tuple[list[Row], list[Row], np.ndarray]:
    """Split off conditions on the regime: those on one date restrict it, and sums over dates are checked."""
    count, column = (
        getattr(future.model.dynamics, "count", 0),
        len(future.model.observables),
    )
    others, checked, allowed = [], [], np.ones((future.horizon, count))
    for row in rows:
        if not count or not row.weights[:, column].any():
            others.append(row)
        elif (
            row.kind not in ("equals", "between")
            or np.delete(row.weights, column, axis=1).any()
        ):
            raise ScenarioError(
                f"{row.label}: the regime takes only equals and between, apart from other variables."
            )
        elif np.count_nonzero(row.weights) > 1:
            checked.append(row._replace(lower=row.lower - 1e-9, upper=row.upper + 1e-9))
        else:
            date = int(np.flatnonzero(row.weights[:, column])[0])
            values = row.weights[date, column] * np.arange(count)
            allowed[date] *= (values >= row.lower - 1e-9) & (values <= row.upper + 1e-9)
            if not allowed[date].any():
                raise ScenarioError(
                    f"{row.label} leaves no regime at step {date + 1}. Regimes are 0 to {count - 1}."
                )
    return others, checked, allowed


def _drivers(scenario: Scenario, rows: list[Row], future: Future) -> np.ndarray:
    """(dates, shocks), one where a shock may move. A shock whose value is given moves by that alone."""
    first, mask = len(future.variables), np.zeros(future.shape)
    for driver in scenario.driven_by or ():
        if isinstance(driver, str):
            mask[:, future.column("shocks", driver)] = 1.0
        else:
            mask = np.maximum(mask, future.linear(driver).weights.sum(axis=0))
    for row in rows:
        if row.kind != "between" and np.count_nonzero(row.weights) == 1:
            mask = np.maximum(mask, row.weights != 0)
    return mask[:, first:]


def _distributions(scenario: Scenario, points: list[Row]) -> dict[str, Any]:
    """The fields of `Problem` that describe `distributed` conditions."""
    root, own = np.zeros((len(points), len(points))), np.zeros(len(points))
    for source, condition in enumerate(scenario.conditions):
        at = [
            i
            for i, row in enumerate(points)
            if row.source == source and row.kind == "distributed"
        ]
        if at and isinstance(condition.second, str):
            own[at] = 1.0
        elif at:
            root[np.ix_(at, at)] = covariance_root(condition, len(at))
    if not any(row.kind == "distributed" for row in points):
        return {}
    return {"value_root": root, "unconditional": own if own.any() else None}


def _slots(problem: Problem, filtered: Filtered, form: str) -> np.ndarray | None:
    """The rows of each date, if the recursive form applies and is asked for or is the cheaper."""
    dates = problem.weights.any(axis=2)
    points_only = len(dates) == problem.points and (dates.sum(axis=1) == 1).all()
    if (
        filtered.system is None
        or not problem.gaussian
        or not points_only
        or problem.least_squares
    ):
        if form == "recursive":
            raise ScenarioError(
                "The recursive form takes only point conditions that each concern one date of a linear model."
            )
        return None
    rows, shocks, most = (
        problem.points,
        len(problem.model.shocks),
        int(dates.sum(axis=0).max(initial=0)),
    )
    moving, size = filtered.system.motion.lagged.shape[1:]
    # Work for each date, in multiplications, with constants fitted to CPU times.
    direct = 3 * rows**2 * (shocks + 3) + rows * size * shocks
    recursive = (size + most) ** 2 * (moving + most + 10) + 2000
    if rows == 0 or form == "direct" or (form != "recursive" and direct <= recursive):
        return None
    first = np.argsort(~dates.T, axis=1, kind="stable")[:, :most]
    return np.where(np.take_along_axis(dates.T, first, 1), first, -1)


def _trial(item: tuple[Array, Filtered], problem: Problem, free: Problem) -> Any:
    """An unconditional path's checked rows and events, and two runs of Newton's method from different starts."""
    index, filtered = item
    keys = jax.random.split(jax.random.fold_in(jax.random.key(0), index), 3)
    outputs, roots = pathwise.draw(keys[0], filtered, free).outputs, None
    if problem.basis is not None:
        noise = draw_noise(keys[1], filtered, problem, problem.span)
        starts = jnp.array([[0.0], [4.0]]) * jax.random.normal(
            keys[2], (1, problem.points)
        )
        shift, scale = jnp.zeros_like(noise.shocks), jnp.ones_like(noise.shocks)
        roots = jax.vmap(
            lambda start: solve_points(filtered, problem, noise, shift, scale, start)[1]
        )(starts)
    return (
        problem.measure(outputs)[problem.points + problem.intervals :],
        problem.event_values(outputs),
        roots,
    )


def _calibrate(
    problem: Problem, filtered: Filtered, events: list[Condition], labels: list[str]
) -> Problem:
    """Measure violations in unconditional standard deviations, and try out the points of a nonlinear model."""
    index = np.arange(_TRIALS)
    trials = (index, take(filtered, index * leading_size(filtered) // _TRIALS))
    try:
        checked, values, roots = to_numpy(
            map_particles(_trial, trials, problem, unconditional(problem))
        )
    except jax.errors.JAXTypeError as error:
        raise ScenarioError(
            "An event must be traceable: use jax.numpy, and jnp.where in place of if."
        ) from error

    def unit(values: np.ndarray) -> np.ndarray:
        spread = np.diff(np.quantile(values, [0.16, 0.84], axis=0), axis=0)[0] / 2
        return np.where(
            spread > 0,
            spread,
            np.where(values.std(axis=0) > 0, values.std(axis=0), 1.0),
        )

    bounds = []
    for condition, value in zip(events, values, strict=True):
        if not np.isfinite(value).all():
            raise ScenarioError(
                f"The event {condition.subject} is NaN or infinite on some unconditional paths."
            )
        ends = (
            per_row(end, value.shape[1], condition.subject)
            for end in (condition.first, condition.second)
        )
        bounds.append((*ends, unit(value)))
    if roots is not None:
        _check_roots(roots, labels)
    event_bounds = (
        Bounds(*map(np.concatenate, zip(*bounds, strict=True))) if bounds else None
    )
    return dataclasses.replace(
        problem,
        checked=problem.checked._replace(unit=unit(checked)),
        event_bounds=event_bounds,
    )


def _basis(directions: np.ndarray, slope: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormal rows that span `directions`, and the inverse of the slope along them."""
    basis = np.linalg.qr(directions.T)[0].T
    return basis, np.linalg.inv(slope @ basis.T)


def _check_roots(roots: Root, labels: list[str]) -> None:
    both = roots.converged.all(axis=1)
    reasons = {
        "the model is flat there, so that the value has a probability of its own": (
            roots.converged & ~np.isfinite(roots.log_jacobian)
        ).any(),
        "several values of the shocks meet it": (
            np.ptp(roots.position, axis=1).max(axis=1)[both] > 1e-4
        ).any(),
        "no value of the shocks was found that meets it": not roots.converged[
            :, 0
        ].all(),
    }
    for reason in (reason for reason, holds in reasons.items() if holds):
        raise ScenarioError(
            f"This nonlinear model cannot meet {listing(labels, 4)} exactly: {reason}. Use between instead."
        )


def _check_supported(
    scenario: Scenario, future: Future, rows: list[Row], events: list[Condition]
) -> None:
    model = future.model
    structural = scenario.driven_by is not None or any(
        row.kind == "distributed" for row in rows
    )
    if structural and (
        events
        or scenario.shock_law is not None
        or not isinstance(model.dynamics, Linear)
    ):
        raise ScenarioError(
            "driven_by and distributed need a linear Gaussian model, with no shock_law and no event."
        )
    on_shocks = [
        row.label for row in rows if row.weights[:, len(future.variables) :].any()
    ]
    if on_shocks and getattr(model.dynamics, "count", 0):
        raise ScenarioError(
            f"{on_shocks[0]}: a switching model takes conditions on its path and regime, not on shocks."
        )
    if (on_shocks or scenario.driven_by is not None) and isinstance(
        model.shock_meaning, ReducedForm
    ):
        warn(
            "These shocks are only those of a recursive ordering of the observables. Name them with bridgejax.identify."
        )
    for condition in events:
        if isinstance(condition.subject, Event) and condition.subject.function is None:
            raise ScenarioError(
                f"The event {condition.subject} of a loaded scenario was not saved. Write it again."
            )


def compile_scenario(
    scenario: Scenario, future: Future, filtered: Filtered, form: str = "auto"
) -> tuple[Problem, list[Row]]:
    """The problem, and the scenario's rows as they were written. `form` may force "direct" or "recursive"."""
    model = future.model
    events = [
        condition
        for condition in scenario.conditions
        if isinstance(condition.subject, Event)
    ]
    written = [
        row
        for i, condition in enumerate(scenario.conditions)
        if condition not in events
        for row in rows_of(condition, i, future)
    ]
    _check_supported(scenario, future, written, events)
    rows, counted, allowed = _regime_rows(written, future)
    rows = merge_intervals(rows)
    used = np.any(
        [row.weights.any(axis=1) for row in rows + counted]
        + [(allowed == 0).any(axis=1)],
        axis=0,
    )
    span = future.horizon if events else int(np.flatnonzero(used).max(initial=-1)) + 1
    more: dict[str, Any] = {
        "events": tuple(condition.subject.function for condition in events)
    }  # type: ignore[union-attr]
    if getattr(model.dynamics, "count", 0):
        more["allowed"] = allowed[:span]
    if scenario.shock_law is not None:
        more["shock_law"] = ShockLaw.of(scenario.shock_law, len(model.shocks))
    if scenario.driven_by is not None:
        more |= {
            "drivers": _drivers(scenario, rows, future)[:span],
            "least_squares": scenario.least_squares,
        }

    order, units = Sorted([], [], []), np.ones(0)
    if rows:
        pilots = take(
            filtered, np.linspace(0, leading_size(filtered) - 1, _PILOTS).astype(int)
        )
        everything = assemble(
            future,
            rows,
            Sorted(list(range(len(rows))), [], []),
            span,
            drivers=more.get("drivers"),
        )
        mean, loading = (
            np.asarray(part, float) for part in _pilot_laws(pilots, everything)
        )
        order = screen(rows, mean, loading, linear=filtered.system is not None)
        units = np.linalg.norm(loading[0, order.checked], axis=1) + 1e-12
        if scenario.driven_by is not None and not scenario.least_squares:
            check_reach(
                rows,
                order,
                loading,
                np.asarray(movable(pilots, everything)),
                listing(scenario.driven_by) or "none",
            )
        if filtered.system is None and order.points:
            size = loading.shape[2] - len(rows)
            slope = loading[0][
                np.ix_(order.points, np.r_[:size, size + np.array(order.points)])
            ]
            more["basis"] = _basis(slope, slope)
    order.checked.extend(range(len(rows), len(rows) + len(counted)))
    points = [rows[i] for i in order.points]
    problem = assemble(
        future, rows + counted, order, span, **more, **_distributions(scenario, points)
    )
    if problem.gaussian:
        problem = dataclasses.replace(
            problem, checked=problem.checked._replace(unit=units)
        )
    elif events or order.checked or problem.basis is not None:
        labels = [row.label for row in points]
        try:
            problem = _calibrate(problem, filtered, events, labels)
        except ScenarioError:
            if problem.basis is None or not problem.sd.any():
                raise
            # A noisy row can always be met by its own noise, which leaves its density to the tempering.
            directions = np.where(
                (problem.sd > 0)[:, None] & (np.arange(slope.shape[1]) < size),
                0.0,
                slope,
            )
            problem = _calibrate(
                dataclasses.replace(problem, basis=_basis(directions, slope)),
                filtered,
                events,
                labels,
            )
    return dataclasses.replace(problem, slots=_slots(problem, filtered, form)), written
