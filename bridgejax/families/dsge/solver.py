"""Solve lead E_t x_{t+1} + now x_t + lag x_{t-1} + shock e_t = 0 without eigenvalues.

The method is structure-preserving doubling on the variables that appear lagged (b, for
backward) and led (f, for forward). Over a span of 2^k periods,

    b_end   = E b_before + Y f_after
    f_start = X b_before + F f_after

and each step joins two such spans. The solution is unique and stable exactly when E and
F both die out. If E does not, the model is explosive; if only F does not, expectations
of the far future matter today, and it is indeterminate.
"""

import dataclasses
from functools import partial
from typing import NamedTuple, cast

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bridgejax.backend.linalg import all_finite, epsilon, inverse, largest
from bridgejax.backend.native.primitive import Routine, uses_kernel
from bridgejax.backend.status import Status
from bridgejax.backend.stein import solve_stein
from bridgejax.families.dsge.balancing import Units, balance

#: Roots up to this modulus count as stable, as in Cai et al. (2020).
ROOT_SPLIT = 1 + 1e-6

_MAX_ATTEMPTS = 3
_MAX_DOUBLINGS = 36
# E or F has died out once its entries are below this.
_NEGLIGIBLE = 1e-3
# A solution's relative residual may be the machine epsilon to this power.
_ACCURACY_EXPONENT = 0.55


class Jacobians(NamedTuple):
    """The derivatives of some equations at the steady state.

    Attributes:
        lead: (equations, led) for the variables that appear with a lead.
        now: (equations, variables).
        lag: (equations, lagged) for the variables that appear with a lag.
        shock: (equations, shocks).
    """

    lead: Array
    now: Array
    lag: Array
    shock: Array


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Entries:
    """Places in the matrix [now | lead | lag | shock], counted row by row."""

    places: tuple[int, ...] = dataclasses.field(repr=False)


class Solution(NamedTuple):
    """The law of motion x_t = P x_{t-1}[lagged] + Q e_t.

    Attributes:
        transition: (variables, lagged) P; zero after a failure.
        impact: (variables, shocks) Q; zero after a failure.
        status: a code of `Status`.
    """

    transition: Array
    impact: Array
    status: Array


class _Span(NamedTuple):
    """The state of the doubling.

    Attributes:
        E, Y, X, F: as in the module's docstring.
        backward, forward: the largest absolute entries of E and of F.
        doublings: the span has 2^doublings periods.
    """

    E: Array
    Y: Array
    X: Array
    F: Array
    backward: Array
    forward: Array
    doublings: Array | int


class _Attempt(NamedTuple):
    """The result from one starting guess.

    Attributes:
        policy: (variables, lagged + shocks) P and Q side by side.
        status: a code of `Status`.
        next_guess: the guess to try next, or `_MAX_ATTEMPTS` if the verdict is final.
    """

    policy: Array
    status: Array
    next_guess: Array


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
        return _definition(jacobians, led, lagged)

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
    """`_definition` on the kernel's operand."""
    matrix = (
        jnp.zeros(shape)
        .at[np.divmod(np.array(nonzero.places, int), shape[1])]
        .set(entries)
    )
    ends = np.cumsum([shape[0], len(led), len(lagged)])
    now, lead, lag, shock = jnp.split(matrix, ends, axis=1)
    transition, impact, status = _definition(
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
        "attempts": np.int32(_MAX_ATTEMPTS),
        "guesses": _starting_guesses(len(led), len(lagged)).ravel(),
    }


_SOLVE = Routine("solve", _from_entries, attributes=_attributes)


