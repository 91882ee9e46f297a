"""Pairs of paths, one of a scenario and one of a baseline, with common random numbers.

Both are drawn again at the scenario's own parameters and volatility, from the same
noise. What the two scenarios teach about those is added as a difference in the means.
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
from bridgejax.scenarios.compiler.compilation import compile_scenario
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
) -> tuple[np.ndarray, Origin] | None:
    """Outputs of one forecast's scenario, at another's parameters and volatility."""
    horizon = len(wanted.dates)
    origin = Origin.of(posterior, horizon, wanted.scenario, cells)
    filtered = to_numpy(origin.filter(at.params))
    problem, _ = compile_scenario(wanted.scenario, origin.future, filtered, quiet=True)
    dynamics = posterior.model.dynamics
    if isinstance(dynamics, LinearGivenScales):
        scale = filtered.ahead.scale.copy()
        scale[:, :horizon] = at._output_draws(dynamics.column)
        filtered = with_known_scales(filtered, scale)
    index = np.arange(len(at))
    drawn = to_numpy(draw_paths(jax.random.key(0), padded(problem), filtered, index))
    if (drawn.tries == 0).any():
        return None
    return drawn.outputs[:, :horizon], origin


def _learns(forecast: Forecast) -> bool:
    """Whether its scenario changed the law of the parameters or of the volatility."""
    has_volatility = isinstance(forecast.posterior.model.dynamics, LinearGivenScales)
    tempered = has_volatility and forecast.method != "exact"
    return bool(forecast.diagnostics["parameters_updated"]) or tempered


def _redrawn(scenario: Forecast, baseline: Forecast) -> Pairs | None:
    """None if the intervals of either cannot be met at the scenario's parameters."""
    posterior = as_posterior(scenario.posterior)
    cells = sorted({*scenario._cells, *baseline._cells})
    own = _redraw(scenario, scenario, posterior, cells)
    twin = _redraw(baseline, scenario, posterior, cells)
    if own is None or twin is None:
        return None
    twin_outputs, twin_origin = twin
    if _learns(scenario) or _learns(baseline):
        proper = _redraw(baseline, baseline, baseline.posterior, cells)
        if proper is None:
            return None
        twin_outputs = twin_outputs + (proper[0] - twin_outputs).mean(axis=0)

    outputs, origin = own
    twin_fields = in_user_terms(twin_outputs, twin_origin.future)
    return Pairs(
        dataclasses.replace(scenario, **in_user_terms(outputs, origin.future)),
        dataclasses.replace(scenario, scenario=baseline.scenario, **twin_fields),
        common_random_numbers=True,
    )
