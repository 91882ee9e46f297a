"""The shocks behind a scenario: what each contributes, and how they are distributed."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from bridgejax.analysis.bands import Bands, thinned
from bridgejax.analysis.historical import contributions
from bridgejax.analysis.selection import as_forecast, select_to_decompose
from bridgejax.analysis.units import SHOCK_UNITS, change_units
from bridgejax.backend.parallel import map_particles
from bridgejax.backend.runtime import computing
from bridgejax.families.filtered import Filtered
from bridgejax.families.terms import shadow_of
from bridgejax.scenarios.origin import Origin
from bridgejax.scenarios.result import Forecast
from bridgejax.statespace.responses import outputs, simulate


def _decompose_future(
    draw: tuple[Filtered, Array], columns: Array
) -> tuple[Array, Array]:
    """One path's parts, from its filtered draw and its (dates, shocks) shocks.

    Returns:
        The contributions, (dates, variables, shocks), and the baseline that has no
        shocks, (dates, variables).
    """
    filtered, shocks = draw
    system = filtered.linear_system
    no_shocks = jnp.zeros_like(shocks)
    variables = outputs(system).rows(columns)
    baseline = simulate(system, filtered.state.mean, no_shocks, variables)
    if filtered.ahead is not None:
        baseline += filtered.ahead.offset[: len(shocks), columns]
    return contributions(system, shocks, columns), baseline


def _unconditional_mean(
    forecast: Forecast, origin: Origin, columns: np.ndarray
) -> np.ndarray:
    """(dates, variables) the mean baseline of the draws before the scenario."""
    posterior = forecast.posterior
    filtered = origin.filter(posterior.params)
    no_shocks = np.zeros((len(posterior), *forecast.shocks.shape[1:]))
    _, baselines = map_particles(_decompose_future, (filtered, no_shocks), columns)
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
    chosen = thinned((forecast.params, forecast.shocks, shown, paths), draws)
    params, shocks, shown, paths = chosen
    origin = Origin.of(posterior, len(forecast.dates), forecast.scenario)
    filtered = origin.filter(params)
    by_shock, baselines = map(
        np.asarray, map_particles(_decompose_future, (filtered, shocks), columns)
    )

    further = {}
    if filtered.state.cov is not None or filtered.linear_system.obs_cov is not None:
        further["state and errors"] = paths - baselines - by_shock.sum(axis=-1)
    if forecast.diagnostics["parameters_updated"]:
        further["parameters"] = baselines - _unconditional_mean(
            forecast, origin, columns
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
