"""Pairs of paths, one of a scenario and one of a baseline, with common random numbers.

Both are drawn again at the scenario's own parameters and volatility, from the same
noise. What the two scenarios teach about those is added as a difference in the means,
within the baseline's intervals and before any floor censors it.
"""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from bridgejax.backend.runtime import computing, take, to_numpy
from bridgejax.families.dynamics import LinearGivenScales
from bridgejax.families.outlook import Cell
from bridgejax.inference.posterior import Posterior, as_posterior
from bridgejax.scenarios.bridges.scales import with_known_scales
from bridgejax.scenarios.compiler.compilation import Demands, compile_scenario
from bridgejax.scenarios.compiler.floors import Floors, binding_kinks
from bridgejax.scenarios.compiler.future import Future
from bridgejax.scenarios.compiler.rows import IntervalRow
from bridgejax.scenarios.language import Event
from bridgejax.scenarios.language.conditions import GivenLaw
from bridgejax.scenarios.origin import Origin
from bridgejax.scenarios.padding import padded
from bridgejax.scenarios.result import Forecast, in_user_terms
from bridgejax.scenarios.samplers.draws import draw_paths


class Pairs(NamedTuple):
    """Two forecasts with as many paths, and whether those share their noise."""

    scenario: Forecast
    baseline: Forecast
    common_random_numbers: bool


class _Redrawn(NamedTuple):
    """The (paths, horizon, outputs) of a scenario, their future, and what they meet."""

    outputs: np.ndarray
    future: Future
    demands: Demands


def paired(scenario: Forecast, baseline: Forecast) -> Pairs:
    """With common random numbers if both are Gaussian bridges from one posterior."""
    count = min(len(scenario), len(baseline))
    sides = (_thinned(scenario, count), _thinned(baseline, count))
    can_redraw = all(map(_can_redraw, sides))
    if can_redraw and _same_draws(scenario.posterior, baseline.posterior):
        with computing():
            pairs = _redrawn(*sides)
        if pairs is not None:
            return pairs
    return Pairs(*sides, common_random_numbers=False)


def _thinned(forecast: Forecast, count: int) -> Forecast:
    if len(forecast) == count:
        return forecast
    chosen = np.arange(count) * len(forecast) // count
    names = ("paths", "states", "shocks", "params")
    fields = take({name: getattr(forecast, name) for name in names}, chosen)
    missing = forecast.missing
    if missing is not None:
        missing = missing | {"values": missing["values"][chosen]}
    return dataclasses.replace(forecast, missing=missing, **fields)


def _can_redraw(forecast: Forecast) -> bool:
    """Whether a Gaussian bridge drew it, and its scenario was not lost in saving."""
    conditions = forecast.scenario.conditions
    has_events = any(isinstance(each.subject, Event) for each in conditions)
    lost = any(isinstance(each, GivenLaw) and each.is_lost for each in conditions)
    return "form" in forecast.diagnostics and not has_events and not lost


def _same_draws(one: Posterior, other: Posterior) -> bool:
    """Whether both are one posterior, of which `one` may be an identified form."""
    if one is other:
        return True
    reduced = getattr(one.model.shock_meaning, "reduced", one.model)
    if other.model.digest not in (one.model.digest, reduced.digest):
        return False
    if not (one.data.index.equals(other.data.index) and one.data.equals(other.data)):
        return False
    shared = other.params.keys()
    return all(np.array_equal(one.params[name], other.params[name]) for name in shared)


def _redraw(
    wanted: Forecast, at: Forecast, posterior: Posterior, cells: list[Cell]
) -> _Redrawn | None:
    """One forecast's scenario, at another's parameters and volatility.

    It is None if some path misses an interval, or is at a floor within a sum.
    """
    horizon = len(wanted.dates)
    origin = Origin.of(posterior, horizon, wanted.scenario, cells)
    filtered = to_numpy(origin.filter(at.params))
    future = origin.future
    problem, demands = compile_scenario(wanted.scenario, future, filtered, quiet=True)
    dynamics = posterior.model.dynamics
    if isinstance(dynamics, LinearGivenScales):
        scale = filtered.ahead.scale.copy()
        scale[:, :horizon] = at._output_draws(dynamics.column)
        filtered = with_known_scales(filtered, scale)
    index = np.arange(len(at))
    drawn = to_numpy(draw_paths(jax.random.key(0), padded(problem), filtered, index))
    if (drawn.tries == 0).any() or binding_kinks(demands.kinks, drawn.outputs):
        return None
    return _Redrawn(drawn.outputs[:, :horizon], future, demands)


