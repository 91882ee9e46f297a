"""The smoother and the simulation smoother, for any block of variables.

The source is Durbin and Koopman (2012), chapters 4 and 5.
"""

from collections.abc import Sequence
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array, lax

from bridgejax.backend.linalg import square_root
from bridgejax.statespace.kalman import (
    Augmented,
    DiffusePosterior,
    diffuse_posterior,
    filter_augmented,
    join,
)
from bridgejax.statespace.responses import outputs, simulate
from bridgejax.statespace.system import Block, Gaussian, System


class Moments(NamedTuple):
    """What the data say of some variables.

    Attributes:
        mean: (dates, variables).
        variance: (dates, variables).
    """

    mean: Array
    variance: Array


class _LaterData(NamedTuple):
    """What the data after date t say of x_t: r_t and N_t of Durbin and Koopman (2012).

    Attributes:
        score: (size, columns), with the columns of the augmented filter.
        information: (size, size).
    """

    score: Array
    information: Array


def smooth(
    system: System,
    start: Gaussian,
    diffuse: Sequence[int],
    variables: Block,
    values: Array,
    observed: Array,
    scale: Array | None = None,
) -> Moments:
    """The mean and variance of some variables at each date, given all the data.

    Args:
        system: the model.
        start: the law of x_0.
        diffuse: the entries of x with a flat start.
        variables: what to estimate.
        values: (dates, observables), finite even where missing.
        observed: (dates, observables), one where present and zero where missing.
        scale: (dates,) a factor on the sd of the shocks, for a system without
            measurement errors; by default one.
    """
    chex.assert_shape(variables.lagged, (None, system.size))
    system = system.dense()
    _, dates = filter_augmented(join(system), start, diffuse, values, observed, scale)
    posterior = diffuse_posterior(dates.error)

    def step_back(
        later: _LaterData, row: tuple[Augmented, Array | None]
    ) -> tuple[_LaterData, Moments]:
        date, scale = row
        scaled = system.with_blocks(lambda block: block.scaled(scale))
        return _smooth_date(scaled, variables.scaled(scale), posterior, later, date)

    no_data = _LaterData(
        score=jnp.zeros((system.size, len(posterior.weights))),
        information=jnp.zeros((system.size, system.size)),
    )
    _, moments = lax.scan(step_back, no_data, (dates, scale), reverse=True)
    return moments


def _smooth_date(
    system: System,
    variables: Block,
    posterior: DiffusePosterior,
    later: _LaterData,
    date: Augmented,
) -> tuple[_LaterData, Moments]:
    """One step of the backward pass.

    If d is the filter's error in x_{t-1}, the whitened forecast error is Z d + S e_t
    and the filter's error in x_t is L d + M e_t, apart from measurement errors.
    """
    Z = date.update.whiten @ system.observed.lagged
    S = date.update.whiten @ system.observed.impact
    L = system.motion.lagged - date.update.gain @ Z
    M = system.motion.impact - date.update.gain @ S

    # The variables' covariances with those three errors.
    with_lag = variables.lagged @ date.cov
    with_error = with_lag @ Z.T + variables.impact @ S.T
    with_next = with_lag @ L.T + variables.impact @ M.T

    columns = (
        variables.lagged @ date.mean + with_error @ date.error + with_next @ later.score
    )
    variance = (
        jnp.sum(with_lag * variables.lagged, axis=1)
        + jnp.sum(variables.impact**2, axis=1)
        - jnp.sum(with_error**2, axis=1)
        - jnp.sum((with_next @ later.information) * with_next, axis=1)
        + jnp.sum((columns @ posterior.root) ** 2, axis=1)
    )
    earlier = _LaterData(
        score=Z.T @ date.error + L.T @ later.score,
        information=Z.T @ Z + L.T @ later.information @ L,
    )
    mean = variables.intercept + columns @ posterior.weights
    return earlier, Moments(mean, jnp.maximum(variance, 0.0))


def filtered(
    system: System,
    start: Gaussian,
    diffuse: Sequence[int],
    variables: Block,
    values: Array,
    observed: Array,
    scale: Array | None = None,
) -> Array:
    """The mean of some variables at each date, given the data up to that date.

    The arguments are those of `smooth`.

    Returns:
        (dates, variables); NaN until the data pin down the diffuse states.
    """
    chex.assert_shape(variables.lagged, (None, system.size))
    _, dates = filter_augmented(join(system), start, diffuse, values, observed, scale)

    def mean_after(count: Array, date: Augmented, scale: Array | None) -> Array:
        seen = jnp.arange(len(values)) < count
        errors_so_far = jnp.where(seen[:, None, None], dates.error, 0.0)
        weights = diffuse_posterior(errors_so_far).weights
        through_state = variables.lagged @ date.cov @ system.observed.lagged.T
        through_shocks = (
            variables.scaled(scale).impact @ system.observed.scaled(scale).impact.T
        )
        with_observables = through_state + through_shocks
        predicted = variables.lagged @ date.mean
        revision = with_observables @ date.update.whiten.T @ date.error
        return variables.intercept + (predicted + revision) @ weights

    return jax.vmap(mean_after)(jnp.arange(1, len(values) + 1), dates, scale)


def draw_state(key: Array, state: Gaussian) -> Array:
    """One (size,) draw from a normal law whose covariance may be singular or absent."""
    if state.cov is None:
        return state.mean
    root = square_root(state.cov)
    return state.mean + root @ jax.random.normal(key, state.mean.shape)


def draw_history(
    key: Array,
    system: System,
    start: Gaussian,
    diffuse: Sequence[int],
    values: Array,
    observed: Array,
    scale: Array | None = None,
) -> Array:
    """A joint draw of all `outputs` over the sample, given the data.

    As in Durbin and Koopman (2002), it simulates a path and adds the smoothed mean
    given the gaps between the data and that path. The arguments after `key` are those
    of `smooth`.

    Returns:
        (dates, outputs). The observables include their measurement errors, and equal
        the data where those are present.
    """
    chex.assert_shape(values, (None, len(system.observed.intercept)))
    shock_key, start_key, error_key = jax.random.split(key, 3)
    dates, count = values.shape
    shocks = jax.random.normal(shock_key, (dates, system.shock_count))
    if scale is not None:
        shocks *= scale[:, None]
    paths = simulate(system, draw_state(start_key, start), shocks)
    if system.obs_cov is not None:
        noise = jax.random.normal(error_key, (dates, count))
        paths = paths.at[:, :count].add(noise @ square_root(system.obs_cov).T)

    centred = system.centred()
    centred_start = Gaussian(jnp.zeros_like(start.mean), start.cov)
    variables = outputs(centred)
    gaps = values - paths[:, :count]
    smoothed = smooth(centred, centred_start, diffuse, variables, gaps, observed, scale)
    paths += smoothed.mean
    observables = jnp.where(observed > 0, values, paths[:, :count])
    return paths.at[:, :count].set(observables)
