"""The stable solution of a linearised model, with its derivative and its drift.

`doubling` has the method. Here the compiled kernel stands in for it where it can.
"""

import dataclasses
from functools import partial
from typing import cast

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bridgejax.backend.linalg import inverse
from bridgejax.backend.native.primitive import Routine, uses_kernel
from bridgejax.backend.status import Status
from bridgejax.backend.stein import solve_for_change
from bridgejax.families.dsge.balancing import Units
from bridgejax.families.dsge.doubling import (
    MAX_ATTEMPTS,
    Jacobians,
    Solution,
    in_units,
    solve_by_doubling,
    starting_guesses,
    units_of,
    units_of_policy,
)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Entries:
    """Places in the matrix [now | lead | lag | shock], counted row by row."""

    places: tuple[int, ...] = dataclasses.field(repr=False)


@partial(jax.custom_jvp, nondiff_argnums=(1, 2, 3))
def solve(
    jacobians: Jacobians,
    led: tuple[int, ...],
    lagged: tuple[int, ...],
    nonzero: Entries | None = None,
) -> Solution:
    """The stable solution of a linear rational-expectations model. Traceable.

    The first attempt starts from a zero guess. It fails for a valid model if `now` is
    singular, or if a jump variable has to stabilise a state that does not enter its
    equation. A generic guess cures both.

    Args:
        jacobians: of as many equations as there are variables.
        led, lagged: the variables that the columns of `lead` and of `lag` stand for.
        nonzero: where the Jacobians may differ from zero, if that is known.

    Returns:
        The solution, or the reason why there is not exactly one.
    """
    size = len(jacobians.now)
    chex.assert_shape(jacobians.lead, (size, len(led)))
    chex.assert_shape(jacobians.now, (size, size))
    chex.assert_shape(jacobians.lag, (size, len(lagged)))
    chex.assert_shape(jacobians.shock, (size, None))
    if not uses_kernel(jacobians.now.dtype):
        return solve_by_doubling(jacobians, led, lagged)

    lead, now, lag, shock = jacobians
    matrix = jnp.concatenate([now, lead, lag, shock], axis=1)
    nonzero = nonzero or Entries(tuple(range(matrix.size)))
    policy, status = _SOLVE(
        matrix[np.divmod(np.array(nonzero.places, int), matrix.shape[1])],
        shapes=[(size, len(lagged) + shock.shape[1]), ()],
        settings=(matrix.shape, nonzero, led, lagged),
    )
    transition, impact = jnp.split(policy, [len(lagged)], axis=1)
    return Solution(transition, impact, status.astype(jnp.int32))


def _from_entries(
    entries: Array,
    shape: tuple[int, int],
    nonzero: Entries,
    led: tuple[int, ...],
    lagged: tuple[int, ...],
) -> tuple[Array, Array]:
    """`solve_by_doubling` on the kernel's operand."""
    matrix = (
        jnp.zeros(shape)
        .at[np.divmod(np.array(nonzero.places, int), shape[1])]
        .set(entries)
    )
    ends = np.cumsum([shape[0], len(led), len(lagged)])
    now, lead, lag, shock = jnp.split(matrix, ends, axis=1)
    transition, impact, status = solve_by_doubling(
        Jacobians(lead, now, lag, shock), led, lagged
    )
    return jnp.hstack([transition, impact]), status.astype(entries.dtype)


def _attributes(
    shape: tuple[int, int],
    nonzero: Entries,
    led: tuple[int, ...],
    lagged: tuple[int, ...],
) -> dict[str, np.ndarray | np.generic]:
    """The kernel's `Pattern`."""
    rows, columns = np.divmod(np.array(nonzero.places, int), shape[1])
    integers = {"rows": rows, "columns": columns, "led": led, "lagged": lagged}
    return {
        **{name: np.array(value, np.int32) for name, value in integers.items()},
        "attempts": np.int32(MAX_ATTEMPTS),
        "guesses": starting_guesses(len(led), len(lagged)).ravel(),
    }


_SOLVE = Routine("solve", _from_entries, attributes=_attributes)


def drift(
    jacobians: Jacobians,
    solution: Solution,
    residuals: Array,
    led: tuple[int, ...],
    lagged: tuple[int, ...],
) -> Array:
    """The constant in the law of motion, if the equations have constants. Traceable.

    Args:
        jacobians, led, lagged: as for `solve`.
        solution: its result.
        residuals: (equations,) their values where all deviations are zero.

    Returns:
        (variables,) the c of x_t = c + P x_{t-1}[lagged] + Q e_t.
    """
    f = np.asarray(led, int)
    b = np.asarray(lagged, int)
    identity = jnp.eye(len(residuals))
    expected = solution.transition[f] @ identity[b] + identity[f]
    on_constant = jacobians.now + jacobians.lead @ expected
    solved = solution.status == Status.OK.value
    on_constant = jnp.where(solved, on_constant, identity)
    rows, columns = units_of(jacobians, f, b)
    multiplier, _ = inverse(rows[:, None] * on_constant * columns[None])
    return -columns * (multiplier @ (rows * residuals))


@solve.defjvp
def _solve_jvp(
    led: tuple[int, ...],
    lagged: tuple[int, ...],
    nonzero: Entries | None,
    primals: tuple[Jacobians],
    tangents: tuple[Jacobians],
) -> tuple[Solution, Solution]:
    """Differentiate the equations at the solution instead of the iterations.

    The change of the policy [P Q] solves d = direct + feedback dP[f] [P Q][b], which
    for dP[f] itself is a Stein equation.
    """
    (jacobians,) = primals
    (change,) = tangents
    f = np.asarray(led, int)
    b = np.asarray(lagged, int)
    solution = solve(jacobians, led, lagged, nonzero)
    status = solution.status

    # Work in the balanced units.
    solved = status == Status.OK.value
    units = units_of(jacobians, f, b)
    units = Units(*(jnp.where(solved, factors, 1.0) for factors in units))
    jacobians = in_units(jacobians, units, f, b)
    change = in_units(change, units, f, b)
    policy = jnp.concatenate([solution.transition, solution.impact], axis=1)
    policy_units = units_of_policy(units, b, policy.shape[1])
    policy = policy / policy_units
    P = policy[:, : len(b)]

    # After a failure, harmless matrices keep NaN out of the derivatives.
    identity = jnp.eye(len(P))
    lead = jnp.where(status == Status.OK.value, jacobians.lead, 0.0)
    on_present = jnp.where(
        status == Status.OK.value, jacobians.now + lead @ P[f] @ identity[b], identity
    )
    present_inverse, _ = inverse(on_present)
    multiplier = -present_inverse

    residual = change.lead @ (P[f] @ policy[b]) + change.now @ policy
    residual += jnp.concatenate([change.lag, change.shock], axis=1)
    direct = multiplier @ residual
    feedback = multiplier @ lead
    led_change = solve_for_change(feedback[f], direct[f, : len(b)], P[b])
    total = policy_units * (direct + feedback @ (led_change @ policy[b]))

    no_change = cast(Array, np.zeros((), jax.dtypes.float0))  # the status is an integer
    return solution, Solution(total[:, : len(b)], total[:, len(b) :], no_change)
