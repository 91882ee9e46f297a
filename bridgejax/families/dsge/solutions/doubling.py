"""Solve lead E_t x_{t+1} + now x_t + lag x_{t-1} + shock e_t = 0 without eigenvalues.

The method is structure-preserving doubling on the variables that appear lagged (b, for
backward) and led (f, for forward). Over a span of 2^k periods,

    b_end   = E b_before + Y f_after
    f_start = X b_before + F f_after

and each step joins two such spans. The solution is unique and stable exactly when E and
F both die out. If E does not, the model is explosive; if only F does not, expectations
of the far future matter today, and it is indeterminate.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bridgejax.backend.linalg import all_finite, epsilon, inverse, largest
from bridgejax.backend.status import Status
from bridgejax.families.dsge.equilibrium import ROOT_SPLIT
from bridgejax.families.dsge.timing import Jacobians

MAX_ATTEMPTS = 3
_SWEEPS = 12  # of the balancing
_MAX_DOUBLINGS = 36
# E or F has died out once its entries are below this.
_NEGLIGIBLE = 1e-3
# Squaring amplifies the rounding that splits a repeated unit root, until it passes for
# an explosive one. Such a root makes E grow in step with the span. If E does so at this
# doubling, the split between stable and unstable roots moves out by 1e-4.
_TEST_OF_GROWTH = 12
_LINEAR_GROWTH = 1.9
_DAMPING = math.exp(-1e-4 * 2**_TEST_OF_GROWTH)
# A solution's relative residual may be the machine epsilon to this power.
_ACCURACY_EXPONENT = 0.55
# Where the rank condition fails, rounding lets a led variable offset an unstable root,
# by a response of about one over the epsilon. True ones are below it to this power.
_RESPONSE_EXPONENT = 0.65


class DecisionRule(NamedTuple):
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
        next_guess: the guess to try next, or `MAX_ATTEMPTS` if the verdict is final.
    """

    policy: Array
    status: Array
    next_guess: Array


def solve_by_doubling(
    jacobians: Jacobians, led: tuple[int, ...], lagged: tuple[int, ...]
) -> DecisionRule:
    """The definition of `solver.solve`, in JAX."""
    f = np.asarray(led, int)
    b = np.asarray(lagged, int)
    units = units_of(jacobians, f, b)
    scaled = in_units(jacobians, units, f, b)
    given = jnp.concatenate([scaled.lag, scaled.shock], axis=1)
    guesses = starting_guesses(len(f), len(b))

    def undecided(last: _Attempt) -> Array:
        return last.next_guess < MAX_ATTEMPTS

    def attempt(last: _Attempt) -> _Attempt:
        guess = jnp.asarray(guesses)[last.next_guess]
        policy, span = _solve_from(guess, scaled, given, f, b)
        accurate = _is_accurate(policy, scaled, given, f, b)
        status = _verdict(span, accurate)
        final = _is_final(status, span)
        return _Attempt(
            policy=policy,
            status=status.astype(jnp.int32),
            next_guess=jnp.where(final, MAX_ATTEMPTS, last.next_guess + 1),
        )

    start = _Attempt(
        policy=jnp.zeros_like(given),
        status=jnp.int32(Status.NOT_CONVERGED),
        next_guess=jnp.int32(0),
    )
    last = lax.while_loop(undecided, attempt, start)
    status = jnp.where(all_finite(jacobians), last.status, jnp.int32(Status.INVALID))
    policy = last.policy * units_of_policy(units, b, given.shape[1])
    policy = jnp.where(status == Status.OK.value, policy, 0.0)
    return DecisionRule(policy[:, : len(b)], policy[:, len(b) :], status)


class Units(NamedTuple):
    """The factors on each equation, and on each variable's coefficients."""

    equations: Array
    variables: Array


def _exponent(values: Array) -> Array:
    """The whole part of the binary logarithm."""
    return (jnp.frexp(values)[1] - 1).astype(values.dtype)


