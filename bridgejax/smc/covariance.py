"""Means and covariances of weighted points, made safe to propose from."""

import chex
import jax
import jax.numpy as jnp
from jax import Array

from bridgejax.backend.compilation import compiled
from bridgejax.backend.linalg import epsilon, transposed, whitener

#: Variances are raised by so many roundings.
_ROUNDINGS = 100
#: The pooled covariance counts as so many points for each number that it stands in for:
#: one for a component's overall scale, and one a dimension for its shape.
_PRIOR_POINTS = 4


def moments(points: Array, weights: Array) -> tuple[Array, Array]:
    """The mean and covariance of (points, size), under weights that sum to one."""
    chex.assert_shape(points, (len(weights), None))
    mean = weights @ points
    centred = points - mean[None]
    return mean, transposed(centred * weights[:, None]) @ centred


@compiled
def cloud_moments(positions: Array, log_weights: Array) -> tuple[Array, Array]:
    """The mean and covariance of (particles, size), under unnormalised log weights."""
    return moments(positions, jax.nn.softmax(log_weights))


def regularised(cov: Array, share: Array | float = 0.0) -> Array:
    """A proposal covariance that stays invertible, less a `share` of correlation."""
    variances = jnp.diagonal(cov)
    shrunk = (1 - share) * cov
    added = (share + _ROUNDINGS * epsilon(cov)) * variances + epsilon(cov) ** 2
    return shrunk + jnp.diag(added)


def shrunk_to_pooled(covs: Array, shares: Array, effective: Array) -> Array:
    """Shrink (components, size, size) covariances towards their pooled one.

    The components have these shares of so many `effective` points. The fewer its
    points, the more a component shrinks.
    """
    chex.assert_shape(covs, (len(shares), None, None))
    size = covs.shape[1]
    pooled = jnp.tensordot(shares, covs, 1)
    # With few points for its dimension, the pooled one loses correlation too.
    pooled = regularised(pooled, size / (size + 4 * effective))

    # A component's overall scale takes far fewer points to learn than its shape.
    points = effective * shares
    whiten, _ = whitener(pooled)
    precision = transposed(whiten) @ whiten
    traces = jnp.sum(covs * precision[None], axis=(1, 2))
    scales = (points * traces / size + _PRIOR_POINTS) / (points + _PRIOR_POINTS)
    trust = (points / (points + _PRIOR_POINTS * size))[:, None, None]
    return trust * covs + (1 - trust) * scales[:, None, None] * pooled[None]