def _definition(
    jacobians: Jacobians, led: tuple[int, ...], lagged: tuple[int, ...]
) -> Solution:
    """`solve` in JAX."""
    f = np.asarray(led, int)
    b = np.asarray(lagged, int)
    units = _units_of(jacobians, f, b)
    scaled = _in_units(jacobians, units, f, b)
    given = jnp.concatenate([scaled.lag, scaled.shock], axis=1)
    guesses = _starting_guesses(len(f), len(b))

    def undecided(last: _Attempt) -> Array:
        return last.next_guess < _MAX_ATTEMPTS

    def attempt(last: _Attempt) -> _Attempt:
        guess = jnp.asarray(guesses)[last.next_guess]
        policy, span = _solve_from(guess, scaled, given, f, b)
        accurate = _is_accurate(policy, scaled, given, f, b)
        status = _verdict(span, accurate)
        final = _is_final(status, span)
        return _Attempt(
            policy=policy,
            status=status.astype(jnp.int32),
            next_guess=jnp.where(final, _MAX_ATTEMPTS, last.next_guess + 1),
        )

    start = _Attempt(
        policy=jnp.zeros_like(given),
        status=jnp.int32(Status.NOT_CONVERGED),
        next_guess=jnp.int32(0),
    )
    last = lax.while_loop(undecided, attempt, start)
    status = jnp.where(all_finite(jacobians), last.status, jnp.int32(Status.INVALID))
    policy = last.policy * _policy_units(units, b, given.shape[1])
    policy = jnp.where(status == Status.OK.value, policy, 0.0)
    return Solution(policy[:, : len(b)], policy[:, len(b) :], status)


def _units_of(jacobians: Jacobians, f: np.ndarray, b: np.ndarray) -> Units:
    lead, now, lag, _ = jacobians
    coefficients = jnp.concatenate([lead, now, lag], axis=1)
    return balance(coefficients, np.concatenate([f, np.arange(len(now)), b]))


def _in_units(
    jacobians: Jacobians, units: Units, f: np.ndarray, b: np.ndarray
) -> Jacobians:
    """The Jacobians of the balanced equations."""
    lead, now, lag, shock = (part * units.equations[:, None] for part in jacobians)
    sizes = units.variables[None]
    return Jacobians(lead * sizes[:, f], now * sizes, lag * sizes[:, b], shock)


def _policy_units(units: Units, b: np.ndarray, columns: int) -> Array:
    """(variables, columns) the factors from a balanced policy to the user's."""
    given = jnp.ones(columns).at[: len(b)].set(units.variables[b])
    return units.variables[:, None] / given[None]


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
    rows, columns = _units_of(jacobians, f, b)
    multiplier, _ = inverse(rows[:, None] * on_constant * columns[None])
    return -columns * (multiplier @ (rows * residuals))


def _starting_guesses(led: int, lagged: int) -> np.ndarray:
    """(attempts, led, lagged) guesses of P[f]: zero, and then fixed generic ones."""
    noise = np.random.default_rng(0).normal(size=(_MAX_ATTEMPTS, led, lagged))
    guesses = noise / max(lagged, 1)
    guesses[0] = 0.0
    return guesses


def _solve_from(
    guess: Array, jacobians: Jacobians, given: Array, f: np.ndarray, b: np.ndarray
) -> tuple[Array, _Span]:
    """The policy that doubling finds from one guess, and the doubling's last state.

    The led variables are measured as f_t - guess b_{t-1}. `given` holds the Jacobians
    for b_{t-1} and e_t side by side.
    """
    lead, now, _, _ = jacobians
    shifted = now + lead @ guess @ jnp.eye(len(now))[b]
    shifted_inverse, _ = inverse(shifted)
    reduced = -shifted_inverse @ jnp.concatenate([lead, given], axis=1)

    # x_t = on_future f_{t+1} + on_given (b_{t-1}, e_t): a span of one period.
    on_future = reduced[:, : len(f)]
    on_given = reduced[:, len(f) :]
    E = on_given[b, : len(b)]
    Y = on_future[b]
    X = on_given[f, : len(b)] - guess
    F = on_future[f]
    span = _double_until_clear(E / ROOT_SPLIT, Y, X, F * ROOT_SPLIT)

    # Close the one-period model with the long span's f_{t+1} = X b_t.
    multiplier, _ = inverse(jnp.eye(len(f)) - span.X @ Y)
    future = multiplier @ (span.X @ on_given[b])
    return on_given + on_future @ future, span


