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

from bridgejax.families.filtered import Filtered
from bridgejax.scenarios.bridges.direct import (
    Bridge,
    Law,
    law_of,
    least_squares_gain,
    movable,
    targets_of,
)
from bridgejax.scenarios.bridges.gaussian import drawn_values
from bridgejax.scenarios.bridges.noise import Noise, noise_shapes, split
from bridgejax.scenarios.bridges.scales import scale_noise_shape, with_scales
from bridgejax.scenarios.problem import Problem

#: The importance draws for the mean of the intervals' values.
_DRAWS = 256
#: A variance this small, against the largest or one, is a zero that has been rounded.
_CERTAIN = 1e-13


def _value_covariance(problem: Problem, loading: Array) -> Array:
    """(points, points) the covariance that the scenario gives to the points' values."""
    cov = jnp.diag(problem.sd**2)
    if problem.value_root is not None:
        cov += problem.value_root @ problem.value_root.T
    if problem.unconditional is not None:
        model_cov = loading @ loading.T
        cov += model_cov * jnp.outer(problem.unconditional, problem.unconditional)
    return cov


def _divergence(law: Law, gain: Array, mask: Array, problem: Problem) -> Array:
    """The Kullback-Leibler divergence, (18) of Antolin-Diaz et al. (2021).

    Only the span of the driving loadings changes its law, which reduces the work to
    the number of conditions.

    Args:
        law: that of the rows, all of which are points.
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
    loading = law.loading[:, :-points]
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
    gaps = jnp.column_stack([problem.values - law.mean, loading - driving])
    shifts = gain_on_axes @ gaps
    second_moments = 1 + jnp.sum(shifts**2, axis=1)
    terms = second_moments / variances - 1 + jnp.log(variances)
    divergence = jnp.maximum(jnp.sum(terms), 0.0) / 2

    # The variances are in ascending order.
    uncertain = variances[0] > _CERTAIN * jnp.maximum(variances[-1], 1.0)
    return jnp.where(uncertain, divergence, jnp.inf)


def _mean_targets(key: Array, problem: Problem, bridge: Bridge) -> Array:
    """(points + intervals,) the rows' mean values, by importance sampling."""
    _, box = bridge.given_points(problem, problem.values)
    noise = jax.random.normal(key, (_DRAWS, problem.intervals))
    draws, log_weights, violation = jax.vmap(box.draw)(noise)
    weights = jax.nn.softmax(jnp.where(violation > 0, -jnp.inf, log_weights))
    return targets_of(problem.values, box, weights @ draws)


def _mean_noise_with_intervals(
    filtered: Filtered, problem: Problem, bridge: Bridge, mask: Array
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
        targets = _mean_targets(noise_key, problem, bridge)
        return bridge.meet(jnp.zeros_like(mask), targets)

    def draw_values(key: Array) -> Array:
        return drawn_values(key, filtered, problem)

    def draw_targets(key: Array, values: Array, offset: Array) -> Array:
        _, box = bridge.given_points(problem, values, offset)
        box_noise, _, _ = box.search(key)
        draw, _, _ = box.draw(box_noise)
        return targets_of(values, box, draw)

    noise = jax.random.normal(noise_key, (_DRAWS // 2, len(mask)))
    unmoved_loading = bridge.law.loading * (1 - mask[None])
    offsets = noise @ unmoved_loading.T
    values = jax.vmap(draw_values)(value_keys)
    antithetic = jnp.concatenate([offsets, -offsets])
    targets = jax.vmap(draw_targets)(search_keys, values, antithetic).mean(axis=0)
    return bridge.meet(jnp.zeros_like(mask), targets)


def divergence_and_size(filtered: Filtered, problem: Problem) -> tuple[Array, Array]:
    """Two measures of a scenario's distance from the model's own law. Traceable.

    Args:
        filtered: what one parameter draw makes of the data.
        problem: a linear Gaussian scenario in the direct form.

    Returns:
        The Kullback-Leibler divergence and the length of the mean shock, both scalars.
    """
    no_news = jnp.zeros(scale_noise_shape(problem, problem.span))
    filtered = with_scales(filtered, problem, no_news)
    law = law_of(filtered, problem)
    mask = movable(filtered, problem)
    bridge = Bridge.of(law, problem.points + problem.intervals, mask)

    has_intervals = len(law.mean) > problem.points
    if has_intervals:
        divergence = jnp.full((), jnp.inf)
        mean = _mean_noise_with_intervals(filtered, problem, bridge, mask)
    else:
        if problem.least_squares:
            gain = least_squares_gain(law, mask)
        else:
            gain = bridge.basis.T @ bridge.whiten
        divergence = _divergence(law, gain, mask, problem)
        mean = gain @ (problem.values - law.mean)

    shapes = noise_shapes(filtered, problem, problem.span)
    mean_shocks = Noise(*split(mean, shapes)).shocks
    return divergence, jnp.linalg.norm(mean_shocks)
