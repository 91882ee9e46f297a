"""The random size of the shocks, in a model with stochastic volatility."""

import jax.numpy as jnp
from jax import Array

from bridgejax.families.dynamics import LinearGivenScales
from bridgejax.families.filtered import Filtered
from bridgejax.scenarios.problem import Problem


def scale_noise_shape(problem: Problem, dates: int) -> tuple[int, int]:
    """That of the noise behind the scales; it has no entries if they are not random."""
    dynamics = problem.model.dynamics
    if isinstance(dynamics, LinearGivenScales):
        return dates, dynamics.normals_per_date
    return dates, 0


def with_scales(filtered: Filtered, problem: Problem, noise: Array) -> Filtered:
    """The filtered data with the scales that some noise stands for, now known.

    Args:
        filtered: what one parameter draw makes of the data. If its scales are known
            already, it is returned as it is.
        problem: the scenario.
        noise: standard normal, of `scale_noise_shape`.
    """
    dynamics = problem.model.dynamics
    if not isinstance(dynamics, LinearGivenScales) or filtered.extra is None:
        return filtered
    assert filtered.ahead is not None
    drawn = dynamics.draw_scales(filtered, noise)
    scale = jnp.asarray(filtered.ahead.scale).at[: len(noise)].multiply(drawn)
    return with_known_scales(filtered, scale)


def with_known_scales(filtered: Filtered, scale: Array) -> Filtered:
    """The filtered data with these scales of the dates ahead, which nothing redraws."""
    assert filtered.ahead is not None
    return filtered._replace(ahead=filtered.ahead._replace(scale=scale), extra=None)
