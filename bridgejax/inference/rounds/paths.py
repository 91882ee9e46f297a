"""The two tempering paths that start nearer to the posterior than the prior does.

One starts from a proposal, and the other from an old posterior, as in equation (14) of
Cai et al. (2020). The path from the prior is the `Target` itself.
"""

import dataclasses
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bridgejax.backend.arrays import bookkeeping, xp
from bridgejax.backend.constants import constant
from bridgejax.backend.parallel import vectorised
from bridgejax.errors import SamplerError
from bridgejax.families.prior import Params, Prior
from bridgejax.families.protocol import SEEDS
from bridgejax.families.scoring import score, scores
from bridgejax.inference.posterior import Posterior
from bridgejax.inference.target import Points, Target, pack, unpack, with_seeds
from bridgejax.priors.marginal import Marginal
from bridgejax.smc.mixture import Mixture
from bridgejax.smc.particles import Particles
from bridgejax.smc.warp import Warp

#: The share of the new prior that may lie where the old model rules everything out.
_MOST_UNCOVERED = 0.002
#: So many old draws, and one in so many of them, must lie within the new prior.
_FEWEST_INSIDE = 32
_RAREST_INSIDE = 20


_log_prob = bookkeeping(Mixture.log_prob)
_sample = bookkeeping(Mixture.sample, static=("count",))
_unwarp = bookkeeping(Warp.inverse)


@bookkeeping
def _relative_to(particles: Particles, log_proposal: Array) -> Particles:
    tilt = particles.base + particles.tilt - log_proposal
    tilt = xp.where(xp.isfinite(tilt), tilt, -xp.inf)
    return particles._replace(base=log_proposal, tilt=tilt)


@bookkeeping
def _as_warped(particles: Particles, warp: Warp, positions: Array) -> Particles:
    """Particles of free space, with the densities of their warped `positions`."""
    slopes = warp.inverse_slopes(xp.atleast_2d(positions))
    log_jacobian = xp.log(slopes).sum(axis=1).reshape(particles.base.shape)
    return particles._replace(position=positions, base=particles.base + log_jacobian)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class FromProposal:
    """The path whose base is a proposal, and whose tilt is the importance weight.

    The proposal and the particles are in the coordinates of `warp`, if there is one.
    """

    target: Target
    proposal: Mixture
    warp: Warp | None = None

    @property
    def size(self) -> int:
        """The dimension of free space."""
        return self.target.size

    def free(self, positions: Array) -> Array:
        """The points of free space at (particles, size) positions."""
        return positions if self.warp is None else _unwarp(self.warp, positions)

    def __call__(self, position: Array) -> Particles:
        """One particle, differentiably."""
        particle = self.target(self.free(position[None])[0])
        if self.warp is not None:
            particle = _as_warped(particle, self.warp, position)
        return _relative_to(particle, self.proposal.log_prob(position[None])[0])

    def evaluate(self, positions: Array, seeds: Points | None = None) -> Particles:
        """The particles at (particles, size) positions."""
        particles = self.target.evaluate(self.free(positions), seeds)
        if self.warp is not None:
            particles = _as_warped(particles, self.warp, positions)
        return self.relative(particles)

    def relative(self, particles: Particles) -> Particles:
        """The target's particles, in the proposal's coordinates, as this path's."""
        return _relative_to(particles, _log_prob(self.proposal, particles.position))

    def draw(self, key: Array, count: int) -> Particles:
        """Independent draws from the proposal."""
        positions = _sample(self.proposal, key, count)
        return self.evaluate(positions, self.target.draw_seeds(key, count))


