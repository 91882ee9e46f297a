"""Solve lead E_t x_{t+1} + now x_t + lag x_{t-1} + shock e_t = 0 without eigenvalues.

The method is structure-preserving doubling on the variables
that appear lagged (b) and led (f). Over 2^k periods, b_end = E b_start + Y f_after and
f_start = X b_start + F f_after. The solution is unique and stable exactly when E and F both die out.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bridgejax.backend.linalg import all_finite, epsilon, inverse, largest, solve_stein
from bridgejax.backend.status import Status

ROOT_SPLIT = (
    1 + 1e-6
)  # roots up to this modulus count as stable, as in Cai et al. (2020)
_ATTEMPTS = 3
_DOUBLINGS = 36


class Linearised(NamedTuple):
    """The Jacobians of the equations. `lead` and `lag` have columns only for the variables so used."""

    lead: Array
    now: Array
    lag: Array
    shock: Array


def _double(E: Array, Y: Array, X: Array, F: Array) -> tuple[Array, Array, Array]:
    """Double until the answer is clear: X, and the sizes of E and F."""
    eps, split = epsilon(E), E.shape[1]
    eye = jnp.eye(len(F))

    def unclear(state: tuple[Any, ...]) -> Array:
        backward, forward, count = state[4:]
        small, big = jnp.minimum(backward, forward), jnp.maximum(backward, forward)
        settled = (big < 1e-3) & (small * big < eps)
        return ~settled & (big < 1 / eps**2) & (count < _DOUBLINGS)

    def double(state: tuple[Any, ...]) -> tuple[Any, ...]:
        E, Y, X, F, _, _, count = state
        W = inverse(eye - X @ Y)[0] @ jnp.concatenate([X @ E, F], axis=1)
        upper, lower = E @ (Y @ W + jnp.pad(E, ((0, 0), (0, len(F))))), F @ W
        E, Y, X, F = (
            upper[:, :split],
            Y + upper[:, split:],
            X + lower[:, :split],
            lower[:, split:],
        )
        return E, Y, X, F, largest(E), largest(F), count + 1

    one = jnp.ones((), E.dtype)
    _, _, X, _, backward, forward, _ = lax.while_loop(
        unclear, double, (E, Y, X, F, one, one, 0)
    )
    return X, backward, forward


@partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def solve(
    equations: Linearised, led: tuple[int, ...], lagged: tuple[int, ...]
) -> tuple[Array, Array, Array]:
    """The P and Q of x_t = P x_{t-1}[lagged] + Q e_t, and a status. They are zero after a failure.

    The first attempt starts from a zero guess. It fails for a valid model if `now` is singular or
    if a jump variable has to stabilise a state that does not enter its equation; a generic guess
    cures both.
    """
    f, b = np.asarray(led, int), np.asarray(lagged, int)
    scale = jnp.max(
        jnp.abs(jnp.concatenate(equations[:3], axis=1)), axis=1, keepdims=True
    )
    lead, now, lag, shock = (part / scale for part in equations)
    given = jnp.concatenate([lag, shock], axis=1)
    guesses = np.random.default_rng(0).normal(size=(_ATTEMPTS, len(f), len(b))) / max(
        len(b), 1
    )
    guesses[0] = 0.0
    eps = epsilon(now)

    def attempt(state: tuple[Array, ...]) -> tuple[Array, ...]:
        guess = jnp.asarray(guesses)[state[2]]
        shifted = now + lead @ guess @ jnp.eye(len(now))[b]
        reduced = -inverse(shifted)[0] @ jnp.concatenate([lead, given], axis=1)
        forward, rest = reduced[:, : len(f)], reduced[:, len(f) :]
        E, Y, X, F = (
            rest[b, : len(b)],
            forward[b],
            rest[f, : len(b)] - guess,
            forward[f],
        )
        X, grows, echoes = _double(E / ROOT_SPLIT, Y, X, F * ROOT_SPLIT)
        policy = rest + forward @ (inverse(jnp.eye(len(f)) - X @ Y)[0] @ (X @ rest[b]))
        residual = lead @ (policy[f, : len(b)] @ policy[b]) + now @ policy + given
        accurate = largest(residual) <= eps**0.65 * (1 + largest(policy)) ** 2
        status = jnp.select(
            [(grows < 1e-3) & (echoes < 1e-3), grows < 1e-3, grows >= 1e-3],
            [
                jnp.where(accurate, 0, Status.NOT_CONVERGED),
                Status.INDETERMINATE,
                Status.EXPLOSIVE,
            ],
            Status.NOT_CONVERGED,
        )
        final = (status == 0) | (
            (status == Status.INDETERMINATE) & (grows * echoes < 1e-3)
        )
        return (
            policy,
            status.astype(jnp.int32),
            jnp.where(final, _ATTEMPTS, state[2] + 1),
        )

    start = (jnp.zeros_like(given), jnp.int32(Status.NOT_CONVERGED), jnp.int32(0))
    policy, status, _ = lax.while_loop(
        lambda state: state[2] < _ATTEMPTS, attempt, start
    )
    status = jnp.where(all_finite(equations), status, jnp.int32(Status.INVALID))
    policy = jnp.where(status == 0, policy, 0.0)
    return policy[:, : len(b)], policy[:, len(b) :], status


@solve.defjvp
def _solve_jvp(
    led: tuple[int, ...],
    lagged: tuple[int, ...],
    primals: tuple[Linearised],
    tangents: tuple[Linearised],
) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
    """Differentiate the equations at the solution instead of the iterations."""
    (equations,), (change,) = primals, tangents
    f, b = np.asarray(led, int), np.asarray(lagged, int)
    P, Q, status = solve(equations, led, lagged)
    eye = jnp.eye(len(P))
    lead = jnp.where(status == 0, equations.lead, 0.0)
    undo = -inverse(jnp.where(status == 0, equations.now + lead @ P[f] @ eye[b], eye))[
        0
    ]
    policy = jnp.concatenate([P, Q], axis=1)
    direct = (
        change.lead @ (P[f] @ policy[b])
        + change.now @ policy
        + jnp.concatenate(change[2:], axis=1)
    )
    direct, feedback = undo @ direct, undo @ lead
    total = direct + feedback @ (
        solve_stein(feedback[f], direct[f, : len(b)], P[b])[0] @ policy[b]
    )
    return (P, Q, status), (
        total[:, : len(b)],
        total[:, len(b) :],
        np.zeros((), jax.dtypes.float0),
    )
