"""The limit of an iteration, with implicit derivatives."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from bridgejax.backend.linalg import epsilon, largest

_Value = TypeVar("_Value")
_Given = TypeVar("_Given")

_MOST_STEPS = 3000
#: A change of the machine epsilon to the first power ends an iteration. One to the
#: second is accepted as rounding error, once the changes have stopped shrinking.
_EXACT = 0.8
_ROUNDING = 0.6
#: So many steps without a new smallest change show that they have.
_PATIENCE = 20


def _iterate(
    step: Callable[[Array], Array], start: Array, least_size: Array | float
) -> tuple[Array, Array]:
    """The last iterate, and whether it is the limit.

    A change is relative to the largest entry, or to `least_size` if that is more.
    """
    eps = epsilon(start)

    def unfinished(state: tuple[Array, ...]) -> Array:
        _, change, _, idle, steps = state
        stalled = (change < eps**_ROUNDING) & (idle >= _PATIENCE)
        return (change > eps**_EXACT) & ~stalled & (steps < _MOST_STEPS)

    def advance(state: tuple[Array, ...]) -> tuple[Array, ...]:
        old, _, smallest, idle, steps = state
        new = step(old)
        size = jnp.maximum(largest(new), least_size)
        change = largest(new - old) / jnp.where(size > 0, size, 1.0)
        idle = jnp.where(change < smallest, 0, idle + 1)
        return new, change, jnp.minimum(change, smallest), idle, steps + 1

    far = jnp.full((), jnp.inf, start.dtype)
    first: tuple[Array, ...] = (start, far, far, jnp.int32(0), jnp.int32(0))
    last, change, *_ = lax.while_loop(unfinished, advance, first)
    return last, (change < eps**_ROUNDING) & jnp.isfinite(last).all()


def _sum_series(apply: Callable[[Array], Array], target: Array) -> Array:
    """The x with apply(x) = target, for a linear map near the identity."""
    return _iterate(lambda x: x + target - apply(x), target, 0.0)[0]


def fixed_point(
    step: Callable[[_Value, _Given], _Value], start: _Value, given: _Given
) -> tuple[_Value, Array]:
    """The limit of x = step(x, given) from a start, and whether there is one.

    Without one the result is the start. Its entries should be of the order of one.
    """
    first, unravel = ravel_pytree(lax.stop_gradient(start))

    def flat_step(x: Array, given: _Given) -> Array:
        return ravel_pytree(step(unravel(x), given))[0]

    frozen = lax.stop_gradient(given)
    limit, settled = _iterate(lambda x: flat_step(x, frozen), first, 1.0)

    # After a failure no derivative passes, because it may be NaN.
    given = jax.tree.map(lambda x, y: jnp.where(settled, x, y), given, frozen)
    limit = lax.custom_root(
        lambda x: x - flat_step(x, given),
        limit,
        solve=lambda _, known: known,
        tangent_solve=lambda apply, target: lax.custom_linear_solve(
            apply, target, _sum_series, _sum_series
        ),
    )
    return unravel(jnp.where(settled, limit, first)), settled


def is_stable(transition: Array) -> Array:
    """Whether the powers of a matrix grow no faster than a few unit roots make them."""
    eps = epsilon(transition)
    # 2^20 periods in float64, over which a root of 1 + 4e-5 shows.
    doublings = round(-0.38 * jnp.finfo(transition.dtype).machep)
    start = lax.stop_gradient(transition)
    power = lax.fori_loop(0, doublings, lambda _, matrix: matrix @ matrix, start)
    return largest(power) <= jnp.maximum(largest(start), 1.0) / eps