def _learns(forecast: Forecast) -> bool:
    """Whether its scenario changed the law of the parameters or of the volatility."""
    has_volatility = isinstance(forecast.posterior.model.dynamics, LinearGivenScales)
    tempered = has_volatility and forecast.method != "exact"
    return bool(forecast.diagnostics["parameters_updated"]) or tempered


def _within_bounds(outputs: np.ndarray, demands: Demands) -> np.ndarray:
    """(paths,) whether each meets the intervals, and is off the floors within sums."""
    within = np.ones(len(outputs), bool)
    for row in demands.sizes:
        if isinstance(row, IntervalRow):
            weights = row.weights
            values = outputs[:, weights.dates, weights.columns] @ weights.values
            within &= (values >= row.lower) & (values <= row.upper)
    for kink in demands.kinks:
        within &= outputs[:, kink.date, kink.column] >= kink.floor
    return within


def _shifted(outputs: np.ndarray, wanted: np.ndarray, future: Future) -> np.ndarray:
    """Some paths, all moved alike so that they have the mean of the `wanted` ones.

    A floored series follows its shadow rate. The volatility is scaled, not shifted.
    """
    shifted = outputs + (wanted - outputs).mean(axis=0)
    floors = Floors.of(future)
    for column in np.flatnonzero(~np.isnan(floors.levels[: future.first_cell])):
        shadow = shifted[:, :, floors.shadows[column]]
        shifted[:, :, column] = np.maximum(shadow, floors.levels[column])
    dynamics = future.model.dynamics
    if isinstance(dynamics, LinearGivenScales):
        scales = outputs[:, :, dynamics.column]
        factors = wanted[:, :, dynamics.column].mean(axis=0) / scales.mean(axis=0)
        shifted[:, :, dynamics.column] = factors * scales
    return shifted


def _with_mean_of(twin: _Redrawn, proper: np.ndarray) -> np.ndarray:
    """The twin's outputs, with the mean of the baseline's at its own parameters.

    A path that the shift would push out of the baseline's intervals gives way to the
    `proper` one of the same noise. The shift is then that of the remaining paths.
    """
    outputs = proper.copy()
    remaining = np.arange(len(outputs))
    while len(remaining):
        shifted = _shifted(twin.outputs[remaining], proper[remaining], twin.future)
        within = _within_bounds(shifted, twin.demands)
        if within.all():
            outputs[remaining] = shifted
            break
        remaining = remaining[within]
    return outputs


def _redrawn(scenario: Forecast, baseline: Forecast) -> Pairs | None:
    """None if the conditions of either cannot be met at the scenario's parameters."""
    posterior = as_posterior(scenario.posterior)
    twin_posterior = dataclasses.replace(posterior, later=baseline.posterior.later)
    cells = sorted({*scenario._cells, *baseline._cells})
    own = _redraw(scenario, scenario, posterior, cells)
    twin = _redraw(baseline, scenario, twin_posterior, cells)
    if own is None or twin is None:
        return None
    twin_outputs = twin.outputs
    if _learns(scenario) or _learns(baseline):
        proper = _redraw(baseline, baseline, baseline.posterior, cells)
        if proper is None:
            return None
        twin_outputs = _with_mean_of(twin, proper.outputs)

    return Pairs(
        dataclasses.replace(scenario, **in_user_terms(own.outputs, own.future)),
        dataclasses.replace(
            scenario,
            posterior=twin_posterior,
            scenario=baseline.scenario,
            **in_user_terms(twin_outputs, twin.future),
        ),
        common_random_numbers=True,
    )
