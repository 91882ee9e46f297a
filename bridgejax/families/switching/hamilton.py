"""The Hamilton filter and the Kim smoother: arrays in, arrays out.

`transition[i, j]` is the probability of moving from regime i to regime j.
"""

from typing import NamedTuple

import chex
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bridgejax.backend.linalg import inverse


class FilteredRegimes(NamedTuple):
    """The result of the Hamilton filter.

    Attributes:
        following: (regimes,) the probabilities for the date after the last.
        filtered: (dates, regimes) those of each date, given the data up to it.
        log_densities: (dates,) of each date's value, given the earlier ones.
    """

    following: Array
    filtered: Array
    log_densities: Array


def ergodic(transition: Array) -> Array:
    """The stationary distribution: the p with p (I - transition + ones) = ones."""
    count = len(transition)
    chex.assert_shape(transition, (count, count))
    inverted, _ = inverse(jnp.eye(count) - transition + 1.0)
    return jnp.maximum(inverted.sum(axis=0), 0.0)


def filter_regimes(
    log_densities: Array, transition: Array, present: Array | np.ndarray
) -> FilteredRegimes:
    """The Hamilton filter, started at the stationary distribution.

    The log densities are (dates, regimes), and `present` is false for padding.
    """
    dates, count = log_densities.shape
    chex.assert_shape([transition, present], [(count, count), (dates,)])

    def step(
        predicted: Array, date: tuple[Array, Array | np.ndarray]
    ) -> tuple[Array, tuple[Array, Array]]:
        densities, is_present = date
        joint = predicted * densities
        # The sums are written out, so that XLA fuses a whole date into one small loop.
        total = jnp.asarray(sum(joint))
        moved = sum(share * row for share, row in zip(joint, transition, strict=True))
        following = jnp.where(is_present, moved / total, predicted)
        return following, (joint / total, total)

    # Each date's densities are relative to its largest, so that they do not underflow.
    log_scales = lax.stop_gradient(log_densities.max(axis=1))
    start = ergodic(transition)
    densities = jnp.exp(log_densities - log_scales[:, None])
    following, by_date = lax.scan(step, start, (densities, present))
    filtered, totals = by_date
    return FilteredRegimes(following, filtered, jnp.log(totals) + log_scales)


def smooth_regimes(filtered: Array, transition: Array) -> Array:
    """The Kim smoother: (dates, regimes) probabilities given all the data."""
    chex.assert_shape(filtered, (None, len(transition)))

    def step_back(smoothed_next: Array, filtered_now: Array) -> tuple[Array, Array]:
        predicted = filtered_now @ transition
        revision = smoothed_next / jnp.where(predicted > 0, predicted, 1.0)
        smoothed = filtered_now * (transition @ revision)
        return smoothed, smoothed

    after_last = filtered[-1] @ transition
    _, smoothed = lax.scan(step_back, after_last, filtered, reverse=True)
    return smoothed


def pick(probabilities: Array, uniform: Array) -> Array:
    """Draw a regime by inversion, never one of weight zero. Any total will do."""
    chex.assert_rank([probabilities, uniform], [1, 0])
    cumulative = jnp.cumsum(probabilities)
    passed = cumulative >= uniform * cumulative[-1]
    return jnp.argmax(passed & (probabilities > 0))
