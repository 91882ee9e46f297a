"""The model's own Gaussian bridge, in the direct form: equations (8)-(17) of Antolin-Diaz et al.

Given the parameters, every row of a problem is `mean + loading z`, where the standard normal z holds the
noise of the last state, the future shocks, the measurement errors and the noise of `observed` conditions.
Conditioning moves z by the least amount, within the directions that may move.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bridgejax.backend.linalg import LOG_TWO_PI, epsilon, gram_schmidt, square_root
from bridgejax.families.filtered import Filtered
from bridgejax.scenarios.bridges.intervals import Box
from bridgejax.scenarios.problem import Problem
from bridgejax.statespace.responses import outputs, simulate


class Noise(NamedTuple):
    """The parts of z. A part that the model lacks has no entries."""

    state: Array
    shocks: Array  # (dates, shocks)
    errors: Array  # (dates, observables)
    news: Array  # (points,)

    def flat(self) -> Array:
        """As one vector."""
        return jnp.concatenate([part.ravel() for part in self])


def noise_shapes(
    filtered: Filtered, problem: Problem, dates: int
) -> list[tuple[int, ...]]:
    """The shapes of `Noise` over `dates` dates. `filtered` may have a leading axis."""
    errors = filtered.system is not None and filtered.system.obs_cov is not None
    state = 0 if filtered.state.cov is None else filtered.state.mean.shape[-1]
    model = problem.model
    return [
        (state,),
        (dates, len(model.shocks)),
        (dates, len(model.observables) * errors),
        (problem.points,),
    ]


def split(vector: Array, shapes: list[tuple[int, ...]]) -> list[Array]:
    """Cut the start of a vector into arrays of the given shapes."""
    ends = np.cumsum([np.prod(shape, dtype=int) for shape in shapes])
    return [
        part.reshape(shape)
        for part, shape in zip(jnp.split(vector, ends), shapes, strict=False)
    ]


def total_size(shapes: list[tuple[int, ...]]) -> int:
    """The number of entries in arrays of these shapes."""
    return int(sum(np.prod(shape, dtype=int) for shape in shapes))


def draw_noise(key: Array, filtered: Filtered, problem: Problem, dates: int) -> Noise:
    """Standard normal noise over `dates` dates."""
    shapes = noise_shapes(filtered, problem, dates)
    return Noise(*split(jax.random.normal(key, (total_size(shapes),)), shapes))


def state_root(filtered: Filtered) -> Array:
    """How the last state loads on `Noise.state`."""
    if filtered.state.cov is None:
        return jnp.zeros((len(filtered.state.mean), 0))
    if filtered.system is None:
        return square_root(filtered.state.cov)
    # The root of the rounding left in an exactly observed state would add noise of 1e-8, and kinks to gradients.
    return square_root(
        filtered.state.cov, jnp.sum(filtered.system.dense().motion.impact ** 2, axis=1)
    )


def error_root(filtered: Filtered, problem: Problem) -> Array:
    """How all outputs load on one date of `Noise.errors`."""
    model = problem.model
    count = len(model.observables) + len(model.states) + len(model.shocks)
    if filtered.system is None or filtered.system.obs_cov is None:
        return jnp.zeros((count, 0))
    return jnp.pad(
        square_root(filtered.system.obs_cov),
        ((0, count - len(model.observables)), (0, 0)),
    )


def path_of(filtered: Filtered, problem: Problem, noise: Noise) -> Array:
    """All outputs, (dates, outputs), when the shocks are `noise.shocks`."""
    state = filtered.state.mean + state_root(filtered) @ noise.state
    if filtered.system is None:
        _, variables = lax.scan(
            lambda x, e: problem.model.dynamics.advance(filtered, x, e),
            state,
            noise.shocks,
        )
        return jnp.concatenate([variables, noise.shocks], axis=1)
    paths = simulate(filtered.system, state, noise.shocks)
    return (
        paths
        if filtered.system.obs_cov is None
        else paths + noise.errors @ error_root(filtered, problem).T
    )


class Law(NamedTuple):
    """The rows of a problem as `mean + loading z`."""

    mean: Array
    loading: Array


def law_of(
    filtered: Filtered,
    problem: Problem,
    shift: Array | None = None,
    scale: Array | None = None,
) -> Law:
    """The law of the rows when the shocks are `shift + scale * noise.shocks`, by one backward pass over the dates."""
    system, columns, rows = (
        filtered.system,
        np.asarray(problem.columns, int),
        len(problem.weights),
    )
    assert system is not None
    variables, top = outputs(system).rows(columns), len(system.motion.intercept)

    def back(
        later: tuple[Array, Array], weights: Array
    ) -> tuple[tuple[Array, Array], Array]:
        mean, on_state = later
        own = variables.mapped(weights)
        mean += own.intercept + on_state[:, :top] @ system.motion.intercept
        return (mean, own.lagged + system.pull(on_state)), own.impact + on_state[
            :, :top
        ] @ system.motion.impact

    start = (jnp.zeros(rows), jnp.zeros((rows, system.size)))
    (mean, on_state), on_shocks = lax.scan(
        back, start, problem.weights.swapaxes(0, 1), reverse=True
    )
    on_shocks, mean = on_shocks.swapaxes(0, 1), mean + on_state @ filtered.state.mean
    if shift is not None and scale is not None:
        mean, on_shocks = (
            mean + jnp.tensordot(on_shocks, shift, 2),
            on_shocks * scale[None],
        )
    on_errors = problem.weights @ error_root(filtered, problem)[columns]
    on_news = jnp.eye(rows, problem.points) * problem.sd[None]
    parts = (on_state @ state_root(filtered), on_shocks, on_errors, on_news)
    return Law(mean, jnp.concatenate([lax.collapse(part, 1) for part in parts], axis=1))


def movable(filtered: Filtered, problem: Problem) -> Array:
    """One for the entries of z that may depart from their own law."""
    shapes = noise_shapes(filtered, problem, problem.span)
    if problem.drivers is None:
        return jnp.ones(total_size(shapes))
    return Noise(
        jnp.zeros(shapes[0]), problem.drivers, jnp.zeros(shapes[2]), jnp.ones(shapes[3])
    ).flat()


def least_squares_gain(law: Law, mask: Array) -> Array:
    """The change in z for each unit of the rows' gaps. Loadings that are only rounding count as zero."""
    noise, loading = epsilon(law.loading) ** 0.6, law.loading * mask[None]
    floor = noise * jnp.linalg.norm(law.loading, axis=1, keepdims=True)
    return jnp.linalg.pinv(
        jnp.where(jnp.abs(loading) > floor, loading, 0.0), rtol=noise
    )


