"""Weights, their effective sample size, and the choice of the next temperature (Cai et al. 2020)."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bridgejax.smc.particles import log_potential


def power_schedule(stages: int, exponent: float) -> tuple[float, ...]:
    """The fixed schedule (16): (n / stages)^exponent."""
    return tuple((np.arange(1, stages + 1) / stages) ** exponent)


def effective_share(log_weights: Array, labels: Array | None = None) -> Array:
    """The effective sample size (7) as a share of the particles, averaged over groups (rows).

    Particles with the same label count as one, as in (24) of Duan and Zhu (2020). The share is zero
    if a group has no weight left.
    """
    weights = jax.nn.softmax(log_weights, axis=1)
    if labels is not None:
        weights = jax.ops.segment_sum(weights.ravel(), labels, weights.size).reshape(
            weights.shape
        )
    share = jnp.mean(1 / jnp.sum(weights**2, axis=1)) / weights.shape[1]
    return jnp.where(jnp.isnan(share), 0.0, share)


def first_crossing(surplus: Callable[[Array], Array], start: Array) -> Array:
    """The smallest phi above `start` at which `surplus` turns negative, or one if `surplus(1) >= 0`.

    This is Algorithm 2 with the incremental upper bounds of A.2, which here double in distance from `start`.
    """

    def valid(bounds: tuple[Array, Array]) -> Array:
        return (bounds[1] < 1) & (surplus(bounds[1]) >= 0)

    def raise_bound(bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        return bounds[1], jnp.minimum(start + 2 * (bounds[1] - start), 1.0)

    def bisect(_: int, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bounds[0] + bounds[1]) / 2
        enough = surplus(middle) >= 0
        return jnp.where(enough, middle, bounds[0]), jnp.where(
            enough, bounds[1], middle
        )

    def search() -> Array:
        nearest = jnp.minimum(
            start + jnp.maximum(4 * jnp.finfo(start.dtype).eps * start, 1e-24), 1.0
        )
        return lax.fori_loop(
            0, 24, bisect, lax.while_loop(valid, raise_bound, (start, nearest))
        )[0]

    return lax.cond(
        surplus(jnp.ones_like(start)) >= 0, lambda: jnp.ones_like(start), search
    )


def next_temperature(
    log_weights: Array,
    tilt: Array,
    violation: Array,
    phi: Array,
    ess_ratio: float,
    labels: Array | None = None,
) -> Array:
    """The temperature at which the effective sample size falls to `ess_ratio` of its present value (15).

    Impossible particles die at any step however small, so they are left out of the present value.
    With `labels`, `ess_ratio` is a share of all living particles instead, as in Duan and Zhu.
    """
    living = jnp.where(
        jnp.isfinite(tilt).reshape(log_weights.shape), log_weights, -jnp.inf
    )
    target = ess_ratio * effective_share(living)

    def surplus(new: Array) -> Array:
        return (
            effective_share(
                living + log_potential(tilt, violation, phi, new).reshape(living.shape),
                labels,
            )
            - target
        )

    return first_crossing(surplus, phi)
