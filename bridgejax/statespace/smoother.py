"""The smoother and the simulation smoother (Durbin and Koopman 2012, chapters 4 and 5), for any block of variables."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from bridgejax.backend.linalg import square_root
from bridgejax.statespace.kalman import diffuse_posterior, filter_augmented, join
from bridgejax.statespace.responses import outputs, simulate
from bridgejax.statespace.system import Block, Gaussian, System


def smooth(
    system: System,
    start: Gaussian,
    diffuse: Sequence[int],
    variables: Block,
    values: Array,
    observed: Array,
) -> tuple[Array, Array]:
    """The mean and variance of `variables` at each date, given all the data."""
    system = system.dense()
    motion, measured = system.motion, system.observed
    _, _, dates = filter_augmented(join(system), start, diffuse, values, observed)
    weights, root, _ = diffuse_posterior(dates.error)

    def back(
        later: tuple[Array, Array], date: Any
    ) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        r, N = later
        whiten, gain = date.update.whiten, date.update.gain
        Z, S = whiten @ measured.lagged, whiten @ measured.impact
        L, M = motion.lagged - gain @ Z, motion.impact - gain @ S
        spread = variables.lagged @ date.cov
        with_error = spread @ Z.T + variables.impact @ S.T
        with_next = spread @ L.T + variables.impact @ M.T
        columns = variables.lagged @ date.mean + with_error @ date.error + with_next @ r
        variance = (
            jnp.sum(spread * variables.lagged, axis=1)
            + jnp.sum(variables.impact**2, axis=1)
            - jnp.sum(with_error**2, axis=1)
            - jnp.sum((with_next @ N) * with_next, axis=1)
            + jnp.sum((columns @ root) ** 2, axis=1)
        )
        earlier = (Z.T @ date.error + L.T @ r, Z.T @ Z + L.T @ N @ L)
        return earlier, (
            variables.intercept + columns @ weights,
            jnp.maximum(variance, 0.0),
        )

    last = (
        jnp.zeros((system.size, len(weights))),
        jnp.zeros((system.size, system.size)),
    )
    return lax.scan(back, last, dates, reverse=True)[1]


def filtered(
    system: System,
    start: Gaussian,
    diffuse: Sequence[int],
    variables: Block,
    values: Array,
    observed: Array,
) -> Array:
    """The mean of `variables` at each date given the data up to that date; NaN while diffuse states are unknown."""
    _, _, dates = filter_augmented(join(system), start, diffuse, values, observed)

    def at(count: Array, date: Any) -> Array:
        seen = jnp.arange(len(values)) < count
        weights = diffuse_posterior(jnp.where(seen[:, None, None], dates.error, 0.0))[0]
        cov = (
            variables.lagged @ date.cov @ system.observed.lagged.T
            + variables.impact @ system.observed.impact.T
        )
        return (
            variables.intercept
            + (variables.lagged @ date.mean + cov @ date.update.whiten.T @ date.error)
            @ weights
        )

    return jax.vmap(at)(jnp.arange(1, len(values) + 1), dates)


def draw_state(key: Array, state: Gaussian) -> Array:
    """One draw from a normal law whose covariance may be singular or absent."""
    if state.cov is None:
        return state.mean
    return state.mean + square_root(state.cov) @ jax.random.normal(
        key, state.mean.shape
    )


def draw_history(
    key: Array,
    system: System,
    start: Gaussian,
    diffuse: Sequence[int],
    values: Array,
    observed: Array,
) -> Array:
    """A joint draw of all `outputs` over the sample, given the data (Durbin and Koopman 2002)."""
    keys = jax.random.split(key, 3)
    dates, n = values.shape
    shocks = jax.random.normal(keys[0], (dates, system.motion.impact.shape[1]))
    paths = simulate(system, draw_state(keys[1], start), shocks)
    if system.obs_cov is not None:
        paths = paths.at[:, :n].add(
            jax.random.normal(keys[2], (dates, n)) @ square_root(system.obs_cov).T
        )
    plain, origin = system.centred(), Gaussian(jnp.zeros_like(start.mean), start.cov)
    paths += smooth(
        plain, origin, diffuse, outputs(plain), values - paths[:, :n], observed
    )[0]
    return paths.at[:, :n].set(jnp.where(observed > 0, values, paths[:, :n]))
