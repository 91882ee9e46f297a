"""A move of the paths that follows the cloud, beside those of Duan and Zhu (2020).

Their moves draw from the generator. Where its tail is thinner than the model's, they
seldom enter that tail and seldom leave it. The log probability then comes out too low
in most runs, and far too high in the few that start with a particle there. This move
draws from a Student t law fitted to the cloud, whose tail is heavier than a normal one.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bridgejax.backend.compilation import compiled
from bridgejax.backend.linalg import whitener
from bridgejax.scenarios.samplers.duan_zhu.support_boosting import (
    Parameters,
    SupportBoosting,
)
from bridgejax.smc.covariance import cloud_moments, regularised
from bridgejax.smc.particles import Mixing, Particles, metropolis

#: Each proposal has one of these correlations with the present path. The high ones keep
#: moving where the t law fits the cloud badly.
_CORRELATIONS = (0.0, 0.0, 0.7, 0.95)
_DEGREES_OF_FREEDOM = 3


def _propose_from(
    key: Array, points: Array, log_weights: Array, basis: Array
) -> tuple[Array, Array]:
    """Autoregressive steps that keep a t law with the points' centre and scale.

    Args:
        key: a JAX random key.
        points: (particles, size) the generator's noise.
        log_weights: (particles,) of the points, in the fit.
        basis: (size, free) the orthonormal directions in which to step.

    Returns:
        The new points, and the log ratios of that law's density, old over new.
    """
    noise_key, scale_key, correlation_key = jax.random.split(key, 3)
    coordinates = points @ basis
    mean, cov = cloud_moments(coordinates, log_weights)
    cov = regularised(cov)
    whiten, _ = whitener(cov)

    choices = jnp.asarray(_CORRELATIONS)
    correlation = jax.random.choice(correlation_key, choices, (len(points), 1))
    old = (coordinates - mean[None]) @ whiten.T
    # A t law is a normal one with a random variance, drawn here given the old point.
    degrees = _DEGREES_OF_FREEDOM + len(mean)
    old_distance = _DEGREES_OF_FREEDOM + jnp.sum(old**2, axis=1)
    normals = jax.random.normal(scale_key, (len(points), degrees))
    variance = old_distance / jnp.sum(normals**2, axis=1)
    fresh = jnp.sqrt(variance)[:, None] * jax.random.normal(noise_key, old.shape)
    new = correlation * old + jnp.sqrt(1 - correlation**2) * fresh
    new_distance = _DEGREES_OF_FREEDOM + jnp.sum(new**2, axis=1)
    step = (new - old) @ whiten @ cov @ basis.T
    return points + step, degrees / 2 * jnp.log(new_distance / old_distance)


@compiled
def _propose(
    key: Array, eta: Array, log_weights: Array, basis: Array
) -> tuple[Array, Array]:
    """New noise for each particle, and the log corrections of the acceptance ratios.

    Each half of the cloud proposes from the fit to the other half. A fit to a
    particle's own position would shrink the cloud, the more so the longer the paths.
    """
    first_key, second_key = jax.random.split(key)
    in_first = jnp.arange(len(eta)) < len(eta) // 2
    second_only = jnp.where(in_first, -jnp.inf, log_weights)
    first_only = jnp.where(in_first, log_weights, -jnp.inf)
    first, first_ratio = _propose_from(first_key, eta, second_only, basis)
    second, second_ratio = _propose_from(second_key, eta, first_only, basis)
    moved = jnp.where(in_first[:, None], first, second)
    log_ratio = jnp.where(in_first, first_ratio, second_ratio)
    # The particles' densities leave out the generator's, which its own moves cancel.
    generator_ratio = jnp.sum(eta**2 - moved**2, axis=1) / 2
    return moved, log_ratio + generator_ratio


@dataclasses.dataclass(frozen=True)
class FittedBoosting(SupportBoosting):
    """Support boosting, with as many moves from a t law fitted to the cloud."""

    @functools.cached_property
    def _basis(self) -> Array:
        """(size, free) the directions of the noise that keep the hard conditions."""
        whole_path = np.asarray(self.generator.projectors[0])
        of_intervals = np.asarray(self.generator.directions[0])
        values, vectors = np.linalg.eigh(whole_path + of_intervals.T @ of_intervals)
        return jnp.asarray(vectors[:, values > 0.5])

    @functools.cached_property
    def _evaluator(self) -> SupportBoosting:
        """A kernel whose segments are empty, so that it keeps the path it is given."""
        generator = self.generator._replace(
            projectors=jnp.zeros_like(self.generator.projectors),
            directions=jnp.zeros_like(self.generator.directions),
        )
        return dataclasses.replace(self, generator=generator)

    def _fitted_move(
        self, key: Array, particles: Particles, log_weights: Array, phi: Array
    ) -> tuple[Particles, Array]:
        """Move the paths alone. Returns the particles, and which of them accepted."""
        step_key, path_key, accept_key = jax.random.split(key, 3)
        position = particles.position
        eta, correction = _propose(step_key, position.eta, log_weights, self._basis)
        params, filtered, _ = particles.cache
        parameters = Parameters.from_posterior(params, filtered)
        if position.free is not None:
            parameters = self.evaluate(position.free)
        moved = position._replace(eta=eta)
        proposed, proposal = self._evaluator.propose(path_key, moved, parameters, 1)
        inside = proposal.new_log_weight > -jnp.inf
        correction = jnp.where(inside, correction, -jnp.inf)
        return metropolis(accept_key, particles, proposed, phi, correction)

    def __call__(
        self,
        key: Array,
        particles: Particles,
        log_weights: Array,
        phi: Array,
        tuning: None,
        moves: int,
    ) -> tuple[Particles, None, Mixing]:
        """Make `moves` of each kind. The acceptance reported is that of the paper's."""
        paper_key, fitted_key = jax.random.split(key)
        before = particles
        particles, _, paper = super().__call__(
            paper_key, particles, log_weights, phi, tuning, moves
        )
        if not self._basis.size:
            return particles, None, paper

        decisions = [paper.moved]
        for move in range(moves):
            move_key = jax.random.fold_in(fitted_key, move)
            particles, accepted = self._fitted_move(
                move_key, particles, log_weights, phi
            )
            decisions.append(accepted)
        mixing = self._mixing(before, particles, log_weights, decisions)
        return particles, None, mixing._replace(acceptance=paper.acceptance)
