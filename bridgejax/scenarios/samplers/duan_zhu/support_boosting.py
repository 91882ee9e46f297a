"""The particles of Duan and Zhu (2020), and the moves that they call support boosting.

A particle is a parameter draw and a path of the conditioned series, which the generator
proposes. The shocks follow from these. Equation and section numbers are that paper's.
"""

import dataclasses
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.stats import norm

from bridgejax.backend.compilation import compiled
from bridgejax.backend.linalg import LOG_TWO_PI, whitener
from bridgejax.backend.parallel import map_particles
from bridgejax.backend.status import Status
from bridgejax.families.prior import Params
from bridgejax.families.protocol import Filtered
from bridgejax.paths.gaussian import LinearGaussian
from bridgejax.paths.law import Noise
from bridgejax.scenarios.problem import Problem
from bridgejax.scenarios.samplers.draws import ParameterDraws
from bridgejax.scenarios.samplers.duan_zhu.generator import Generator
from bridgejax.smc.covariance import cloud_moments, regularised
from bridgejax.smc.particles import (
    Mixing,
    Particles,
    measure_mixing,
    metropolis,
    mixing_of_statistic,
)

#: The random walk's step, in standard deviations of the cloud, and its share of moves.
_WALK_STEP = 0.2
_WALK_SHARE = 0.5
#: The paper redraws a segment outright, which cannot reach values that the generator
#: finds rare and the model does not. Half of the moves therefore keep this correlation
#: with the old noise.
_CORRELATION = 0.9
#: The paper also redraws the model's noise outright. That is seldom accepted where the
#: series say much about earlier shocks, as under a moving average. Each move therefore
#: keeps one of these correlations with the old noise.
_NOISE_CORRELATIONS = (0.0, 0.9, 0.97, 0.99)


class Position(NamedTuple):
    """The `position` of the particles.

    Attributes:
        eta: (particles, size) the generator's noise.
        z: (particles, size) the model's noise, before it is fitted to the series.
        free: the parameters in free space, if their density is evaluated.
    """

    eta: Array
    z: Array
    free: Array | None


class Cache(NamedTuple):
    """The `cache` of the particles: all that their paths are simulated from."""

    params: Params
    filtered: Filtered
    noise: Noise


class Parameters(NamedTuple):
    """Each particle's parameters, with the terms that they add to its log density.

    Attributes:
        params, filtered: the parameters, and what they make of the data.
        free: as in `Position`.
        base: (particles,) their log density at temperature zero, I(theta) of A.1.
        tilt: (particles,) their log posterior less `base`.
    """

    params: Params
    filtered: Filtered
    free: Array | None
    base: Array | np.ndarray
    tilt: Array | np.ndarray

    @classmethod
    def from_posterior(cls, params: Params, filtered: Filtered) -> "Parameters":
        """Draws from the posterior itself, whose density cancels from every ratio."""
        zeros = np.zeros(len(filtered.status), jnp.result_type(float))
        return cls(params, filtered, free=None, base=zeros, tilt=zeros)


def _noise_given_series(
    z: Array, law: LinearGaussian, problem: Problem, series: Array
) -> tuple[Noise, Array]:
    """Shocks and measurement errors given the conditioned series: (12)-(16).

    The standard normal vector `z` is fitted to the series, and the other observables
    follow from it. The Dirac terms of A.5 therefore never arise, whether there is no
    measurement error or there are fewer shocks than states.

    Returns:
        The noise, and the log density of the series under the model.
    """
    chex.assert_shape(series, (problem.span, len(problem.columns)))
    columns = np.asarray(problem.columns)
    rows = law.at(0).observed.rows(columns)  # only their intercepts may be dated
    on_errors = law.error_loadings(0, columns)
    whiten, log_det = whitener(rows.impact @ rows.impact.T + on_errors @ on_errors.T)

    def step(
        state: Array, item: tuple[Array, ...]
    ) -> tuple[Array, tuple[Array, Array, Array]]:
        date, values, shock, error = item
        system = law.at(date)
        surprise = whiten @ (
            values - system.observed.intercept[columns] - rows.lagged @ state
        )
        drawn_surprise = whiten @ (rows.impact @ shock + on_errors @ error)
        pull = (surprise - drawn_surprise) @ whiten
        shock = shock + pull @ rows.impact
        error = error + pull @ on_errors
        log_density = -(len(values) * LOG_TWO_PI + log_det + surprise @ surprise) / 2
        return system.advance(state, shock), (shock, error, log_density)

    noise = law.noise_from(z, problem.span)
    dates = (jnp.arange(problem.span), series, noise.shocks, noise.errors)
    _, by_date = lax.scan(step, law.last_state(noise), dates)
    shocks, errors, log_densities = by_date
    return noise._replace(shocks=shocks, errors=errors), log_densities.sum()


