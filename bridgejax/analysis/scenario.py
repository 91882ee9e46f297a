"""The shocks behind a scenario: what each contributes, and how they are distributed."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from bridgejax.analysis.bands import Bands
from bridgejax.analysis.historical import contributions
from bridgejax.analysis.selection import (
    SHOCK_UNITS,
    as_forecast,
    change_units,
    select_to_decompose,
)
from bridgejax.backend.parallel import map_particles
from bridgejax.backend.runtime import computing
from bridgejax.families.terms import shadow_of
from bridgejax.paths.gaussian import LinearGaussian
from bridgejax.scenarios.compiler.future import Future
from bridgejax.scenarios.origin import future_of
from bridgejax.scenarios.result import Forecast
from bridgejax.statespace.responses import simulate


def _decompose_future(
    draw: tuple[LinearGaussian, Array], columns: Array
) -> tuple[Array, Array]:
    """One path's parts, from its law and its (dates, shocks) shocks.

    Returns:
        The contributions, (dates, variables, shocks), and the baseline that has no
        shocks, (dates, variables).
    """
    law, shocks = draw
    baseline = simulate(law.system, law.state.mean, jnp.zeros_like(shocks), columns)
    return contributions(law.system, shocks, columns), baseline


def _unconditional_mean(
    forecast: Forecast, future: Future, columns: np.ndarray
) -> np.ndarray:
    """(dates, variables) the mean baseline of the draws before the scenario."""
    posterior = forecast.posterior
    laws = future.filter(posterior.params).law.reference
    no_shocks = np.zeros((len(posterior), *forecast.shocks.shape[1:]))
    _, baselines = map_particles(_decompose_future, (laws, no_shocks), columns)
    return np.mean(baselines, axis=0)


@computing()
def scenario_decomposition(
    forecast: Forecast, *, variables: Sequence[str] | None = None, draws: int = 2000
) -> Bands:
    """The difference between a scenario and the unconditional mean, split by shock.

    Args:
        forecast: that of a linear Gaussian model. Identify a VAR's shocks first.
        variables: observables or states; by default the observables.
        draws: the most paths to use.

    Returns:
        `Bands` over the forecast's dates, with a part for each shock. Where they
        matter, the parts `state and errors` and `parameters` hold what the scenario
        reveals about the last state and measurement errors, and about the parameters.
        The part `floor` is what a floor adds to the shadow rate. A logged series is
        split in percent, and the scenario's exogenous paths count as unconditional.

    Raises:
        ScenarioError: if `forecast` is not a forecast.
        ModelError: if the model is not linear, or a name or `draws` is invalid.

    Examples:
        >>> import jax, bridgejax as bj
        >>> key, data = jax.random.key, bj.datasets.us_macro()
        >>> model = bj.models.bvar(["inflation", "ffr"], 1)
        >>> posterior = bj.estimate(key(0), model, data, particles=256)
        >>> recursive = bj.identify(key(1), posterior)
        >>> hold = bj.path("ffr", 1, 2).equals(1.0)
        >>> paths = bj.forecast(
        ...     key(1), recursive, hold, horizon=4, draws=256, update_parameters=False
        ... )
        >>> bj.analysis.scenario_decomposition(paths).parts
        ('inflation', 'ffr')
    """
    posterior = as_forecast(forecast).posterior
    model, columns, names = select_to_decompose(
        posterior, variables, "scenario_decomposition"
    )
    terms = model.terms
    unfloored = [shadow_of(name) if name in terms.floors else name for name in names]
    shown, paths = (
        np.stack([terms.to_model(name, forecast[name]) for name in each], axis=2)
        for each in (names, unfloored)
    )
    chosen, params = forecast._some_params(draws)
    shocks, shown, paths = forecast.shocks[chosen], shown[chosen], paths[chosen]
    future = future_of(posterior, len(forecast.dates), forecast.scenario)
    laws = future.filter(params).law.reference
    by_shock, baselines = map(
        np.asarray, map_particles(_decompose_future, (laws, shocks), columns)
    )

    further = {}
    (states,), _, (_, errors), _ = laws.noise_shapes(1)
    if states or errors:
        further["state and errors"] = paths - baselines - by_shock.sum(axis=-1)
    if forecast._learnt.parameters:
        further["parameters"] = baselines - _unconditional_mean(
            forecast, future, columns
        )
    if unfloored != list(names):
        further["floor"] = shown - paths

    further_values = [part[..., None] for part in further.values()]
    values = np.concatenate([by_shock, *further_values], axis=-1)
    parts = (*model.shocks, *further)
    return Bands(
        "scenario decomposition",
        values,
        forecast.dates,
        names,
        parts,
        "stacked",
        model.long_names,
        change_units(model, names),
    )


def shock_distribution(forecast: Forecast) -> Bands:
    """A scenario's shocks at each date.

    Args:
        forecast: that of any model.

    Returns:
        `Bands` whose variables are the shocks, with one part. The plot sets their
        densities beside the standard normal.

    Raises:
        ScenarioError: if `forecast` is not a forecast.

    Examples:
        >>> import jax, bridgejax as bj
        >>> key, data = jax.random.key, bj.datasets.us_macro()
        >>> model = bj.models.bvar(["inflation", "ffr"], 1)
        >>> posterior = bj.estimate(key(0), model, data, particles=256)
        >>> hold = bj.path("ffr", 1, 2).equals(1.0)
        >>> paths = bj.forecast(
        ...     key(1), posterior, hold, horizon=4, draws=256, update_parameters=False
        ... )
        >>> bj.analysis.shock_distribution(paths).draws.shape
        (256, 4, 2, 1)
    """
    values = as_forecast(forecast).shocks[..., None]
    model = forecast.posterior.model
    return Bands(
        "scenario shocks",
        values,
        forecast.dates,
        model.shocks,
        ("shock",),
        "densities",
        model.long_names,
        dict.fromkeys(model.shocks, SHOCK_UNITS),
    )
