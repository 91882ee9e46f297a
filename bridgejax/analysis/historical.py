"""The past: its latent states, their revisions, and the contributions of the shocks."""

from collections.abc import Sequence
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bridgejax.analysis.bands import Bands, thinned
from bridgejax.analysis.selection import (
    change_units,
    level_units,
    select_to_decompose,
    select_to_smooth,
)
from bridgejax.backend.parallel import map_particles
from bridgejax.backend.runtime import as_key, computing, leading_size, take
from bridgejax.families.linear import History, LinearModel
from bridgejax.families.prior import Params
from bridgejax.inference.exact import check_draws_fit
from bridgejax.inference.identification.past import numbered_pasts
from bridgejax.inference.posterior import Posterior
from bridgejax.limits import check_array_size, within_limit
from bridgejax.statespace.responses import simulate
from bridgejax.statespace.system import System


def _draw_variables(
    numbered: tuple[Array, Params],
    key: Array,
    model: LinearModel,
    history: History,
    columns: Array,
) -> Array:
    """(dates, variables, 1) one draw of the past, with a key made from its number."""
    chex.assert_rank(columns, 1)
    number, params = numbered
    past = model.draw_past(jax.random.fold_in(key, number), params, history)
    return past[:, columns, None]


@computing()
def components(
    key: Array,
    posterior: Posterior,
    *,
    variables: Sequence[str] | None = None,
    draws: int = 1000,
) -> Bands:
    """Joint draws of the states over the sample, each at its own parameter draw.

    They come from the simulation smoother of Durbin and Koopman (2002), and meet any
    narrative restrictions.

    Args:
        key: a JAX random key.
        posterior: that of a linear Gaussian model.
        variables: observables or states; by default the states, if there are any.
        draws: their number. Parameter draws are repeated if there are fewer.

    Returns:
        `Bands` over the dates of the sample, with one part.

    Raises:
        ModelError: if the model is not linear, or a name or `draws` is invalid.
        SamplerError: if no draw of the past meets the narrative restrictions.

    Examples:
        >>> import jax, bridgejax as bj
        >>> key, data = jax.random.key, bj.datasets.us_macro()
        >>> model = bj.models.bvar(["inflation", "ffr"], 1)
        >>> posterior = bj.estimate(key(0), model, data, particles=256)
        >>> past = bj.analysis.components(key(1), posterior, draws=8)
        >>> past.variables, len(past.draws)
        (('inflation', 'ffr'), 8)
    """
    model, columns, names = select_to_smooth(posterior, variables, "components")
    count = within_limit("draws", draws, "draws")
    history = model.history(posterior.data)
    entries = count * len(history.values) * len(names)
    check_array_size("draws x dates x variables", entries)
    check_draws_fit("draws", count, model)
    params = take(posterior.params, np.arange(count) * len(posterior) // count)
    key = as_key(key)
    numbered = numbered_pasts(key, model, params, posterior.data)
    values = map_particles(_draw_variables, numbered, key, model, history, columns)
    dates = posterior.data.index[-values.shape[1] :]
    return Bands(
        "smoothed components",
        model.terms.columns_to_user(names, np.asarray(values), axis=2),
        dates,
        names,
        ("median",),
        "overlay",
        model.long_names,
        level_units(model, names),
    )


def _final_and_real_time(
    params: Params, model: LinearModel, history: History, columns: Array
) -> Array:
    """(dates, variables, 2) the smoothed means, then the filtered ones."""
    chex.assert_rank(columns, 1)
    smoothed, _ = model.smoothed(params, history, columns)
    filtered = model.in_real_time(params, history, columns)
    return jnp.stack([smoothed, filtered], axis=2)


@computing()
def real_time(
    posterior: Posterior, *, variables: Sequence[str] | None = None, draws: int = 200
) -> Bands:
    """The final estimates of the states beside those from the data up to each date.

    Both use the posterior's parameters, over whose draws the bands run. Dates before
    the diffuse states are pinned down are left out.

    Args:
        posterior: that of a linear Gaussian model.
        variables: observables or states; by default the states, if there are any.
        draws: the most parameter draws to use.

    Returns:
        `Bands` with the parts `final` and `real time`.

    Raises:
        ModelError: if the model is not linear, or a name or `draws` is invalid.

    Examples:
        >>> import jax, bridgejax as bj
        >>> key, data = jax.random.key, bj.datasets.us_macro()
        >>> model = bj.models.bvar(["inflation", "ffr"], 1)
        >>> posterior = bj.estimate(key(0), model, data, particles=256)
        >>> bj.analysis.real_time(posterior, draws=8).parts
        ('final', 'real time')
    """
    model, columns, names = select_to_smooth(posterior, variables, "real_time")
    params = thinned(posterior.params, draws)
    history = model.history(posterior.data)
    values = map_particles(_final_and_real_time, params, model, history, columns)
    values = model.terms.columns_to_user(names, np.asarray(values), axis=2)

    still_diffuse = np.isnan(values).any(axis=(0, 2, 3))
    last_diffuse = np.flatnonzero(still_diffuse).max(initial=-1)
    values = values[:, last_diffuse + 1 :]
    dates = posterior.data.index[-values.shape[1] :]
    parts = ("final", "real time")
    return Bands(
        "real-time estimates",
        values,
        dates,
        names,
        parts,
        "overlay",
        model.long_names,
        level_units(model, names),
    )


def contributions(system: System, shocks: Array, columns: Array) -> Array:
    """(dates, columns, shocks) what each shock's path alone adds to some outputs.

    The paths start from a zero state, and have no intercepts. Traceable.
    """
    chex.assert_rank([shocks, columns], [2, 1])
    centred = system.centred()

    def alone(selector: Array) -> Array:
        start = jnp.zeros(system.size)
        selected = shocks * selector[None]
        return simulate(centred, start, selected, columns)

    selectors = jnp.eye(shocks.shape[1])
    return jax.vmap(alone, out_axes=2)(selectors)


def _decompose_past(
    numbered: tuple[Array, Params],
    key: Array | None,
    model: LinearModel,
    history: History,
    columns: Array,
) -> Array:
    """(dates, variables, shocks + 1) one draw of the past, or without a key its mean.

    The remainder comes last.
    """
    number, params = numbered
    if key is None:
        past, _ = model.smoothed(params, history)
    else:
        past = model.draw_past(jax.random.fold_in(key, number), params, history)
    system = model.solve_over(params, history.inputs).system
    shocks = past[:, -len(model.shocks) :]
    by_shock = contributions(system, shocks, columns)
    remainder = past[:, columns] - by_shock.sum(axis=2)
    return jnp.concatenate([by_shock, remainder[:, :, None]], axis=2)


@computing()
def historical_decomposition(
    key: Array,
    posterior: Posterior,
    *,
    variables: Sequence[str] | None = None,
    draws: int = 500,
) -> Bands:
    """The sample split into each shock's contribution and the rest.

    Each draw uses one draw of the past shocks, so that the bands include their
    uncertainty. They meet any narrative restrictions.

    Args:
        key: a JAX random key.
        posterior: that of a linear Gaussian model. Identify a VAR's shocks first.
        variables: observables or states; by default the observables.
        draws: the most parameter draws to use.

    Returns:
        `Bands` over the dates of the sample, with a part for each shock and the part
        `other`: intercepts, exogenous series, the first state, measurement error and a
        floor. A logged series is split as 100 times its log, so in percent.

    Raises:
        ModelError: if the model is not linear, or a name or `draws` is invalid.
        SamplerError: if no draw of the past meets the narrative restrictions.

    Examples:
        >>> import jax, bridgejax as bj
        >>> key, data = jax.random.key, bj.datasets.us_macro()
        >>> model = bj.models.bvar(["inflation", "ffr"], 1)
        >>> posterior = bj.estimate(key(0), model, data, particles=256)
        >>> recursive = bj.identify(key(1), posterior)
        >>> bj.analysis.historical_decomposition(key(2), recursive, draws=8).parts
        ('inflation', 'ffr', 'other')
    """
    return decomposed(as_key(key), posterior, variables, draws)


@computing()
def decomposed(
    key: Array | None,
    posterior: Posterior,
    variables: Sequence[str] | None,
    draws: int,
) -> Bands:
    """`historical_decomposition`. Without a key each draw has its exact mean."""
    model, columns, names = select_to_decompose(
        posterior, variables, "historical_decomposition"
    )
    params = thinned(posterior.params, draws)
    history = model.history(posterior.data)
    check_array_size(
        "draws x dates x variables x shocks",
        leading_size(params) * len(history.values) * len(names) * len(model.shocks),
    )
    numbered: tuple[Any, Params] = (np.arange(leading_size(params)), params)
    if key is not None:
        numbered = numbered_pasts(key, model, params, posterior.data)
    values = map_particles(_decompose_past, numbered, key, model, history, columns)
    dates = posterior.data.index[-values.shape[1] :]
    parts = (*model.shocks, "other")
    return Bands(
        "historical decomposition",
        np.asarray(values),
        dates,
        names,
        parts,
        "stacked",
        model.long_names,
        change_units(model, names),
    )