def _log_news_density(problem: Problem, outputs: Array) -> Array:
    """The log density of the `observed` conditions, given a path."""
    noisy = problem.sd > 0
    points = problem.measure(outputs)[: problem.points]
    terms = norm.logpdf(points, problem.values, jnp.where(noisy, problem.sd, 1.0))
    return jnp.sum(jnp.where(noisy, terms, 0.0))


class Proposal(NamedTuple):
    """A proposed path.

    Attributes:
        eta, z: as in `Position`.
        noise: the model's noise that gives the same series.
        tilt: the log of (21), without the densities of the parameters.
        violation: the distance from the conditions that are only checked.
        new_log_weight, old_log_weight: as `Generator.redraw` returns them.
    """

    eta: Array
    z: Array
    noise: Noise
    tilt: Array
    violation: Array
    new_log_weight: Array
    old_log_weight: Array


def _propose_noise(key: Array, z: Array) -> Array:
    """An autoregressive step, which keeps the standard normal law of `z`."""
    correlation_key, fresh_key = jax.random.split(key)
    correlation = jax.random.choice(correlation_key, jnp.asarray(_NOISE_CORRELATIONS))
    fresh = jax.random.normal(fresh_key, z.shape)
    return correlation * z + jnp.sqrt(1 - correlation**2) * fresh


def _propose_path(
    item: tuple[Array, Filtered, Array, Array],
    key: Array,
    problem: Problem,
    generator: Generator,
    segments: Array,
) -> Proposal:
    """Redraw one of the first `segments`. If that is one, redraw the path outright."""
    number, filtered, eta, z = item
    keys = jax.random.split(jax.random.fold_in(key, number), 4)
    redraw_key, segment_key, noise_key, correlation_key = keys
    correlated = jax.random.bernoulli(correlation_key) & (segments > 1)
    segment = jax.random.randint(segment_key, (), 0, segments)
    eta, new_log_weight, old_log_weight = generator.redraw(
        redraw_key, problem, eta, segment, _CORRELATION * correlated
    )
    series = generator.series(eta, problem.span)
    z = _propose_noise(noise_key, z)
    assert isinstance(filtered.law, LinearGaussian)
    noise, tilt = _noise_given_series(z, filtered.law, problem, series)

    outputs = filtered.law.path(noise)
    violation = problem.violation(outputs)
    tilt += _log_news_density(problem, outputs) - generator.log_density(eta)
    if problem.shock_law is not None:
        log_density, distance = problem.shock_law.log_density(noise.shocks)
        tilt = tilt + log_density - norm.logpdf(noise.shocks).sum()
        violation += distance
    usable = (filtered.status == Status.OK) & ~jnp.isnan(tilt)
    tilt = jnp.where(usable, tilt, -jnp.inf)
    return Proposal(eta, z, noise, tilt, violation, new_log_weight, old_log_weight)


@compiled
def _log_normal(points: Array, means: Array, cov: Array) -> Array:
    """The normal log density of (points, size), around one row of means or one each."""
    whiten, log_det = whitener(regularised(cov))
    distances = jnp.sum(((points - means) @ whiten.T) ** 2, axis=1)
    return -(len(cov) * LOG_TWO_PI + log_det + distances) / 2


@compiled
def propose_parameters(
    key: Array, free: Array, mean: Array, cov: Array, walk_share: float
) -> tuple[Array, Array]:
    """h(new | old) of A.3: an independent normal, mixed with a short random walk.

    Args:
        key: a JAX random key.
        free: (particles, size) the present parameters in free space.
        mean, cov: of the independent normal.
        walk_share: the chance of a random-walk step.

    Returns:
        The proposals, and the log corrections, which hold for a share of one half.
    """
    chex.assert_shape(free, (None, len(mean)))
    step_key, kind_key = jax.random.split(key)
    cov = regularised(cov)
    whiten, _ = whitener(cov)
    step = jax.random.normal(step_key, free.shape) @ whiten @ cov
    walks = jax.random.uniform(kind_key, (len(free), 1)) < walk_share
    moved = jnp.where(walks, free + _WALK_STEP * step, mean[None] + step)

    log_walk = _log_normal(moved, free, _WALK_STEP**2 * cov)
    backward = jnp.logaddexp(log_walk, _log_normal(free, mean[None], cov))
    forward = jnp.logaddexp(log_walk, _log_normal(moved, mean[None], cov))
    return moved, backward - forward