def _double_until_clear(E: Array, Y: Array, X: Array, F: Array) -> _Span:
    """Double a span until E and F have both died out, or one has blown up."""
    eps = epsilon(E)
    lagged, led = Y.shape
    identity = jnp.eye(led)

    def unclear(span: _Span) -> Array:
        smaller = jnp.minimum(span.backward, span.forward)
        larger = jnp.maximum(span.backward, span.forward)
        settled = (larger < _NEGLIGIBLE) & (smaller * larger < eps)
        return ~settled & (larger < 1 / eps**2) & (span.doublings < _MAX_DOUBLINGS)

    def double(span: _Span) -> _Span:
        E, Y, X, F, *_ = span
        # f where the two halves meet, and then b at the end and f at the start, each
        # as a function of (b_before, f_after).
        multiplier, _ = inverse(identity - X @ Y)
        middle = multiplier @ jnp.concatenate([X @ E, F], axis=1)
        end = E @ (Y @ middle + jnp.pad(E, ((0, 0), (0, led))))
        start = F @ middle
        E = end[:, :lagged]
        Y = Y + end[:, lagged:]
        X = X + start[:, :lagged]
        F = start[:, lagged:]
        return _Span(E, Y, X, F, largest(E), largest(F), span.doublings + 1)

    one = jnp.ones((), E.dtype)
    first = _Span(E, Y, X, F, backward=one, forward=one, doublings=0)
    return lax.while_loop(unclear, double, first)


def _is_accurate(
    policy: Array, jacobians: Jacobians, given: Array, f: np.ndarray, b: np.ndarray
) -> Array:
    """Whether each column of the policy solves the equations, relative to its size.

    Terms of the residual are as large as the policy's square. Allowing for that would
    accept the huge and meaningless answer to a singular system.
    """
    expected = policy[f, : len(b)] @ policy[b]
    residual = jacobians.lead @ expected + jacobians.now @ policy + given
    sizes = jnp.abs(policy).max(axis=0) + jnp.abs(given).max(axis=0)
    sizes += jnp.arange(given.shape[1]) < len(b)  # a shock's size is its own affair
    tolerance = epsilon(jacobians.now) ** _ACCURACY_EXPONENT
    return jnp.all(jnp.abs(residual).max(axis=0) <= tolerance * sizes) & all_finite(
        sizes
    )


def _verdict(span: _Span, accurate: Array) -> Array:
    """The status. The first case that holds decides, and none does after a NaN."""
    unique = (span.backward < _NEGLIGIBLE) & (span.forward < _NEGLIGIBLE)
    stable = span.backward < _NEGLIGIBLE
    explosive = span.backward >= _NEGLIGIBLE
    if_unique = jnp.where(accurate, Status.OK.value, Status.NOT_CONVERGED)
    return jnp.select(
        [unique, stable, explosive],
        [if_unique, Status.INDETERMINATE, Status.EXPLOSIVE],
        default=Status.NOT_CONVERGED,
    )


def _is_final(status: Array, span: _Span) -> Array:
    """Whether to stop: the model is solved, or E dies out faster than F grows."""
    solved = status == Status.OK.value
    indeterminate = status == Status.INDETERMINATE
    clear = span.backward * span.forward < _NEGLIGIBLE
    return solved | (indeterminate & clear)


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
    units = _units_of(jacobians, f, b)
    units = Units(*(jnp.where(solved, factors, 1.0) for factors in units))
    jacobians = _in_units(jacobians, units, f, b)
    change = _in_units(change, units, f, b)
    policy = jnp.concatenate([solution.transition, solution.impact], axis=1)
    policy_units = _policy_units(units, b, policy.shape[1])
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
    led_change, _ = solve_stein(feedback[f], direct[f, : len(b)], P[b])
    total = policy_units * (direct + feedback @ (led_change @ policy[b]))

    no_change = cast(Array, np.zeros((), jax.dtypes.float0))  # the status is an integer
    return solution, Solution(total[:, : len(b)], total[:, len(b) :], no_change)
