"""The Gaussian bridge in the direct form: (8)-(17) of Antolin-Diaz et al. (2021).

Given the parameters, every row of a problem is `mean + loading z`, where z is the
standard normal `Noise`. Conditioning moves z by the least amount, within the directions
that may move.
"""

from typing import NamedTuple

import chex
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bridgejax.backend.linalg import LOG_TWO_PI, epsilon, gram_schmidt
from bridgejax.families.filtered import Filtered
from bridgejax.scenarios.bridges.intervals import Box
from bridgejax.scenarios.bridges.noise import Noise, noise_shapes, total_size
from bridgejax.scenarios.bridges.paths import error_root, state_root
from bridgejax.scenarios.problem import Problem
from bridgejax.statespace.responses import outputs
from bridgejax.statespace.system import System


class Law(NamedTuple):
    """The rows of a problem as `mean + loading z`.

    Attributes:
        mean: (rows,).
        loading: (rows, entries of z).
    """

    mean: Array
    loading: Array


def _load_on_state_and_shocks(
    system: System, problem: Problem
) -> tuple[Array, Array, Array]:
    """Write the rows in the last state and the shocks, by one pass back over the dates.

    Returns:
        The (rows,) intercepts, the (rows, states) loadings on the last state, and the
        (rows, dates, shocks) loadings on the shocks.
    """
    variables = outputs(system).rows(np.asarray(problem.columns, int))
    motion = system.motion
    moving = len(motion.intercept)

    def step_back(
        later: tuple[Array, Array], weights: Array
    ) -> tuple[tuple[Array, Array], Array]:
        intercept, on_state = later
        own = variables.mapped(weights)
        on_moving = on_state[:, :moving]
        intercept += own.intercept + on_moving @ motion.intercept
        on_earlier_state = own.lagged + system.pull(on_state)
        on_shock = own.impact + on_moving @ motion.impact
        return (intercept, on_earlier_state), on_shock

    rows = len(problem.weights)
    nothing = (jnp.zeros(rows), jnp.zeros((rows, system.size)))
    by_date = problem.weights.swapaxes(0, 1)
    first, on_shocks = lax.scan(step_back, nothing, by_date, reverse=True)
    intercept, on_state = first
    return intercept, on_state, on_shocks.swapaxes(0, 1)


def law_of(
    filtered: Filtered,
    problem: Problem,
    shift: Array | None = None,
    scale: Array | None = None,
) -> Law:
    """The law of a problem's rows before any conditioning.

    Args:
        filtered: of one parameter draw of a linear model.
        problem: the scenario.
        shift, scale: (dates up to the last condition, shocks). If both are given, the
            model is driven by `shift + scale * noise.shocks`.
    """
    chex.assert_rank(filtered.state.mean, 1)
    system = filtered.linear_system
    intercept, on_state, on_shocks = _load_on_state_and_shocks(system, problem)
    mean = intercept + on_state @ filtered.state.mean
    if filtered.ahead is not None:
        mean = mean + problem.measure(filtered.ahead.offset)
        on_shocks = on_shocks * filtered.ahead.scale[None, : problem.span, None]
    if shift is not None and scale is not None:
        chex.assert_rank([shift, scale], 2)
        mean = mean + jnp.tensordot(on_shocks, shift, 2)
        on_shocks = on_shocks * scale[None]

    columns = np.asarray(problem.columns, int)
    on_errors = problem.weights @ error_root(filtered, problem)[columns]
    on_news = jnp.eye(len(mean), problem.points) * problem.sd[None]
    parts = (on_state @ state_root(filtered), on_shocks, on_errors, on_news)
    loading = jnp.concatenate([lax.collapse(part, 1) for part in parts], axis=1)
    return Law(mean, loading)


def movable(filtered: Filtered, problem: Problem) -> Array:
    """A mask over z: one for the entries that may depart from their own law."""
    shapes = noise_shapes(filtered, problem, problem.span)
    if problem.drivers is None:
        return jnp.ones(total_size(shapes))
    mask = Noise(
        state=jnp.zeros(shapes.state),
        shocks=jnp.asarray(problem.drivers),
        errors=jnp.zeros(shapes.errors),
        news=jnp.ones(shapes.news),
    )
    return mask.flat()


def rounding_share(array: Array) -> float:
    """The share of a row's length below which a loading is only rounding."""
    return epsilon(array) ** 0.6


def least_squares_gain(law: Law, mask: Array) -> Array:
    """The change in z for each unit of the rows' gaps, when not all can be closed.

    Args:
        law: of the rows. Loadings that are only rounding count as zero.
        mask: (entries of z,) from `movable`.

    Returns:
        (entries of z, rows).
    """
    chex.assert_shape(law.loading, (None, len(mask)))
    tolerance = rounding_share(law.loading)
    loading = law.loading * mask[None]
    lengths = jnp.linalg.norm(law.loading, axis=1, keepdims=True)
    loading = jnp.where(jnp.abs(loading) > tolerance * lengths, loading, 0.0)
    # If all gaps can be closed, the rows' units must not decide which are.
    units = jnp.where(lengths > 0, lengths, 1.0)
    unit_free = jnp.linalg.pinv(loading / units, rtol=tolerance) / units.T
    rank = jnp.sum(loading * unit_free.T)
    closest = jnp.linalg.pinv(loading, rtol=tolerance)
    return jnp.where(rank > len(loading) - 0.5, unit_free, closest)


class Bridge(NamedTuple):
    """A law whose linearly independent rows are factored as `root @ basis`.

    Attributes:
        law: of all rows.
        basis: (independent rows, entries of z), with orthonormal rows.
        root: (all rows, independent rows), lower triangular.
        whiten: the inverse of the square top of `root`.
    """

    law: Law
    basis: Array
    root: Array
    whiten: Array

    @classmethod
    def of(cls, law: Law, count: int, mask: Array | None = None) -> "Bridge":
        """Factor the first `count` rows, in the directions of z that `mask` allows."""
        chex.assert_shape(law.loading, (len(law.mean), None))
        loading = law.loading if mask is None else law.loading * mask[None]
        basis, root, whiten = gram_schmidt(loading, count)
        return cls(law, basis, root, whiten)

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
        mean = self.law.mean + offset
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
            gaps = targets - self.law.mean[:count] - self.law.loading[:count] @ z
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