class Bridge(NamedTuple):
    """A law whose independent rows are factored as `root @ basis`, with orthonormal rows in `basis`."""

    law: Law
    basis: Array
    root: Array  # (all rows, independent rows), lower triangular
    whiten: Array  # the inverse of its top

    @classmethod
    def of(cls, law: Law, count: int, mask: Array | None = None) -> "Bridge":
        """Factor the first `count` rows, in the directions of z that `mask` allows."""
        return cls(
            law,
            *gram_schmidt(
                law.loading if mask is None else law.loading * mask[None], count
            ),
        )

    def given_points(
        self, problem: Problem, values: Array, offset: Array | float = 0.0
    ) -> tuple[Array, Box]:
        """The log density of the points' `values`, and the law of the intervals given them.

        `offset` is what the noise that may not move adds to each row.
        """
        count, mean = problem.points, self.law.mean + offset
        t = self.whiten[:count, :count] @ (values - mean[:count])
        log_density = (
            -(count * LOG_TWO_PI + t @ t) / 2
            - jnp.log(jnp.diagonal(self.root)[:count]).sum()
        )
        centre = mean[count:] + self.root[count:, :count] @ t
        return log_density, Box(
            centre,
            self.root[count:, count:],
            problem.lower,
            problem.upper,
            problem.checked,
        )

    def meet(self, z: Array, targets: Array) -> Array:
        """Move z until the independent rows equal `targets`. The second pass removes the first one's rounding."""
        count = len(targets)
        for _ in range(2):
            z += (
                self.whiten
                @ (targets - self.law.mean[:count] - self.law.loading[:count] @ z)
            ) @ self.basis
        return z


def targets_of(values: Array, box: Box, t: Array) -> Array:
    """The values of the points, then of the intervals."""
    return jnp.concatenate([values, (box.mean + box.root @ t)[: len(t)]])
