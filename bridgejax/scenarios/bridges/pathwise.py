"""Weights and draws when the path cannot be integrated out: events, shock laws, regimes, nonlinear models.

A particle is one standard normal vector. It sets the regimes and the shocks' scales, given which a linear
model is Gaussian and meets its conditions by its own bridge. A nonlinear model meets them by Newton's method.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.stats import norm

from bridgejax.backend.linalg import epsilon, inverse, largest
from bridgejax.families.filtered import Filtered
from bridgejax.scenarios.bridges.direct import (
    Bridge,
    Noise,
    draw_noise,
    law_of,
    noise_shapes,
    path_of,
    split,
    targets_of,
    total_size,
)
from bridgejax.scenarios.bridges.gaussian import Draw, miss_of
from bridgejax.scenarios.problem import Problem

_NEWTON_STEPS = 60


def particle_shapes(filtered: Filtered, problem: Problem) -> list[tuple[int, ...]]:
    """The parts of a particle: `Noise`, then the noise of the intervals, of the scales and of the regimes."""
    span, depth = (
        problem.span,
        0 if problem.shock_law is None else problem.shock_law.depth,
    )
    more = [
        (problem.intervals,),
        (depth, span, len(problem.model.shocks)),
        (span * (getattr(problem.model.dynamics, "count", 0) > 0),),
    ]
    return [*noise_shapes(filtered, problem, span), *more]


class Root(NamedTuple):
    """The outcome of Newton's method."""

    position: Array
    converged: Array
    log_jacobian: Array  # of the conditions in the directions of `problem.basis`


def solve_points(
    filtered: Filtered,
    problem: Problem,
    noise: Noise,
    shift: Array,
    scale: Array,
    start: Array,
) -> tuple[Noise, Root]:
    """Replace the part of the noise along `problem.basis` so that a nonlinear model meets its points."""
    shapes, (basis, usual) = (
        noise_shapes(filtered, problem, problem.span),
        problem.basis,
    )
    fixed = noise.flat() - (basis @ noise.flat()) @ basis

    def gap(position: Array) -> tuple[Array, Array]:
        z = Noise(*split(fixed + position @ basis, shapes))
        rows = problem.measure(
            path_of(filtered, problem, z._replace(shocks=shift + scale * z.shocks))
        )[: problem.points]
        value = rows + problem.sd * z.news - problem.values
        return value, value

    tolerance = epsilon(fixed) ** 0.7 * (1 + largest(problem.values))

    def improve(state: tuple[Any, ...]) -> tuple[Any, ...]:
        position, _, _, count = state
        jacobian, value = jax.jacfwd(gap, has_aux=True)(position)
        undo, log_det = inverse(jacobian)
        # Where the model is flat, as under a floor, the usual slope points the way out.
        step = jnp.where(
            jnp.isfinite(undo).all(), undo @ value, (1 + count) * usual @ value
        )
        done = largest(value) <= tolerance
        return (
            jnp.where(
                done,
                position,
                position - step / jnp.maximum(1.0, largest(step) / (2.0 + count)),
            ),
            done,
            log_det,
            count + 1,
        )

    state = (start, jnp.asarray(False), jnp.zeros(()), jnp.zeros(()))
    position, done, log_det, _ = lax.while_loop(
        lambda s: ~s[1] & (s[3] < _NEWTON_STEPS), improve, state
    )
    return Noise(*split(fixed + position @ basis, shapes)), Root(
        position, done, log_det
    )


def realise(
    filtered: Filtered, problem: Problem, particle: Array, tail_key: Array | None = None
) -> tuple[Array, Array, Array]:
    """A particle's path, tilt and violation. With `tail_key` the path runs on, unconditioned, to the horizon."""
    model, law, span = problem.model, problem.shock_law, problem.span
    *parts, placed, mixing, switching = split(
        particle, particle_shapes(filtered, problem)
    )
    noise, dates, tilt = (
        Noise(*parts),
        span if tail_key is None else problem.horizon,
        jnp.zeros(()),
    )
    keys = None if tail_key is None else jax.random.split(tail_key, 3)

    # The state equation is hit by level + size * (centre + spread * noise); the bracket is "the shock".
    level, size = jnp.zeros((dates, 1)), jnp.ones((dates, 1))
    if getattr(model.dynamics, "count", 0):
        switching = (
            switching
            if keys is None
            else jnp.append(switching, jax.random.normal(keys[0], (dates - span,)))
        )
        allowed = jnp.pad(
            problem.allowed, ((0, dates - span), (0, 0)), constant_values=1
        )
        regimes, level, size, tilt = model.dynamics.draw_regimes(
            filtered, switching, allowed
        )
    centre, spread = (
        (0.0, jnp.ones_like(noise.shocks))
        if law is None
        else (law.centre[None], law.scales(mixing))
    )
    shift, scale = (
        jnp.broadcast_to(level[:span] + size[:span] * centre, spread.shape),
        size[:span] * spread,
    )

    if filtered.system is not None:
        bridge = Bridge.of(
            law_of(filtered, problem, shift, scale), problem.points + problem.intervals
        )
        log_density, box = bridge.given_points(problem, problem.values)
        t, log_weight, _ = box.draw(placed)
        z = bridge.meet(noise.flat(), targets_of(problem.values, box, t))
        noise, tilt = (
            Noise(*split(z, noise_shapes(filtered, problem, span))),
            tilt + log_density + log_weight,
        )
    elif problem.points:
        noise, root = solve_points(
            filtered, problem, noise, shift, scale, jnp.zeros(problem.points)
        )
        usable = root.converged & jnp.isfinite(root.log_jacobian)
        tilt += jnp.where(
            usable, norm.logpdf(root.position).sum() - root.log_jacobian, -jnp.inf
        )

    shocks, violation = centre + spread * noise.shocks, jnp.zeros(())
    if law is not None:
        log_ratio, violation = law.weigh(shocks)
        tilt += log_ratio
    if keys is not None:
        tail = draw_noise(keys[1], filtered, problem, dates - span)
        shocks = jnp.concatenate(
            [shocks, tail.shocks if law is None else law.sample(keys[2], dates - span)]
        )
        noise = noise._replace(errors=jnp.concatenate([noise.errors, tail.errors]))
    outputs = path_of(filtered, problem, noise._replace(shocks=level + size * shocks))
    if getattr(model.dynamics, "count", 0):
        outputs = (
            outputs.at[:, -shocks.shape[1] :]
            .set(shocks)
            .at[:, len(model.observables)]
            .set(regimes)
        )
    violation += problem.violation(outputs)
    return (
        outputs,
        jnp.where(jnp.isnan(tilt) | jnp.isinf(violation), -jnp.inf, tilt),
        violation,
    )


def weigh(filtered: Filtered, problem: Problem, particle: Array) -> tuple[Array, Array]:
    """The tilt and the violation of a particle."""
    return realise(filtered, problem, particle)[1:]


def draw(
    key: Array, filtered: Filtered, problem: Problem, particle: Array | None = None
) -> Draw:
    """The whole path of a particle, or an unconditional one."""
    if particle is None:
        key, own = jax.random.split(key)
        particle = jax.random.normal(
            own, (total_size(particle_shapes(filtered, problem)),)
        )
    outputs = realise(filtered, problem, particle, key)[0]
    return Draw(
        outputs,
        miss_of(problem, outputs, problem.values),
        jnp.zeros(()),
        jnp.full((), jnp.inf),
    )
