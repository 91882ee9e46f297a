"""Weights and draws when the path cannot be integrated out.

That is so with events, shock laws, regimes, binding floors and nonlinear models. A
particle is then one standard normal vector. It sets the regimes and the shocks' scales,
given which a linear model is Gaussian and meets its conditions by its own bridge. A
nonlinear model, or a row with a kink, meets them by Newton's method.

The shocks that a forecast reports are `centre + spread * noise`, where the scenario's
shock law gives the centre and the spread. The model is driven by `mean + sd * shocks`,
where the regime gives the mean and the sd.
"""

from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.stats import norm

from bridgejax.families.dynamics import LinearGivenRegimes, RegimePath, Simulated
from bridgejax.families.filtered import Filtered
from bridgejax.scenarios.bridges.direct import Bridge, law_of, targets_of
from bridgejax.scenarios.bridges.noise import (
    Noise,
    Shape,
    draw_tail,
    noise_shapes,
    split,
    total_size,
)
from bridgejax.scenarios.bridges.nonlinear import solve_points
from bridgejax.scenarios.bridges.paths import Draw, miss_of, path_of
from bridgejax.scenarios.bridges.scales import scale_noise_shape, with_scales
from bridgejax.scenarios.problem import Problem


class _Particle(NamedTuple):
    """The parts of a particle. All are standard normal, and any may be empty.

    Attributes:
        noise: that of a Gaussian forecast, up to the date of the last condition.
        intervals: (intervals,) behind the intervals' values.
        scales: (normals for each scale, dates, shocks) behind the shocks' scales.
        regimes: (dates,) behind the regimes.
        volatility: (dates, normals for each) behind the model's own random scales.
    """

    noise: Noise
    intervals: Array
    scales: Array
    regimes: Array
    volatility: Array


class _TailKeys(NamedTuple):
    """Keys for the dates after the last condition."""

    regimes: Array
    noise: Array
    shock_law: Array


class Realised(NamedTuple):
    """What a particle stands for.

    Attributes:
        outputs: (dates, outputs) its path.
        tilt, violation: as `smc.particles.Particles` defines them.
    """

    outputs: Array
    tilt: Array
    violation: Array


def particle_shapes(filtered: Filtered, problem: Problem) -> list[Shape]:
    """The shapes of a particle's parts: `Noise`, then the other fields of `_Particle`.

    `filtered` may have a leading axis.
    """
    model = problem.model
    law = problem.shock_law
    normals_per_scale = 0 if law is None else law.normals_per_scale
    switches = isinstance(model.dynamics, LinearGivenRegimes)
    return [
        *noise_shapes(filtered, problem, problem.span),
        (problem.intervals,),
        (normals_per_scale, problem.span, len(model.shocks)),
        (problem.span if switches else 0,),
        scale_noise_shape(problem, problem.span),
    ]


def _parts(filtered: Filtered, problem: Problem, particle: Array) -> _Particle:
    shapes = particle_shapes(filtered, problem)
    chex.assert_shape(particle, (total_size(shapes),))
    *noise, intervals, scales, regimes, volatility = split(particle, shapes)
    return _Particle(Noise(*noise), intervals, scales, regimes, volatility)


def _regime_path(
    filtered: Filtered, problem: Problem, noise: Array, tail: _TailKeys | None
) -> RegimePath:
    """The regimes that `noise` stands for. A model without them stays in one."""
    dynamics = problem.model.dynamics
    dates = problem.span if tail is None else problem.horizon
    if not isinstance(dynamics, LinearGivenRegimes):
        return RegimePath(
            regimes=jnp.zeros(dates, int),
            means=jnp.zeros((dates, 1)),
            sds=jnp.ones((dates, 1)),
            log_weight=jnp.zeros(()),
        )

    assert problem.allowed is not None
    later_dates = dates - problem.span
    if tail is not None:
        noise = jnp.append(noise, jax.random.normal(tail.regimes, (later_dates,)))
    allowed = jnp.pad(problem.allowed, ((0, later_dates), (0, 0)), constant_values=1)
    return dynamics.draw_regimes(filtered, noise, allowed)


def _meet_linear(
    filtered: Filtered, problem: Problem, parts: _Particle, shift: Array, scale: Array
) -> tuple[Noise, Array]:
    """Noise that meets the points and the intervals, and its log weight."""
    law = law_of(filtered, problem, shift, scale)
    bridge = Bridge.of(law, problem.points + problem.intervals)
    log_density, box = bridge.given_points(problem, problem.values)
    drawn = box.draw(parts.intervals)
    targets = targets_of(problem.values, box, drawn.whitened)
    z = bridge.meet(parts.noise.flat(), targets)
    noise = Noise.from_flat(z, noise_shapes(filtered, problem, problem.span))
    return noise, log_density + drawn.log_weight


