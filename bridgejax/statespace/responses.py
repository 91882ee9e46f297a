"""Paths and impulse responses of a linear system."""

from collections.abc import Sequence
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bridgejax.statespace.system import Block, System, stack


class Loadings(NamedTuple):
    """How some variables at steps 1 to `horizon` depend on what came first.

    Attributes:
        on_state: (horizon, variables, size), on x_0.
        on_shocks: (horizon, variables, shocks), on the shocks of step 1.
    """

    on_state: Array
    on_shocks: Array


def outputs(system: System) -> Block:
    """Everything that has a name: the observables, the named states, then the shocks.

    The observables are without their measurement errors.
    """
    count = system.shock_count
    shocks = Block(
        intercept=jnp.zeros(count),
        lagged=jnp.zeros((count, system.size)),
        impact=jnp.eye(count),
    )
    return stack(system.observed, system.named, shocks)


def simulate(
    system: System, state: Array, shocks: Array, variables: Block | None = None
) -> Array:
    """The path that follows from a state and a sequence of shocks.

    Args:
        system: the model.
        state: (size,), x_0.
        shocks: (dates, shocks).
        variables: what to report. The default is all `outputs`.

    Returns:
        (dates, variables).
    """
    chex.assert_shape(state, (system.size,))
    chex.assert_shape(shocks, (None, system.shock_count))

    def advance(previous: Array, shock: Array) -> tuple[Array, Array]:
        return system.advance(previous, shock), previous

    _, lagged_states = lax.scan(advance, state, shocks)
    if variables is not None:
        return jax.vmap(variables.at)(lagged_states, shocks)
    observed = jax.vmap(system.observed.at)(lagged_states, shocks)
    named = jax.vmap(system.named.at)(lagged_states, shocks)
    return jnp.concatenate([observed, named, shocks], axis=1)


def loadings(system: System, variables: Block, horizon: int) -> Loadings:
    """How `variables` at steps 1 to `horizon` load on x_0 and on the first shocks."""
    chex.assert_shape(variables.lagged, (None, system.size))

    def look_further(rows: Array, _: None) -> tuple[Array, Array]:
        return system.pull(rows), rows

    _, on_state = lax.scan(look_further, variables.lagged, length=horizon)
    computed = len(system.motion.impact)  # no shock hits an entry that copies a lag
    on_impact = variables.impact[None]
    later = on_state[:-1, :, :computed] @ system.motion.impact
    return Loadings(on_state, jnp.concatenate([on_impact, later]))


def responses(system: System, columns: Sequence[int], horizon: int) -> Array:
    """Responses to one standard deviation of each shock.

    Args:
        system: the model.
        columns: positions among the `outputs`.
        horizon: the number of periods. Period 0 is the impact.

    Returns:
        (horizon, columns, shocks).
    """
    variables = outputs(system).rows(np.asarray(columns, int))
    return loadings(system, variables, horizon).on_shocks
