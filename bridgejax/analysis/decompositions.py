"""Impulse responses, and variances, history and scenarios split by shock."""

from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from bridgejax.analysis.bands import Bands, positions_of, thinned
from bridgejax.backend.parallel import map_particles
from bridgejax.backend.runtime import as_key, computing, leading_size
from bridgejax.errors import ModelError, ScenarioError, dictionary, warn, whole_number
from bridgejax.families.filtered import Filtered
from bridgejax.families.linear import History, LinearModel, require_linear
from bridgejax.families.prior import Params
from bridgejax.families.scoring import filter_draws
from bridgejax.families.shocks import Identification, ReducedForm
from bridgejax.inference.posterior import Posterior, as_posterior
from bridgejax.scenarios.result import Forecast
from bridgejax.statespace.responses import loadings, outputs, simulate
from bridgejax.statespace.system import System


def _setting(
    posterior: Posterior, variables: Sequence[str] | None, what: str
) -> tuple[LinearModel, np.ndarray, tuple[str, ...]]:
    """The model, and the positions and names of the variables."""
    model = require_linear(as_posterior(posterior).model, what)
    if isinstance(model.shock_meaning, ReducedForm):
        warn(
            "These shocks are only those of a recursive ordering of the observables. Name them with bridgejax.identify."
        )
    known = model.observables + model.states
    columns = positions_of("variable", variables, known, model.observables)
    return model, np.array(columns), tuple(known[i] for i in columns)


def as_forecast(forecast: Forecast) -> Forecast:
    """`forecast`, if it is one."""
    if not isinstance(forecast, Forecast):
        raise ScenarioError(
            f"Expected a Forecast, from bridgejax.forecast, not {type(forecast).__name__}."
        )
    return forecast


def _responses(
    params: Params, model: LinearModel, columns: Array, periods: Array
) -> tuple[Array, Array]:
    system = model.solve(params).system
    errors = (
        jnp.zeros(0)
        if system.obs_cov is None
        else jnp.pad(jnp.diagonal(system.obs_cov), (0, len(model.states)))[columns]
    )
    return loadings(system, outputs(system).rows(columns), len(periods))[1], errors


@computing()
def impulse_responses(
    posterior: Posterior,
    horizon: int = 20,
    *,
    variables: Sequence[str] | None = None,
    scale: Mapping[str, tuple[str, float]] | None = None,
    cumulative: Sequence[str] = (),
    draws: int = 1000,
) -> Bands:
    """Responses to one standard deviation of each shock, from period 0 (the impact) to `horizon`.

    `scale={"monetary": ("ffr", 0.25)}` sizes a shock, in every draw, by its impact on a variable.
    Growth rates named in `cumulative` are summed into levels.
    """
    model, columns, names = _setting(posterior, variables, "impulse_responses")
    periods = np.arange(whole_number("horizon", horizon, 0) + 1)
    scale = dictionary("scale", scale, '{"monetary": ("ffr", 0.25)}')
    if not all(
        isinstance(pair, list | tuple) and len(pair) == 2 for pair in scale.values()
    ):
        raise ModelError(
            'scale needs a variable and a size for each shock, as in {"monetary": ("ffr", 0.25)}.'
        )
    anchors = [
        positions_of("variable", [name], model.observables + model.states)[0]
        for name, _ in scale.values()
    ]
    everything = np.append(columns, anchors).astype(int)
    values = np.array(
        map_particles(
            _responses, thinned(posterior.params, draws), model, everything, periods
        )[0]
    )
    for number, (shock, (name, size)) in enumerate(scale.items()):
        (column,) = positions_of("shock", [shock], model.shocks)
        impact = values[:, 0, len(names) + number, column]
        if not (np.abs(impact) > 1e-12).all():
            raise ModelError(
                f"The shock {shock!r} has no impact on {name!r}, so that it cannot be scaled by it."
            )
        values[..., column] *= (size / impact)[:, None, None]
    summed = positions_of("variable", cumulative, names)
    values[:, :, summed] = values[:, :, summed].cumsum(axis=1)
    return Bands(
        "impulse responses",
        values[:, :, : len(names)],
        pd.Index(periods, name="period"),
        names,
        model.shocks,
    )


@computing()
def variance_decomposition(
    posterior: Posterior,
    horizon: int = 20,
    *,
    variables: Sequence[str] | None = None,
    draws: int = 1000,
) -> Bands:
    """Each shock's share of the forecast error variance 1 to `horizon` steps ahead, given the state."""
    model, columns, names = _setting(posterior, variables, "variance_decomposition")
    steps = np.arange(1, whole_number("horizon", horizon) + 1)
    responses, errors = map(
        np.asarray,
        map_particles(
            _responses, thinned(posterior.params, draws), model, columns, steps
        ),
    )
    variances, parts = np.cumsum(responses**2, axis=1), model.shocks
    if errors.any():
        noise = np.broadcast_to(errors[:, None, :, None], (*variances.shape[:3], 1))
        variances, parts = (
            np.concatenate([variances, noise], axis=3),
            (*parts, "measurement error"),
        )
    shares = variances / np.maximum(
        variances.sum(axis=3, keepdims=True), np.finfo(float).tiny
    )
    return Bands(
        "variance decomposition",
        shares,
        pd.Index(steps, name="steps ahead"),
        names,
        parts,
        "shares",
    )


