"""The effective sample size of weights, and the choice of the next temperature."""

from collections.abc import Callable
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bridgejax.smc.particles import log_potential

_BISECTIONS = 24
#: The first rise in temperature to be tried is a few roundings, and at least this.
_SMALLEST_RISE = 1e-24


def power_schedule(stages: int, exponent: float) -> tuple[float, ...]:
    """The fixed schedule (n / stages)^exponent, equation (16) of Cai et al. (2020)."""
    return tuple((np.arange(1, stages + 1) / stages) ** exponent)


def effective_share(log_weights: Array, labels: Array | None = None) -> Array:
    """The effective sample size, equation (7) of Cai et al. (2020), as a share.

    Args:
        log_weights: (groups, particles in each).
        labels: (particles,). Particles with the same label count as one, as in
            equation (24) of Duan and Zhu (2020).

    Returns:
        The groups' average share; zero if a group has no weight left.
    """
    chex.assert_rank(log_weights, 2)
    weights = jax.nn.softmax(log_weights, axis=1)
    if labels is not None:
        by_label = jax.ops.segment_sum(weights.ravel(), labels, weights.size)
        weights = by_label.reshape(weights.shape)
    sizes = 1 / jnp.sum(weights**2, axis=1)
    share = jnp.mean(sizes) / weights.shape[1]
    return jnp.where(jnp.isnan(share), 0.0, share)


class _Bracket(NamedTuple):
    """Two temperatures, at the lower of which the surplus is not negative."""

    low: Array
    high: Array


def first_crossing(surplus: Callable[[Array], Array], start: Array) -> Array:
    """The smallest temperature above `start` at which `surplus` turns negative.

    This is Algorithm 2 of Cai et al. (2020) with the incremental upper bounds of their
    appendix A.2, which here double in distance from `start`.

    Returns:
        That temperature, or one if `surplus(1) >= 0`.
    """

    def too_low(bracket: _Bracket) -> Array:
        return (bracket.high < 1) & (surplus(bracket.high) >= 0)

    def raise_bracket(bracket: _Bracket) -> _Bracket:
        doubled = start + 2 * (bracket.high - start)
        return _Bracket(bracket.high, jnp.minimum(doubled, 1.0))

    def bisect(_: int, bracket: _Bracket) -> _Bracket:
        middle = (bracket.low + bracket.high) / 2
        enough = surplus(middle) >= 0
        return _Bracket(
            low=jnp.where(enough, middle, bracket.low),
            high=jnp.where(enough, bracket.high, middle),
        )

    def search() -> Array:
        rise = jnp.maximum(4 * jnp.finfo(start.dtype).eps * start, _SMALLEST_RISE)
        nearest = _Bracket(start, jnp.minimum(start + rise, 1.0))
        bracket = lax.while_loop(too_low, raise_bracket, nearest)
        return lax.fori_loop(0, _BISECTIONS, bisect, bracket).low

    reaches_one = surplus(jnp.ones_like(start)) >= 0
    return lax.cond(reaches_one, lambda: jnp.ones_like(start), search)


def next_temperature(
    log_weights: Array,
    tilt: Array,
    violation: Array,
    phi: Array,
    ess_ratio: float,
    labels: Array | None = None,
) -> Array:
    """The temperature at which the effective sample size falls by a given ratio.

    This is equation (15) of Cai et al. (2020).

    Args:
        log_weights: (groups, particles in each).
        tilt, violation: (particles,).
        phi: the present temperature.
        ess_ratio: the share of the present effective sample size to keep. Impossible
            particles die at any step however small, so they are left out of that.
        labels: (particles,), equal for duplicates. These then count once at the new
            temperature but not at the present one, as in Duan and Zhu (2020).
    """
    chex.assert_shape([tilt, violation], (log_weights.size,))
    possible = jnp.isfinite(tilt).reshape(log_weights.shape)
    living = jnp.where(possible, log_weights, -jnp.inf)
    target = ess_ratio * effective_share(living)

    def surplus(new_phi: Array) -> Array:
        increment = log_potential(tilt, violation, phi, new_phi)
        reweighted = living + increment.reshape(living.shape)
        return effective_share(reweighted, labels) - target

    return first_crossing(surplus, phi)