class _NewTerms(NamedTuple):
    """The cache of a particle between two posteriors: its terms under the new one."""

    base: Array
    tilt: Array
    log_likelihood: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class FromPosterior:
    """The path whose base is an old posterior, and whose tilt is the new over the old.

    The two models estimate the same parameters. Free space is the new one's. If both
    likelihoods are random they share their seeds, so that much of the noise cancels.
    """

    old: Target
    new: Target

    @property
    def size(self) -> int:
        """The dimension of free space."""
        return self.new.size

    @property
    def leaves_a_harder_likelihood(self) -> bool:
        """Whether the old one needs seeds or lacks gradients, unlike the new one."""
        if self.new.state_particles is None and self.old.state_particles is not None:
            return True
        return self.new.is_smooth and not self.old.is_smooth

    def __call__(self, free: Array) -> Particles:
        """The particle at one (size,) point, differentiably."""
        chex.assert_rank(free, 1)
        old = self.old
        params, log_jacobian = self.new.prior.constrain(free)
        old_params = self._for_old_model(params, ())
        log_likelihood, log_system_prior, _ = score(old_params, old.model, old.sample)
        under_new = self.new(free)
        log_prior = old.prior.log_prob(params)
        log_old = log_prior + log_jacobian + log_likelihood + log_system_prior
        return _relative_to_old(under_new, log_old)

    def evaluate(self, free: Points, seeds: Points | None = None) -> Particles:
        """The particles at (points, size)."""
        log_old = self._log_old(free, seeds)
        return _relative_to_old(self.new.evaluate(free, seeds), log_old)

    def _log_old(
        self, free: Points, seeds: Points | None, old_tilt: Points | None = None
    ) -> Array:
        """The old log density at (points, size). The old target's tilt may be known."""
        old = self.old
        new_prior = self.new.prior
        params, log_prior, log_jacobian = unpack(free, new_prior)
        if old.prior is not new_prior:
            log_prior = vectorised(_log_prior, params, old.prior)
        if old_tilt is None:
            old_params = self._for_old_model(params, (len(free),))
            if old.state_particles is not None:
                old_params = with_seeds(old_params, seeds)
            scored = scores(old_params, old.model, old.sample)
            log_likelihood, log_system_prior, _ = scored
            old_tilt = log_likelihood + log_system_prior
        return log_prior + log_jacobian + old_tilt

    def widens_support(self, prior_draws: Particles) -> bool:
        """Whether the new prior, of which these are draws, allows what was ruled out.

        Tempering keeps to where both densities are positive, and would miss that part.
        """
        if _bounds_widen(self.old.prior, self.new.prior):
            return True
        old_tails, new_tails = self.old.prior.tails, self.new.prior.tails
        if not np.array_equal(old_tails or (), new_tails or ()):
            return True  # the old density is not known beyond the new prior's edges
        log_old = self._log_old(prior_draws.position, prior_draws.seeds)
        return bool(np.isinf(log_old).mean() > _MOST_UNCOVERED)

    def old_points(self, old: Posterior) -> tuple[Array, np.ndarray]:
        """The old draws as (draws, size) points, and the draw that each one is.

        A draw outside the new prior has no place in its free space: a copy of another
        stands in.
        """
        prior = self.new.prior
        draws = old.model.prior.flatten(old.params)
        params = prior.complete_batch({name: draws[name] for name in prior.free})
        inside = np.isfinite(vectorised(_log_prior, params, prior))
        if inside.sum() < max(_FEWEST_INSIDE, len(old) / _RAREST_INSIDE):
            raise SamplerError(
                f"Only {inside.sum()} of {len(old)} draws lie within the new prior, "
                "too few to move. Use estimate."
            )
        stand_in = np.where(inside, np.arange(len(old)), inside.argmax())
        return pack(params, prior)[stand_in], stand_in

    def starting_cloud(
        self, key: Array, old: Posterior
    ) -> tuple[Particles, np.ndarray]:
        """The old draws as particles, and log weights: -inf outside the new prior."""
        free, stand_in = self.old_points(old)
        old_tilt = None
        if not old.model.system_prior_names:
            old_tilt = old.log_likelihood[stand_in].astype(jnp.result_type(float))
        seeds = self.new.draw_seeds(key, len(old))
        if SEEDS in old.params:
            seeds = old.params[SEEDS][stand_in]
        log_old = self._log_old(free, seeds, old_tilt)
        cloud = _relative_to_old(self.new.evaluate(free, seeds), log_old)
        return cloud, np.where(stand_in == np.arange(len(old)), 0.0, -np.inf)

    def _for_old_model(self, params: Params, leading: tuple[int, ...]) -> Params:
        """The same estimated parameters, with the old model's fixed ones."""
        prior = self.old.prior
        draws = self.new.prior.flatten(params)
        estimated = {name: draws[name] for name in prior.free}
        fixed = {
            name: jnp.broadcast_to(constant(value), leading + value.shape)
            for name, value in prior.fixed.items()
        }
        return prior.nest(estimated | fixed)


def under_new_target(particles: Particles) -> Particles:
    """Particles between two posteriors as the new `Target` would give them."""
    terms: _NewTerms = particles.cache
    return particles._replace(
        base=terms.base, tilt=terms.tilt, cache=terms.log_likelihood
    )


def _log_prior(params: Params, prior: Prior) -> Array:
    return prior.log_prob(params)


@bookkeeping
def _relative_to_old(new: Particles, log_old: Array) -> Particles:
    """The path's particles, from the new target's and the old log density."""
    tilt = xp.where(xp.isfinite(log_old), new.base + new.tilt - log_old, -xp.inf)
    return new._replace(
        base=log_old,
        tilt=xp.where(xp.isnan(tilt), -xp.inf, tilt),
        cache=_NewTerms(new.base, new.tilt, new.cache),
    )


def _bounds_widen(old: Prior, new: Prior) -> bool:
    """Whether some parameter may now pass a bound that it had."""
    for name, after in new.free.items():
        before = old.free[name]
        if not isinstance(before, Marginal):
            continue
        # A prior from numpyro states no bounds.
        lower = after.lower if isinstance(after, Marginal) else -np.inf
        upper = after.upper if isinstance(after, Marginal) else np.inf
        if np.any(lower < before.lower) or np.any(upper > before.upper):
            return True
    return False