def _contributions(system: System, shocks: Array, columns: Array) -> Array:
    """What each shock alone adds to the variables, as (dates, variables, shocks)."""
    system = system.centred()

    def alone(selector: Array) -> Array:
        return simulate(
            system,
            jnp.zeros(system.size),
            shocks * selector[None],
            outputs(system).rows(columns),
        )

    return jax.vmap(alone, out_axes=2)(jnp.eye(shocks.shape[1]))


def _past_parts(
    item: tuple[Array, Params],
    key: Array,
    model: LinearModel,
    history: History,
    columns: Array,
) -> Array:
    past = model.draw_past(jax.random.fold_in(key, item[0]), item[1], history)
    parts = _contributions(
        model.solve(item[1]).system, past[:, -len(model.shocks) :], columns
    )
    return jnp.concatenate(
        [parts, (past[:, columns] - parts.sum(axis=2))[:, :, None]], axis=2
    )


@computing()
def historical_decomposition(
    key: Array,
    posterior: Posterior,
    *,
    variables: Sequence[str] | None = None,
    draws: int = 500,
) -> Bands:
    """The sample split into each shock's contribution and `other`: intercepts, the first state and measurement error.

    Each draw uses one draw of the past shocks, so that the bands include their uncertainty.
    """
    model, columns, names = _setting(posterior, variables, "historical_decomposition")
    params, history = thinned(posterior.params, draws), model.history(posterior.data)
    narrated = isinstance(model.shock_meaning, Identification) and any(
        "start" in r for r in model.shock_meaning.restrictions
    )
    if narrated and (model.states or history.has_gaps):
        warn(
            "The past shocks are latent here. The narrative restrictions have weighed the parameters, but these "
            "draws of the past need not meet them."
        )
    items = (np.arange(leading_size(params)), params)
    parts = np.asarray(
        map_particles(_past_parts, items, as_key(key), model, history, columns)
    )
    return Bands(
        "historical decomposition",
        parts,
        posterior.data.index[-parts.shape[1] :],
        names,
        (*model.shocks, "other"),
        "stacked",
    )


def _future_parts(item: tuple[Filtered, Array], columns: Array) -> tuple[Array, Array]:
    (filtered, shocks), system = item, item[0].system
    assert system is not None
    baseline = simulate(
        system,
        filtered.state.mean,
        jnp.zeros_like(shocks),
        outputs(system).rows(columns),
    )
    return _contributions(system, shocks, columns), baseline


@computing()
def scenario_decomposition(
    forecast: Forecast, *, variables: Sequence[str] | None = None, draws: int = 2000
) -> Bands:
    """The difference between a scenario and the unconditional mean, split by shock.

    Where they matter, further parts hold what the scenario reveals about the last state and measurement
    errors, and about the parameters.
    """
    posterior = as_forecast(forecast).posterior
    model, columns, names = _setting(posterior, variables, "scenario_decomposition")
    params, shocks, paths = thinned(
        (
            forecast.params,
            forecast.shocks,
            np.stack([forecast[name] for name in names], 2),
        ),
        draws,
    )
    own = filter_draws(params, model, posterior.data)
    parts, baseline = map(
        np.asarray, map_particles(_future_parts, (own, shocks), columns)
    )
    more = {}
    if own.state.cov is not None or (
        own.system is not None and own.system.obs_cov is not None
    ):
        more["state and errors"] = paths - baseline - parts.sum(axis=3)
    if forecast.diagnostics["parameters_updated"]:
        before = filter_draws(posterior.params, model, posterior.data)
        quiet = np.zeros((len(posterior), *shocks.shape[1:]))
        more["parameters"] = baseline - np.mean(
            map_particles(_future_parts, (before, quiet), columns)[1], axis=0
        )
    parts = np.concatenate(
        [parts, *(part[..., None] for part in more.values())], axis=3
    )
    return Bands(
        "scenario decomposition",
        parts,
        forecast.dates,
        names,
        (*model.shocks, *more),
        "stacked",
    )


def shock_distribution(forecast: Forecast) -> Bands:
    """A scenario's shocks at each date. The plot sets their densities beside the standard normal."""
    shocks, names = as_forecast(forecast).shocks, forecast.posterior.model.shocks
    return Bands(
        "scenario shocks",
        shocks[..., None],
        forecast.dates,
        names,
        ("shock",),
        "densities",
    )
