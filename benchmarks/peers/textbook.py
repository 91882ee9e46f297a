"""Smets-Wouters the plain way: cyclic reduction on all variables, then a Kalman scan on
27 states, under `vmap`.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import cho_factor, cho_solve

STATES = 27


def state_space(params: dict[str, Array], model: Any) -> tuple[Array, ...]:
    """T, R, Z, d and the stationary covariance.

    The model is s_t = T s_{t-1} + R e_t, y_t = d + Z s_t.

    The states are the lagged variables and the observables, padded with further
    variables to the usual 27.
    """
    size = len(model.states)
    everything = tuple(range(size))
    equilibrium = model.equilibrium
    lagged = equilibrium.timing.lagged
    dense = dataclasses.replace(equilibrium.timing, led=everything, lagged=everything)
    local = equilibrium.approximate(equilibrium.steady_state(params))
    lead, now, lag, shock = dense.conditions(local.conditions).jacobians
    levels, measured, _ = dense.measurement(local.measurement)

    def reduce(state: tuple[Array, ...]) -> tuple[Array, ...]:
        low, middle, high, hat, count = state
        left, right = jnp.split(
            jnp.linalg.solve(middle, jnp.hstack([low, high])), 2, axis=1
        )
        return (
            -low @ left,
            middle - low @ right - high @ left,
            -high @ right,
            hat - high @ left,
            count + 1,
        )

    hat = jax.lax.while_loop(
        lambda s: (jnp.abs(s[0]).max() > 1e-9) & (s[4] < 40),
        reduce,
        (lag, now, lead, now, 0),
    )[3]
    policy = -jnp.linalg.solve(hat, jnp.hstack([lag, shock]))
    rows = jnp.vstack(
        [policy, measured.now @ policy + jnp.pad(measured.lag, ((0, 0), (0, 7)))]
    )
    kept = np.r_[lagged, [i for i in everything if i not in lagged]][: STATES - 7]
    rows = rows[np.r_[kept, size : size + 7]]
    T, R = jnp.pad(rows[:, kept], ((0, 0), (0, 7))), rows[:, size:]

    def double(state: tuple[Array, Array]) -> tuple[Array, Array]:
        return state[0] + state[1] @ state[0] @ state[1].T, state[1] @ state[1]

    cov = jax.lax.while_loop(
        lambda s: jnp.abs(s[1]).max() > 1e-8, double, (R @ R.T, T)
    )[0]
    return T, R, jnp.eye(7, STATES, STATES - 7), levels, cov


def log_likelihood(params: dict[str, Array], model: Any, data: Array) -> Array:
    """With no presample."""
    T, R, Z, d, cov = state_space(params, model)

    def step(state: tuple[Array, Array], y: Array) -> tuple[tuple[Array, Array], Array]:
        mean, cov = T @ state[0], T @ state[1] @ T.T + R @ R.T
        error, factor = y - d - Z @ mean, cho_factor(Z @ cov @ Z.T)
        gain = cho_solve(factor, Z @ cov).T
        cov -= gain @ Z @ cov
        term = (
            -(7 * jnp.log(2 * jnp.pi) + error @ cho_solve(factor, error)) / 2
            - jnp.log(jnp.diagonal(factor[0])).sum()
        )
        return (mean + gain @ error, (cov + cov.T) / 2), term

    return jax.lax.scan(step, (jnp.zeros(STATES), cov), data)[1].sum()
