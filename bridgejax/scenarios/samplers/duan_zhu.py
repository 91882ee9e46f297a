"""The bridge sampler of Duan and Zhu (2020), appendix A, on the common SMC engine."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.stats import norm

from bridgejax.backend.linalg import LOG_TWO_PI, whitener
from bridgejax.backend.parallel import compiled, map_particles
from bridgejax.backend.runtime import host_generator, take, to_numpy
from bridgejax.errors import ScenarioError
from bridgejax.families.dynamics import Linear
from bridgejax.families.filtered import Filtered
from bridgejax.inference.sampler import stage_table
from bridgejax.scenarios.bridges.direct import (
    Noise,
    draw_noise,
    error_root,
    path_of,
    state_root,
)
from bridgejax.scenarios.bridges.gaussian import miss_of
from bridgejax.scenarios.problem import Problem
from bridgejax.scenarios.samplers.autoregressive_proposal import Generator
from bridgejax.scenarios.samplers.draws import ParameterDraws, Sampled
from bridgejax.scenarios.samplers.moves import ParticleState
from bridgejax.scenarios.samplers.tempered import ADVICE
from bridgejax.smc import driver
from bridgejax.smc.evidence import normalising_constant
from bridgejax.smc.kernels import cloud_moments, measure_mixing, mixing_of_statistic
from bridgejax.smc.mixture import regularised
from bridgejax.smc.particles import Mixing, Particles, metropolis

_WALK = 0.2  # the random walk's step, in standard deviations of the cloud
# The paper redraws a segment outright, which cannot reach values that the generator finds rare and the model does not.
# Half of the moves therefore keep this correlation with the old noise.
_KEPT = 0.9


def _companion(
    key: Array, filtered: Filtered, problem: Problem, series: Array
) -> tuple[Noise, Array]:
    """Shocks and measurement errors given the conditioned `series`, (12)-(16), and the series' log density.

    The noise is drawn first and the other observables follow from it. The Dirac terms of A.5 therefore never
    arise, whether there is no measurement error or there are fewer shocks than states.
    """
    system, columns = filtered.system, np.asarray(problem.columns)
    assert system is not None
    block, on_errors = (
        system.observed.rows(columns),
        error_root(filtered, problem)[columns],
    )
    whiten, log_det = whitener(block.impact @ block.impact.T + on_errors @ on_errors.T)
    noise = draw_noise(key, filtered, problem, problem.span)

    def step(
        state: Array, item: tuple[Array, Array, Array]
    ) -> tuple[Array, tuple[Array, Array, Array]]:
        value, shock, error = item
        surprise = whiten @ (value - block.intercept - block.lagged @ state)
        pull = (surprise - whiten @ (block.impact @ shock + on_errors @ error)) @ whiten
        shock, error = shock + pull @ block.impact, error + pull @ on_errors
        return system.advance(state, shock), (
            shock,
            error,
            -(len(value) * LOG_TWO_PI + log_det + surprise @ surprise) / 2,
        )

    start = filtered.state.mean + state_root(filtered) @ noise.state
    _, (shocks, errors, log_densities) = lax.scan(
        step, start, (series, noise.shocks, noise.errors)
    )
    return noise._replace(shocks=shocks, errors=errors), log_densities.sum()


class _Proposal(NamedTuple):
    eta: Array
    noise: Noise
    tilt: Array  # (21) without the parameters' densities
    violation: Array
    new_weight: Array
    old_weight: Array


def _propose(
    item: tuple[Array, Filtered, Array],
    key: Array,
    problem: Problem,
    generator: Generator,
    choices: Array,
) -> _Proposal:
    number, filtered, eta = item
    keys = jax.random.split(jax.random.fold_in(key, number), 4)
    kept = _KEPT * (jax.random.bernoulli(keys[3]) & (choices > 1))
    eta, *weights = generator.redraw(
        keys[0], problem, eta, jax.random.randint(keys[1], (), 0, choices), kept
    )
    series = (generator.mean + generator.root @ eta).reshape(-1, problem.span).T
    noise, tilt = _companion(keys[2], filtered, problem, series)
    outputs = path_of(filtered, problem, noise)
    noisy, violation = problem.sd > 0, problem.violation(outputs)
    news = norm.logpdf(
        problem.measure(outputs)[: problem.points],
        problem.values,
        jnp.where(noisy, problem.sd, 1.0),
    )
    tilt += jnp.sum(jnp.where(noisy, news, 0.0)) - generator.log_density(eta)
    if problem.shock_law is not None:
        log_density, distance = problem.shock_law.log_density(noise.shocks)
        tilt, violation = (
            tilt + log_density - norm.logpdf(noise.shocks).sum(),
            violation + distance,
        )
    return _Proposal(
        eta,
        noise,
        jnp.where((filtered.status == 0) & ~jnp.isnan(tilt), tilt, -jnp.inf),
        violation,
        *weights,
    )


def _finish(
    item: tuple[Array, Filtered, Noise], key: Array, problem: Problem
) -> tuple[Array, Array]:
    """Run a path on from the last condition to the horizon."""
    number, filtered, noise = item
    keys, rest = (
        jax.random.split(jax.random.fold_in(key, number)),
        problem.horizon - problem.span,
    )
    tail = draw_noise(keys[0], filtered, problem, rest)
    shocks = (
        tail.shocks
        if problem.shock_law is None
        else problem.shock_law.sample(keys[1], rest)
    )
    noise = noise._replace(
        shocks=jnp.concatenate([noise.shocks, shocks]),
        errors=jnp.concatenate([noise.errors, tail.errors]),
    )
    outputs = path_of(filtered, problem, noise)
    return outputs, miss_of(problem, outputs, problem.values)


def _log_normal(points: Array, mean: Array, cov: Array) -> Array:
    whiten, log_det = whitener(regularised(cov))
    return (
        -(
            len(cov) * LOG_TWO_PI
            + log_det
            + jnp.sum(((points - mean) @ whiten.T) ** 2, axis=1)
        )
        / 2
    )


@compiled
def _mixed_proposal(
    key: Array, free: Array, mean: Array, cov: Array, walk_share: float
) -> tuple[Array, Array]:
    """h(new | old) of A.3, an independent normal mixed with a short random walk, and its log correction."""
    keys, cov = jax.random.split(key), regularised(cov)
    step = jax.random.normal(keys[0], free.shape) @ whitener(cov)[0] @ cov
    moved = jnp.where(
        jax.random.uniform(keys[1], (len(free), 1)) < walk_share,
        free + _WALK * step,
        mean[None] + step,
    )
    walk = _log_normal(moved, free, _WALK**2 * cov)
    return moved, jnp.logaddexp(
        walk, _log_normal(free, mean[None], cov)
    ) - jnp.logaddexp(walk, _log_normal(moved, mean[None], cov))


_compiled_log_normal = compiled(_log_normal)


@dataclasses.dataclass(frozen=True)
class _Boost:
    """Support boosting (25). Positions are (eta, parameters in free space or None)."""

    source: ParameterDraws
    problem: Problem
    generator: Generator
    feedback: bool
    initial: (
        tuple[Array, Array] | None
    )  # the moments of I(theta), when the posterior density is evaluated

    def init(self, particles: Particles) -> None:
        return None

    def propose(
        self,
        key: Array,
        eta: Array,
        held: tuple[Any, Filtered],
        free: Any,
        choices: int,
    ) -> tuple[Particles, _Proposal]:
        """Particles with a redrawn segment, at the parameters `held` or `free`."""
        base = gap = np.zeros(len(eta), eta.dtype)
        if self.initial is not None:
            *held, log_posterior = self.source.at(free)  # type: ignore[assignment]
            base = _compiled_log_normal(free, self.initial[0][None], self.initial[1])
            gap = log_posterior - base
        made = map_particles(
            _propose,
            (np.arange(len(eta)), held[1], eta),
            key,
            self.problem,
            self.generator,
            choices,
        )
        tilt = jnp.nan_to_num(made.tilt + gap, nan=-jnp.inf, neginf=-jnp.inf)
        return Particles(
            (made.eta, free),
            base,
            tilt,
            made.violation,
            ParticleState(*held, made.noise),
        ), made

    def __call__(
        self,
        key: Array,
        particles: Particles,
        log_weights: Array,
        phi: Array,
        tuning: Any,
        moves: int,
    ) -> tuple[Particles, Any, Mixing]:
        before, accepted = particles, []
        moments = (
            None
            if self.initial is None
            else cloud_moments(particles.position[1], log_weights)
        )
        for move in range(moves):
            keys = jax.random.split(jax.random.fold_in(key, move), 3)
            (eta, free), held, correction = particles.position, particles.cache[:2], 0.0
            if moments is not None:
                free, correction = _mixed_proposal(keys[0], free, *moments, 0.5)
            elif self.feedback:
                held = self.source.draws(keys[0], len(eta))
            proposed, made = self.propose(
                keys[1], eta, held, free, len(self.generator.projectors)
            )
            particles, taken = metropolis(
                keys[2],
                particles,
                proposed,
                phi,
                correction + made.new_weight - made.old_weight,
            )
            accepted.append(taken)
        mixing = mixing_of_statistic(before.tilt, particles.tilt, log_weights, accepted)
        # A move that leaves the intervals' values alone does little for them, so their memory counts too.
        ends = (
            Particles(
                cloud.position[0] @ self.generator.loading.T, None, cloud.tilt, None
            )
            for cloud in (before, particles)
        )
        return (
            particles,
            None,
            mixing._replace(
                memory=jnp.maximum(
                    mixing.memory,
                    measure_mixing(*ends, log_weights, mixing.moved).memory,
                )
            ),
        )


def sample(
    key: Array,
    source: ParameterDraws,
    problem: Problem,
    draws: int,
    feedback: bool,
    density: bool,
    progress: bool,
) -> Sampled:
    """`density` evaluates the posterior at new parameters; otherwise they are proposed from it, and it cancels."""
    model, keys = problem.model, jax.random.split(key, 7)
    if (
        not isinstance(model.dynamics, Linear)
        or problem.intervenes
        or not problem.columns
        or max(problem.columns) >= len(model.observables)
    ):
        raise ScenarioError(
            "The sampler of Duan and Zhu takes a linear model and conditions on observables that are not interventions."
        )
    if density and not (feedback and (source.tempered or source.exact is not None)):
        raise ScenarioError(
            'method="duan_zhu_density" updates the parameters, and needs a posterior from estimate or update.'
        )
    groups, index = (
        (1, source.spread(max(draws, 1024)))
        if feedback
        else source.grouped(max(draws, 1024))
    )
    count = len(index)
    held: tuple[Any, Filtered]
    generator = jax.device_put(
        Generator.of(problem, source.posterior.data, host_generator(keys[0]))
    )
    free, initial, normaliser, normaliser_error = None, None, 0.0, 0.0
    if density:
        located, log_posterior = source.located()
        initial = cloud_moments(located, jnp.zeros(len(located)))
        free, held = (
            _mixed_proposal(
                keys[1], jnp.zeros((count, located.shape[1])), *initial, 0.0
            )[0],
            (None, source.filtered),
        )
        normaliser, normaliser_error, _ = normalising_constant(
            keys[2], located, log_posterior, source.target.log_density
        )
    elif feedback:
        held = source.draws(keys[1], count, evenly=True)
    else:
        held = take((source.posterior.params, source.filtered), index)
    kernel = _Boost(source, problem, generator, feedback, initial)
    particles, made = kernel.propose(
        keys[3], jnp.tile(generator.start, (count, 1)), held, free, 1
    )
    settings = driver.Settings(
        0.5,
        memory=0.3,
        final_memory=0.3,
        most_final_moves=144,
        most_stages=300,
        count_duplicates_once=True,
        groups=groups,
    )
    state = driver.init(
        particles, kernel, settings, made.new_weight + generator.log_hard
    )
    state, history = driver.temper(
        keys[4],
        state,
        kernel,
        settings,
        progress="scenario" if progress else None,
        advice=ADVICE,
    )
    params, filtered, noise = take(
        to_numpy(state.particles.cache),
        host_generator(keys[5]).permutation(np.arange(draws) * count // draws),
    )
    outputs, miss = to_numpy(
        map_particles(_finish, (np.arange(draws), filtered, noise), keys[6], problem)
    )
    evidence, error = driver.evidence(state, history)
    diagnostics = {
        "method": "duan_zhu" + "_density" * density,
        "stages": stage_table(history),
        "memory": driver.final_memory(history),
    }
    return Sampled(
        params,
        outputs,
        miss,
        evidence - normaliser,
        math.hypot(error, normaliser_error),
        diagnostics,
    )
