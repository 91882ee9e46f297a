"""Means and covariances of weighted points, made safe to propose from."""

import chex
from jax import Array

from bridgejax.backend.arrays import bookkeeping, softmax, transposed, whitener, xp
from bridgejax.backend.linalg import epsilon

#: Variances are raised by so many roundings.
_ROUNDINGS = 100
#: The pooled covariance counts as so many points for each number that it stands in for:
#: one for a component's overall scale, and one a dimension for its shape.
_PRIOR_POINTS = 4


def moments(points: Array, weights: Array) -> tuple[Array, Array]:
    """The mean and covariance of (size, points), under weights that sum to one."""
    chex.assert_shape(points, (None, len(weights)))
    mean = points @ weights
    scaled = (points - mean[:, None]) * xp.sqrt(weights)[None]
    return mean, scaled @ scaled.T


@bookkeeping
def cloud_moments(positions: Array, log_weights: Array) -> tuple[Array, Array]:
    """The mean and covariance of (particles, size), under unnormalised log weights."""
    return moments(transposed(positions), softmax(log_weights))


def regularised(cov: Array, share: Array | float = 0.0) -> Array:
    """A proposal covariance that stays invertible, less a `share` of correlation."""
    variances = xp.diagonal(cov)
    shrunk = (1 - share) * cov
    added = (share + _ROUNDINGS * epsilon(cov)) * variances + epsilon(cov) ** 2
    return shrunk + xp.diag(added)


def shrunk_to_pooled(covs: Array, shares: Array, effective: Array) -> Array:
    """Shrink (components, size, size) covariances towards their pooled one.

    The components have these shares of so many `effective` points. The fewer its
    points, the more a component shrinks.
    """
    chex.assert_shape(covs, (len(shares), None, None))
    size = covs.shape[1]
    pooled = xp.tensordot(shares, covs, 1)
    # With few points for its dimension, the pooled one loses correlation too.
    pooled = regularised(pooled, size / (size + 4 * effective))

    # A component's overall scale takes far fewer points to learn than its shape.
    points = effective * shares
    whiten, _ = whitener(pooled)
    precision = transposed(whiten) @ whiten
    traces = xp.sum(covs * precision[None], axis=(1, 2))
    scales = (points * traces / size + _PRIOR_POINTS) / (points + _PRIOR_POINTS)
    trust = (points / (points + _PRIOR_POINTS * size))[:, None, None]
    return trust * covs + (1 - trust) * scales[:, None, None] * pooled[None]
