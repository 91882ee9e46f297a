"""The standard normal law on an interval, accurate far out in the tails."""

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import log_ndtr, ndtri

from bridgejax.backend.linalg import LOG_TWO_PI

_TAIL_ITERATIONS = 4


def log_mass(a: Array, b: Array) -> Array:
    """log(Phi(b) - Phi(a)), accurate in both tails."""
    in_upper_tail = (a + b > 0)[None]
    ends = jnp.where(in_upper_tail, jnp.stack([-b, -a]), jnp.stack([a, b]))
    low, high = log_ndtr(ends)
    return high + jnp.log(-jnp.expm1(low - high))


def _far_quantile(log_p: Array) -> Array:
    """The x < 0 with log Phi(x) = `log_p`, where that probability would underflow.

    It iterates on Phi(x) = phi(x) / |x| (1 - 1/x^2 + 3/x^4 - ...).
    """
    square = -2 * log_p
    for _ in range(_TAIL_ITERATIONS):
        leading = -2 * log_p - LOG_TWO_PI - jnp.log(square)
        square = leading + 2 * jnp.log1p(-1 / square + 3 / square**2)
    return -jnp.sqrt(square)


def quantile(log_below: Array, log_above: Array) -> Array:
    """The standard normal quantile, from the log of the probability on each side."""
    log_p = jnp.minimum(log_below, log_above)
    underflow = 0.9 * jnp.log(jnp.finfo(log_p.dtype).tiny)
    far = _far_quantile(jnp.minimum(log_p, underflow))
    near = ndtri(jnp.exp(jnp.maximum(log_p, underflow)))
    negative = jnp.where(log_p > underflow, near, far)
    return jnp.where(log_below < log_above, negative, -negative)


def truncated_normal(a: Array, b: Array, z: Array) -> Array:
    """The x in [a, b] with Phi(x) = Phi(a) (1 - Phi(z)) + Phi(b) Phi(z)."""
    # Each pair holds the log probabilities below and above one number.
    logs = log_ndtr(jnp.stack([a, -a, b, -b, z, -z]))
    around_a, around_b, (below_z, above_z) = logs.reshape(3, 2)
    log_below, log_above = jnp.logaddexp(around_a + above_z, around_b + below_z)
    return jnp.clip(quantile(log_below, log_above), a, b)