def _power_of_two(exponents: Array) -> Array:
    limit = jnp.finfo(exponents.dtype).maxexp - 24
    whole = jnp.floor(jnp.clip(exponents, -limit, limit) + 0.5).astype(jnp.int32)
    return jnp.ldexp(jnp.ones_like(exponents), whole)


def units_of(jacobians: Jacobians, f: np.ndarray, b: np.ndarray) -> Units:
    """Units in which the coefficients are near one. They carry no derivative.

    Pivots and tolerances then do not depend on the user's units. As in Curtis and Reid
    (1972), rows and columns are scaled in turn, so that the logarithms of their nonzero
    entries average zero. Every factor is a power of two, and so adds no rounding error.
    """
    lead, now, lag, _ = jacobians
    coefficients = jnp.concatenate([lead, now, lag], axis=1)
    variables = np.concatenate([f, np.arange(len(now)), b])  # that of each column
    coefficients = lax.stop_gradient(coefficients)
    size = len(coefficients)

    def by_row_and_variable(values: Array) -> Array:
        of_lead, of_now, of_lag = jnp.split(values, [len(f), len(f) + size], axis=1)
        return of_now.at[:, f].add(of_lead).at[:, b].add(of_lag)

    nonzero = coefficients != 0
    counts = by_row_and_variable(nonzero.astype(coefficients.dtype))
    logs = by_row_and_variable(jnp.where(nonzero, _exponent(coefficients), 0.0))

    # One sweep is an affine map of the variables' exponents.
    by_row = jnp.maximum(counts.sum(axis=1), 1)
    by_variable = jnp.maximum(counts.sum(axis=0), 1)
    shares = counts / by_row[:, None]
    slope = shares.T @ counts / by_variable[:, None]
    offset = (logs.sum(axis=1) @ shares - logs.sum(axis=0)) / by_variable
    exponents = offset
    for _ in range(_SWEEPS - 1):
        exponents = offset + slope @ exponents

    units = _power_of_two(exponents)
    sizes = jnp.abs(coefficients * units[variables][None]).max(axis=1)
    return Units(_power_of_two(-_exponent(sizes)), units)


def in_units(
    jacobians: Jacobians, units: Units, f: np.ndarray, b: np.ndarray
) -> Jacobians:
    """The Jacobians of the balanced equations."""
    lead, now, lag, shock = (part * units.equations[:, None] for part in jacobians)
    sizes = units.variables[None]
    return Jacobians(lead * sizes[:, f], now * sizes, lag * sizes[:, b], shock)


def units_of_policy(units: Units, b: np.ndarray, columns: int) -> Array:
    """(variables, columns) the factors from a balanced policy to the user's."""
    given = jnp.ones(columns).at[: len(b)].set(units.variables[b])
    return units.variables[:, None] / given[None]


def starting_guesses(led: int, lagged: int) -> np.ndarray:
    """(attempts, led, lagged) guesses of P[f]: zero, and then fixed generic ones."""
    noise = np.random.default_rng(0).normal(size=(MAX_ATTEMPTS, led, lagged))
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
        is_tested = span.doublings + 1 == _TEST_OF_GROWTH
        growing = is_tested & (largest(E) > _LINEAR_GROWTH * span.backward)
        damping = jnp.where(growing, _DAMPING, 1.0)
        E = E * damping
        F = F / damping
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
    of_led = policy[f, : len(b)]
    is_moderate = largest(of_led) < epsilon(policy) ** -_RESPONSE_EXPONENT
    expected = of_led @ policy[b]
    residual = jacobians.lead @ expected + jacobians.now @ policy + given
    sizes = jnp.abs(policy).max(axis=0) + jnp.abs(given).max(axis=0)
    sizes += jnp.arange(given.shape[1]) < len(b)  # a shock's size is its own affair
    tolerance = epsilon(jacobians.now) ** _ACCURACY_EXPONENT
    holds = jnp.all(jnp.abs(residual).max(axis=0) <= tolerance * sizes)
    return is_moderate & holds & all_finite(sizes)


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
