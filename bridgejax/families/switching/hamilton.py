"""The Hamilton filter and the Kim smoother: arrays in, arrays out."""

import jax.numpy as jnp
from jax import Array, lax

from bridgejax.backend.linalg import inverse


def ergodic(transition: Array) -> Array:
    """The stationary distribution of a chain whose rows sum to one."""
    count = len(transition)
    return jnp.maximum(inverse(jnp.eye(count) - transition + 1.0)[0].sum(axis=0), 0.0)


def filter_regimes(
    log_densities: Array, transition: Array, present: Array
) -> tuple[Array, Array, Array]:
    """The next regime's probabilities, the filtered ones, and each date's log density.

    `log_densities` is (dates, regimes). Dates that are not `present` are padding.
    """
    top = lax.stop_gradient(log_densities.max(axis=1))

    def step(
        predicted: Array, item: tuple[Array, Array]
    ) -> tuple[Array, tuple[Array, Array]]:
        joint = predicted * item[0]
        total = sum(joint)
        # Written out, so that XLA fuses a whole date into one small loop.
        following = (
            sum(share * row for share, row in zip(joint, transition, strict=True))
            / total
        )
        return jnp.where(item[1], following, predicted), (joint / total, total)

    last, (filtered, totals) = lax.scan(
        step, ergodic(transition), (jnp.exp(log_densities - top[:, None]), present)
    )
    return last, filtered, jnp.log(totals) + top


def smooth_regimes(filtered: Array, transition: Array) -> Array:
    """The probabilities given all the data."""

    def back(later: Array, now: Array) -> tuple[Array, Array]:
        predicted = now @ transition
        smoothed = now * (
            transition @ (later / jnp.where(predicted > 0, predicted, 1.0))
        )
        return smoothed, smoothed

    return lax.scan(back, filtered[-1] @ transition, filtered, reverse=True)[1]


def pick(probabilities: Array, uniform: Array) -> Array:
    """The regime at which the cumulative share passes `uniform`; never one of probability zero."""
    cumulative = jnp.cumsum(probabilities)
    return jnp.argmax((cumulative >= uniform * cumulative[-1]) & (probabilities > 0))
