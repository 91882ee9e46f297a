"""Paths and impulse responses of a linear system."""

from collections.abc import Sequence
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bridgejax.backend.linalg import square_root
from bridgejax.statespace.system import Block, System, stack

#: x_{t-1}, and the entries of x_t that are no copies.
_Step = tuple[Array, Array]


class LoadingsAhead(NamedTuple):
    """How some variables at steps 1 to `horizon` depend on what came first.

    Attributes:
        on_state: (horizon, variables, size), on x_0.
        on_shocks: (horizon, variables, shocks), on the shocks of step 1.
    """

    on_state: Array
    on_shocks: Array


def outputs(system: System) -> Block:
    """Everything that has a name: the observables, the named states, then the shocks.

    It is for one date's system. The observables are without their measurement errors.
    """
    count = system.shock_count
    shocks = Block(
        intercept=jnp.zeros(count),
        lagged=jnp.zeros((count, system.size)),
        impact=jnp.eye(count),
    )
    return stack(system.observed, system.named, shocks)


def some_outputs(system: System, columns: np.ndarray) -> Block:
    """Rows of `outputs`. If all are observables, the others are not written out."""
    if (columns < len(system.observed.intercept)).all():
        return system.observed.rows(columns)
    return outputs(system).rows(columns)


def observes_motion(system: System) -> bool:
    """Whether the observables are known to be the first entries of x, as in a VAR."""
    return system.observed is system.motion


def one_date(
    system: System, date: Array, columns: Array | np.ndarray | slice
) -> tuple[System, Block]:
    """A date's system and some of its outputs, both on standard normal shocks."""
    now = system.at(date)
    reported = now._replace(named=outputs(now).rows(columns))
    return now.standardised(), reported.standardised().named


def simulate(
    system: System, state: Array, shocks: Array, columns: Array | None = None
) -> Array:
    """The path that follows from a state and a sequence of shocks.

    Args:
        system: the model, over at least as many dates.
        state: (size,), x_0.
        shocks: (dates, shocks), taken as they are whatever `system.shock_sd` says.
        columns: positions among the `outputs`; by default all.

    Returns:
        (dates, columns).
    """
    chex.assert_shape(state, (system.size,))
    chex.assert_shape(shocks, (None, system.shock_count))
    dates = jnp.arange(len(shocks))

    def advance(previous: Array, item: tuple[Array, Array]) -> tuple[Array, _Step]:
        date, shock = item
        new = system.at(date).advance(previous, shock)
        return new, (previous, new[: system.motion.intercept.shape[-1]])

    def report(date: Array, shock: Array, step: _Step) -> Array:
        now = system.at(date)
        previous, observed = step
        if columns is not None:
            return outputs(now).rows(columns).at(previous, shock)
        if not observes_motion(system):
            observed = now.observed.at(previous, shock)
        return jnp.concatenate([observed, now.named.at(previous, shock), shock])

    _, steps = lax.scan(advance, state, (dates, shocks))
    return jax.vmap(report)(dates, shocks, steps)


def scaled_shocks(system: System, noise: Array) -> Array:
    """The (dates, shocks) shocks for which some standard normal noise stands."""
    sd = system.at(slice(len(noise))).shock_sd
    return noise if sd is None else jnp.reshape(sd, (-1, 1)) * noise


def error_root(system: System) -> Array:
    """One date's (observables, errors) root of `obs_cov`; no columns without one."""
    if system.obs_cov is None:
        return jnp.zeros((len(system.observed.intercept), 0))
    return square_root(system.obs_cov)


def measurement_errors(system: System, noise: Array) -> Array | float:
    """The (dates, observables) errors for which some standard normal noise stands."""
    if system.obs_cov is None:
        return 0.0

    def at(date: Array, own: Array) -> Array:
        return error_root(system.at(date)) @ own

    return jax.vmap(at)(jnp.arange(len(noise)), noise)


def loadings(system: System, variables: Block, horizon: int) -> LoadingsAhead:
    """How `variables` at steps 1 to `horizon` load on x_0 and on the first shocks."""
    chex.assert_shape(variables.lagged, (None, system.size))

    def look_further(rows: Array, _: None) -> tuple[Array, Array]:
        return system.pull(rows), rows

    _, on_state = lax.scan(look_further, variables.lagged, length=horizon)
    computed = len(system.motion.impact)  # no shock hits an entry that copies a lag
    on_impact = variables.impact[None]
    later = on_state[:-1, :, :computed] @ system.motion.impact
    return LoadingsAhead(on_state, jnp.concatenate([on_impact, later]))


def responses(system: System, columns: Sequence[int], horizon: int) -> Array:
    """(horizon, columns, shocks) of some `outputs` to one sd, from the impact on."""
    variables = some_outputs(system, np.asarray(columns, int))
    return loadings(system, variables, horizon).on_shocks