def _meet_nonlinear(
    filtered: Filtered, problem: Problem, parts: _Particle, shift: Array, scale: Array
) -> tuple[Noise, Array]:
    """Noise that meets the points, and its log weight, by a change of variables."""
    if not problem.points:
        return parts.noise, jnp.zeros(())
    start = jnp.zeros(problem.points)
    noise, root = solve_points(filtered, problem, parts.noise, shift, scale, start)
    usable = root.converged & jnp.isfinite(root.log_jacobian)
    log_density = norm.logpdf(root.position).sum() - root.log_jacobian
    return noise, jnp.where(usable, log_density, -jnp.inf)


def _meet(
    filtered: Filtered, problem: Problem, parts: _Particle, regimes: RegimePath
) -> tuple[Noise, Array]:
    """Meet the conditions, given the regimes and the shocks' scales.

    Returns:
        Noise whose `shocks` are those that a forecast reports, and its log weight.
    """
    law = problem.shock_law
    centre = 0.0 if law is None else law.centre[None]
    spread = (
        jnp.ones_like(parts.noise.shocks) if law is None else law.scales(parts.scales)
    )
    means = regimes.means[: problem.span]
    sds = regimes.sds[: problem.span]
    shift = jnp.broadcast_to(means + sds * centre, spread.shape)

    simulated = isinstance(problem.model.dynamics, Simulated)
    meet = _meet_nonlinear if simulated or problem.has_kinks else _meet_linear
    noise, log_weight = meet(filtered, problem, parts, shift, sds * spread)
    return noise._replace(shocks=centre + spread * noise.shocks), log_weight


def _path_in_regimes(
    filtered: Filtered, problem: Problem, noise: Noise, regimes: RegimePath
) -> Array:
    """The (dates, outputs) path, with the regime as its first named state."""
    model = problem.model
    driving = regimes.means + regimes.sds * noise.shocks
    outputs = path_of(filtered, problem, noise._replace(shocks=driving))
    if not isinstance(model.dynamics, LinearGivenRegimes):
        return outputs
    outputs = outputs.at[:, -len(model.shocks) :].set(noise.shocks)
    return outputs.at[:, len(model.observables)].set(regimes.regimes)


def realise(
    filtered: Filtered, problem: Problem, particle: Array, tail_key: Array | None = None
) -> Realised:
    """The path that a particle stands for, and its weight.

    Args:
        filtered: what the particle's parameters make of the data.
        problem: the scenario.
        particle: a vector with the parts that `particle_shapes` lists.
        tail_key: if given, the path runs on from the last condition to the horizon.
    """
    parts = _parts(filtered, problem, particle)
    tail = None if tail_key is None else _TailKeys(*jax.random.split(tail_key, 3))
    regimes = _regime_path(filtered, problem, parts.regimes, tail)
    if problem.has_scales:
        volatility = parts.volatility
        if tail is not None:  # such a model has no regimes to use this key
            shape = scale_noise_shape(problem, problem.horizon - problem.span)
            volatility = jnp.vstack(
                [volatility, jax.random.normal(tail.regimes, shape)]
            )
        filtered = with_scales(filtered, problem, volatility)
    noise, log_weight = _meet(filtered, problem, parts, regimes)

    tilt = regimes.log_weight + log_weight
    violation = jnp.zeros(())
    if problem.shock_law is not None:
        log_ratio, violation = problem.shock_law.weigh(noise.shocks)
        tilt += log_ratio

    if tail is not None:
        later = draw_tail(tail.noise, tail.shock_law, filtered, problem)
        noise = noise.followed_by(later)
    outputs = _path_in_regimes(filtered, problem, noise, regimes)
    violation += problem.violation(outputs)
    impossible = jnp.isnan(tilt) | jnp.isinf(violation)
    return Realised(outputs, jnp.where(impossible, -jnp.inf, tilt), violation)


def weigh(filtered: Filtered, problem: Problem, particle: Array) -> tuple[Array, Array]:
    """The tilt and the violation of a particle, as in `realise`."""
    realised = realise(filtered, problem, particle)
    return realised.tilt, realised.violation


def draw(
    key: Array, filtered: Filtered, problem: Problem, particle: Array | None = None
) -> Draw:
    """The path of a particle, up to the horizon.

    Args:
        key: a JAX random key.
        filtered: what the particle's parameters make of the data.
        problem: the scenario.
        particle: by default a new one, which suits a problem without conditions.
    """
    if particle is None:
        key, particle_key = jax.random.split(key)
        size = total_size(particle_shapes(filtered, problem))
        particle = jax.random.normal(particle_key, (size,))
    outputs = realise(filtered, problem, particle, key).outputs
    return Draw(
        outputs=outputs,
        miss=miss_of(problem, outputs, problem.values),
        log_probability=jnp.zeros(()),
        tries=jnp.full((), jnp.inf),
    )
