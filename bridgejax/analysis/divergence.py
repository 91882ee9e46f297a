"""How far a scenario bends the shocks at one parameter draw.

This is section 3.5 of Antolin-Diaz, Petrella and Rubio-Ramirez (2021). As in the direct
bridge, every row of a problem is `mean + loading z`. The standard normal z holds the
noise of the last state, the shocks, the measurement errors and, last, one entry for
each point condition: the noise with which it is observed.
"""

import chex
import jax
import jax.numpy as jnp
from jax import Array

from bridgejax.paths.gaussian import Affine, GaussianLaw
from bridgejax.paths.law import PathLaw
from bridgejax.scenarios.bridges.gaussian import drawn_values, gaussian_given
from bridgejax.scenarios.bridges.projection import (
    Projection,
    least_squares_gain,
    movable,
    rows_under,
    targets_of,
)
from bridgejax.scenarios.problem import Problem

#: The importance draws for the mean of the intervals' values.
_DRAWS = 256
#: A variance this small, against the largest or one, is a zero that has been rounded.
_CERTAIN = 1e-13


def _value_covariance(problem: Problem, loading: Array) -> Array:
    """(points, points) the covariance that the scenario gives to the points' values."""
    cov = jnp.diag(problem.sd**2)
    if problem.distributed is None:
        return cov
    root, unconditional, _ = problem.distributed
    cov += root @ root.T
    if unconditional is not None:
        cov += loading @ loading.T * jnp.outer(unconditional, unconditional)
    return cov


def _divergence(rows: Affine, gain: Array, mask: Array, problem: Problem) -> Array:
    """The Kullback-Leibler divergence, (18) of Antolin-Diaz et al. (2021).

    Only the span of the driving loadings changes its law, which reduces the work to
    the number of conditions.

    Args:
        rows: all of which are points.
        gain: (noise, points) how z moves with the gaps between values and means.
        mask: (noise,) one for the entries of z that may move.
        problem: the scenario.

    Returns:
        A scalar; infinite if some combination of the shocks is certain.
    """
    points = problem.points
    if not points:
        return jnp.zeros(())
    chex.assert_shape(gain, (len(mask), points))

    # The noise of the conditions themselves is not the model's.
    loading = rows.loading[:, :-points]
    gain = gain[:-points]
    driving = loading * mask[None, :-points]
    value_cov = _value_covariance(problem, loading)

    # The covariance of z in the scenario, within the span.
    basis, _ = jnp.linalg.qr(driving.T)
    gain = basis.T @ gain
    kept = jnp.eye(len(gain)) - gain @ driving @ basis
    variances, axes = jnp.linalg.eigh(kept @ kept.T + gain @ value_cov @ gain.T)

    # Its mean moves with the gaps, and with the noise that keeps its own law.
    gain_on_axes = axes.T @ gain
    gaps = jnp.column_stack([problem.values - rows.mean, loading - driving])
    shifts = gain_on_axes @ gaps
    second_moments = 1 + jnp.sum(shifts**2, axis=1)
    terms = second_moments / variances - 1 + jnp.log(variances)
    divergence = jnp.maximum(jnp.sum(terms), 0.0) / 2

    # The variances are in ascending order.
    uncertain = variances[0] > _CERTAIN * jnp.maximum(variances[-1], 1.0)
    return jnp.where(uncertain, divergence, jnp.inf)


def _mean_targets(key: Array, problem: Problem, projection: Projection) -> Array:
    """(points + intervals,) the rows' mean values, by importance sampling."""
    _, box = projection.given_points(problem, problem.values)
    noise = jax.random.normal(key, (_DRAWS, problem.intervals))
    draws, log_weights, violation = jax.vmap(box.draw)(noise)
    weights = jax.nn.softmax(jnp.where(violation > 0, -jnp.inf, log_weights))
    return targets_of(problem.values, box, weights @ draws)


def _mean_noise_with_intervals(
    law: GaussianLaw, problem: Problem, projection: Projection, mask: Array
) -> Array:
    """(noise,) the mean of z.

    In an intervention it is averaged over whatever keeps its own law, in antithetic
    pairs. The key is fixed, so that `plausibility` needs none.
    """
    noise_keys, value_keys, search_keys = jax.random.split(
        jax.random.key(0), (3, _DRAWS)
    )
    noise_key = noise_keys[0]
    if not problem.intervenes:
        targets = _mean_targets(noise_key, problem, projection)
        return projection.meet(jnp.zeros_like(mask), targets)

    def draw_values(key: Array) -> Array:
        return drawn_values(key, law, problem)

    def draw_targets(key: Array, values: Array, offset: Array) -> Array:
        _, box = projection.given_points(problem, values, offset)
        box_noise, _, _ = box.search(key)
        draw, _, _ = box.draw(box_noise)
        return targets_of(values, box, draw)

    noise = jax.random.normal(noise_key, (_DRAWS // 2, len(mask)))
    unmoved_loading = projection.rows.loading * (1 - mask[None])
    offsets = noise @ unmoved_loading.T
    values = jax.vmap(draw_values)(value_keys)
    antithetic = jnp.concatenate([offsets, -offsets])
    targets = jax.vmap(draw_targets)(search_keys, values, antithetic).mean(axis=0)
    return projection.meet(jnp.zeros_like(mask), targets)


def at_median_scales(law: PathLaw, problem: Problem) -> GaussianLaw:
    """The law with any random volatility on its median path."""
    return gaussian_given(law, law.zero_noise(problem.span).latent, problem)


def divergence_and_size(law: PathLaw, problem: Problem) -> tuple[Array, Array]:
    """The divergence and the length of the mean shock, under a direct bridge."""
    law = at_median_scales(law, problem)
    rows = rows_under(law, problem)
    mask = movable(law, problem)
    projection = Projection.of(rows, problem.points + problem.intervals, mask)

    has_intervals = len(rows.mean) > problem.points
    if has_intervals:
        divergence = jnp.full((), jnp.inf)
        mean = _mean_noise_with_intervals(law, problem, projection, mask)
    else:
        if problem.least_squares:
            gain = least_squares_gain(rows, mask)
        else:
            gain = projection.basis.T @ projection.whiten
        divergence = _divergence(rows, gain, mask, problem)
        mean = gain @ (problem.values - rows.mean)

    noise = law.noise_from(mean, problem.span)
    if problem.policy is None:
        return divergence, jnp.linalg.norm(noise.shocks)
    # A policy rules some shocks out, and adds moves of its own to the mean noise.
    path = law.path(noise.followed_by(law.zero_noise(problem.horizon - problem.span)))
    shocks = path[:, -noise.shocks.shape[1] :]
    return jnp.full((), jnp.inf), jnp.linalg.norm(shocks)
