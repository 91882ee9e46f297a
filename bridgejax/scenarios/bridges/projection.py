"""The least change in the noise that meets linear conditions.

Under a Gaussian law every row of a problem is `mean + loading z`. Conditioning moves z
by the least amount, within the directions that may move. These are (8)-(17) of
Antolin-Diaz et al. (2021).
"""

import math
from typing import NamedTuple

import chex
import jax.numpy as jnp
import numpy as np
from jax import Array

from bridgejax.backend.linalg import LOG_TWO_PI, epsilon, gram_schmidt
from bridgejax.paths.gaussian import Affine, GaussianLaw
from bridgejax.paths.law import PathLaw
from bridgejax.scenarios.bridges.bridge import z_size
from bridgejax.scenarios.intervals import Box
from bridgejax.scenarios.problem import Problem


def rows_under(law: GaussianLaw, problem: Problem) -> Affine:
    """A problem's rows in terms of z, before any conditioning."""
    mean, loading = law.affine(problem.weights, np.asarray(problem.columns, int))
    on_errors = jnp.eye(len(mean), problem.points) * problem.sd[None]
    return Affine(mean, jnp.hstack([loading, on_errors]))


def in_z(
    law: PathLaw, problem: Problem, shocks: Array, others: float, points: float
) -> Array:
    """A vector like z, from (span, shocks) entries and a number for each other part.

    It is on the host if `shocks` is.
    """
    xp = np if isinstance(shocks, np.ndarray) else jnp
    state, _, errors, _ = law.noise_shapes(problem.span)
    parts = [
        xp.full(math.prod(state), others),
        shocks.ravel(),
        xp.full(math.prod(errors), others),
        xp.full(problem.points, points),
    ]
    return xp.concatenate(parts)


def movable(law: PathLaw, problem: Problem) -> Array:
    """A mask over z: one for the entries that may depart from their own law."""
    if problem.drivers is None:
        return jnp.ones(z_size(law, problem, problem.span))
    return in_z(law, problem, problem.drivers.mask, others=0.0, points=1.0)


def rounding_share(array: Array) -> float:
    """The share of a row's length below which a loading is only rounding."""
    return epsilon(array) ** 0.6


def least_squares_gain(rows: Affine, mask: Array) -> Array:
    """The change in z for each unit of the rows' gaps, when not all can be closed.

    Args:
        rows: their law. Loadings that are only rounding count as zero.
        mask: (entries of z,) from `movable`.

    Returns:
        (entries of z, rows).
    """
    chex.assert_shape(rows.loading, (None, len(mask)))
    tolerance = rounding_share(rows.loading)
    loading = rows.loading * mask[None]
    lengths = jnp.linalg.norm(rows.loading, axis=1, keepdims=True)
    loading = jnp.where(jnp.abs(loading) > tolerance * lengths, loading, 0.0)
    # If all gaps can be closed, the rows' units must not decide which are.
    units = jnp.where(lengths > 0, lengths, 1.0)
    unit_free = jnp.linalg.pinv(loading / units, rtol=tolerance) / units.T
    rank = jnp.sum(loading * unit_free.T)
    closest = jnp.linalg.pinv(loading, rtol=tolerance)
    return jnp.where(rank > len(loading) - 0.5, unit_free, closest)


class Projection(NamedTuple):
    """Rows of which the linearly independent ones are factored as `root @ basis`.

    Attributes:
        rows: all of them.
        basis: (independent rows, entries of z), with orthonormal rows.
        root: (all rows, independent rows), lower triangular.
        whiten: the inverse of the square top of `root`.
    """

    rows: Affine
    basis: Array
    root: Array
    whiten: Array

    @classmethod
    def of(cls, rows: Affine, count: int, mask: Array | None = None) -> "Projection":
        """Factor the first `count` rows, in the directions of z that `mask` allows."""
        chex.assert_shape(rows.loading, (len(rows.mean), None))
        loading = rows.loading if mask is None else rows.loading * mask[None]
        basis, root, whiten = gram_schmidt(loading, count)
        return cls(rows, basis, root, whiten)

    def given_points(
        self, problem: Problem, values: Array, offset: Array | float = 0.0
    ) -> tuple[Array, Box]:
        """Condition on the points.

        Args:
            problem: the scenario.
            values: (points,) what the points equal.
            offset: (rows,) what the noise that may not move adds to each row.

        Returns:
            The log density of `values`, and the law of the other rows given them.
        """
        points = problem.points
        chex.assert_shape(values, (points,))
        mean = self.rows.mean + offset
        whitened = self.whiten[:points, :points] @ (values - mean[:points])
        log_kernel = -(points * LOG_TWO_PI + whitened @ whitened) / 2
        log_scale = jnp.log(jnp.diagonal(self.root)[:points]).sum()
        box = Box(
            mean=mean[points:] + self.root[points:, :points] @ whitened,
            root=self.root[points:, points:],
            lower=problem.lower,
            upper=problem.upper,
            checked=problem.checked,
        )
        return log_kernel - log_scale, box

    def meet(self, z: Array, targets: Array) -> Array:
        """Move z by the least amount that makes the independent rows equal `targets`.

        Args:
            z: (entries of z,) flat noise.
            targets: (independent rows,) from `targets_of`.
        """
        chex.assert_shape(self.basis, (len(targets), len(z)))
        count = len(targets)
        for _ in range(2):  # the second pass removes the first one's rounding
            gaps = targets - self.rows.mean[:count] - self.rows.loading[:count] @ z
            z += (self.whiten @ gaps) @ self.basis
        return z


def targets_of(values: Array, box: Box, whitened: Array) -> Array:
    """The values of the points, then of the intervals.

    Args:
        values: (points,).
        box: the law of the intervals given the points.
        whitened: (intervals,) from `Box.draw`.
    """
    rows = box.mean + box.root @ whitened
    return jnp.concatenate([values, rows[: len(whitened)]])