@dataclasses.dataclass(frozen=True)
class SupportBoosting:
    """The Metropolis-Hastings move (25), as a `smc.particles.Kernel`.

    Attributes:
        parameter_draws: the posterior.
        problem: the scenario.
        generator: proposes the paths.
        feedback: whether the parameters move too.
        initial: the mean and covariance of I(theta) in free space, if the posterior
            density is evaluated. If None, parameters are proposed from the posterior.
    """

    parameter_draws: ParameterDraws
    problem: Problem
    generator: Generator
    feedback: bool
    initial: tuple[Array, Array] | None = None

    def init(self, particles: Particles) -> None:
        """Nothing to tune."""
        return None

    def evaluate(self, free: Array) -> Parameters:
        """The parameters at (particles, size) of free space. It needs `initial`."""
        assert self.initial is not None
        mean, cov = self.initial
        params, filtered, log_posterior = self.parameter_draws.evaluate(free)
        base = _log_normal(free, mean[None], cov)
        return Parameters(params, filtered, free, base, tilt=log_posterior - base)

    def propose(
        self, key: Array, position: Position, parameters: Parameters, segments: int
    ) -> tuple[Particles, Proposal]:
        """Particles that have these parameters, and one segment of their path redrawn.

        Args:
            key: a JAX random key.
            position: that of the present particles.
            parameters: those of the new particles.
            segments: among how many of the generator's segments to choose.
        """
        numbers = np.arange(len(position.eta))
        items = (numbers, parameters.filtered, position.eta, position.z)
        proposal: Proposal = map_particles(
            _propose_path, items, key, self.problem, self.generator, segments
        )
        tilt = proposal.tilt + parameters.tilt
        particles = Particles(
            position=Position(proposal.eta, proposal.z, parameters.free),
            base=parameters.base,
            tilt=jnp.nan_to_num(tilt, nan=-jnp.inf, neginf=-jnp.inf),
            violation=proposal.violation,
            cache=Cache(parameters.params, parameters.filtered, proposal.noise),
        )
        return particles, proposal

    def _next_parameters(
        self, key: Array, particles: Particles, moments: tuple[Array, Array] | None
    ) -> tuple[Parameters, Array | float]:
        """Proposed parameters, and the log corrections of their acceptance ratios."""
        if moments is not None:
            free, correction = propose_parameters(
                key, particles.position.free, *moments, _WALK_SHARE
            )
            return self.evaluate(free), correction
        if self.feedback:
            params, filtered = self.parameter_draws.draw(key, len(particles.tilt))
        else:
            params, filtered, _ = particles.cache
        return Parameters.from_posterior(params, filtered), 0.0

    def _mixing(
        self,
        before: Particles,
        after: Particles,
        log_weights: Array,
        decisions: list[Array],
    ) -> Mixing:
        """The worse of the mixing of the tilt and that of the intervals' values.

        A move that leaves those values alone does little for them, so they count too.
        So do parameters that move under their density.
        """

        def interval_values(cloud: Particles) -> Particles:
            values = cloud.position.eta @ self.generator.loading.T
            if cloud.position.free is not None:
                values = jnp.hstack([values, cloud.position.free])
            return Particles(values, base=None, tilt=cloud.tilt, violation=None)

        mixing = mixing_of_statistic(before.tilt, after.tilt, log_weights, decisions)
        of_intervals = measure_mixing(
            interval_values(before), interval_values(after), log_weights, mixing.moved
        )
        return mixing._replace(memory=jnp.maximum(mixing.memory, of_intervals.memory))

    def __call__(
        self,
        key: Array,
        particles: Particles,
        log_weights: Array,
        phi: Array,
        tuning: None,
        moves: int,
    ) -> tuple[Particles, None, Mixing]:
        """Move the parameters and a segment of the path together."""
        before = particles
        segments = len(self.generator.projectors)
        moments = None
        if self.initial is not None:
            mean, cov = cloud_moments(particles.position.free, log_weights)
            # A normal law only as wide as the cloud would never fill a heavier tail.
            moments = (mean, (1 + 2 / len(mean)) * cov)

        decisions = []
        for move in range(moves):
            keys = jax.random.split(jax.random.fold_in(key, move), 3)
            params_key, path_key, accept_key = keys
            parameters, correction = self._next_parameters(
                params_key, particles, moments
            )
            proposed, proposal = self.propose(
                path_key, particles.position, parameters, segments
            )
            correction = correction + proposal.new_log_weight - proposal.old_log_weight
            particles, accepted = metropolis(
                accept_key, particles, proposed, phi, correction
            )
            decisions.append(accepted)
        return particles, None, self._mixing(before, particles, log_weights, decisions)
