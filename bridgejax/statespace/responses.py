"""Paths and impulse responses of a linear system."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bridgejax.statespace.system import Block, System, stack


def outputs(system: System) -> Block:
    """Everything that has a name: the observables (without measurement error), the states, the shocks."""
    count = system.motion.impact.shape[1]
    shocks = Block(jnp.zeros(count), jnp.zeros((count, system.size)), jnp.eye(count))
    return stack(system.observed, system.named, shocks)


def simulate(
    system: System, state: Array, shocks: Array, variables: Block | None = None
) -> Array:
    """The path of `variables` (by default all `outputs`) from x_0 = `state`, as (dates, variables)."""
    _, before = lax.scan(lambda x, e: (system.advance(x, e), x), state, shocks)
    if variables is not None:
        return jax.vmap(variables.at)(before, shocks)
    return jnp.concatenate(
        [jax.vmap(block.at)(before, shocks) for block in system[1:3]] + [shocks], axis=1
    )


def loadings(system: System, variables: Block, horizon: int) -> tuple[Array, Array]:
    """How `variables` at steps 1 to `horizon` load on x_0, and on the shocks of step 1."""
    count = len(system.motion.impact)
    _, on_state = lax.scan(
        lambda rows, _: (system.pull(rows), rows), variables.lagged, length=horizon
    )
    return on_state, jnp.concatenate(
        [variables.impact[None], on_state[:-1, :, :count] @ system.motion.impact]
    )


def responses(system: System, columns: Sequence[int], horizon: int) -> Array:
    """Responses of some `outputs` to one standard deviation, as (period, output, shock); period 0 is the impact."""
    return loadings(system, outputs(system).rows(np.asarray(columns, int)), horizon)[1]
