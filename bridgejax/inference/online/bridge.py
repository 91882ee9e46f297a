"""The densities between two posteriors: equation (14) of Cai et al. (2020)."""

import dataclasses
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bridgejax.backend.compilation import compiled
from bridgejax.backend.constants import constant
from bridgejax.backend.parallel import vectorised
from bridgejax.errors import SamplerError
from bridgejax.families.prior import Params, Prior
from bridgejax.families.scoring import score, scores
from bridgejax.inference.posterior import Posterior
from bridgejax.inference.target import Points, Target, pack, unpack
from bridgejax.priors.marginal import Marginal
from bridgejax.smc.particles import Particles

#: The share of the new prior that may lie where the old model rules everything out.
_MOST_UNCOVERED = 0.002
#: So many old draws, and one in so many of them, must lie within the new prior.
_FEWEST_INSIDE = 32
_RAREST_INSIDE = 20


class _NewTerms(NamedTuple):
    """The cache of a bridge's particle: its terms under the new `Target`."""

    base: Array
    tilt: Array
    log_likelihood: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Bridge:
    """The tempering path from one posterior to another, in the new model's free space.

    Its particles' base is the old posterior, and their tilt is the new over the old.

    Attributes:
        old, new: the posteriors. Their models estimate the same parameters.
    """

    old: Target
    new: Target

    @property
    def size(self) -> int:
        """The dimension of free space."""
        return self.new.size

    def __call__(self, free: Array) -> Particles:
        """The particle at one (size,) point, differentiably."""
        chex.assert_rank(free, 1)
        old = self.old
        params, log_jacobian = self.new.model.prior.constrain(free)
        old_params = self._for_old_model(params, ())
        log_likelihood, log_system_prior, _ = score(old_params, old.model, old.sample)
        under_new = self.new(free)
        log_prior = old.model.prior.log_prob(params)
        log_old = log_prior + log_jacobian + log_likelihood + log_system_prior
        return _relative_to_old(under_new, log_old)

    def evaluate(self, free: Points, old_tilt: Points | None = None) -> Particles:
        """The particles at many points.

        Args:
            free: (points, size).
            old_tilt: (points,) the old log-likelihood plus the old log system prior,
                if that is already known.

        Returns:
            The particles.
        """
        old = self.old
        new_prior = self.new.model.prior
        params, log_prior, log_jacobian = unpack(free, new_prior)
        if old.model.prior is not new_prior:
            log_prior = vectorised(_log_prior, params, old.model.prior)
        if old_tilt is None:
            old_params = self._for_old_model(params, (len(free),))
            scored = scores(old_params, old.model, old.sample)
            log_likelihood, log_system_prior, _ = scored
            old_tilt = log_likelihood + log_system_prior
        log_old = log_prior + log_jacobian + old_tilt
        return _relative_to_old(self.new.evaluate(free), log_old)

    def widens_support(self, prior_draws: Particles) -> bool:
        """Whether the new model allows what the old one ruled out.

        Tempering keeps to where both densities are positive, and would miss that part.

        Args:
            prior_draws: valid draws from the new prior.
        """
        if _bounds_widen(self.old.model.prior, self.new.model.prior):
            return True
        log_old = self.evaluate(prior_draws.position).base
        return bool(np.isinf(log_old).mean() > _MOST_UNCOVERED)

    def starting_cloud(self, old: Posterior) -> tuple[Particles, np.ndarray]:
        """The cloud at temperature zero.

        Args:
            old: draws from the old posterior.

        Returns:
            The draws as particles, and their (draws,) log weights: -inf outside the
            new prior, and zero within it.

        Raises:
            SamplerError: if too few draws lie within the new prior.
        """
        prior = self.new.model.prior
        params = prior.complete_batch({name: old.params[name] for name in prior.free})
        inside = np.isfinite(vectorised(_log_prior, params, prior))
        if inside.sum() < max(_FEWEST_INSIDE, len(old) / _RAREST_INSIDE):
            raise SamplerError(
                f"Only {inside.sum()} of {len(old)} draws lie within the new prior, "
                "too few to move. Use estimate."
            )
        # A draw outside the new prior has no place in its free space: a weightless copy
        # of another stands in.
        stand_in = np.where(inside, np.arange(len(old)), inside.argmax())
        old_tilt = None
        if not old.model.system_prior_names:
            old_tilt = old.log_likelihood[stand_in].astype(jnp.result_type(float))
        cloud = self.evaluate(pack(params, prior)[stand_in], old_tilt)
        return cloud, np.where(inside, 0.0, -np.inf)

    def _for_old_model(self, params: Params, leading: tuple[int, ...]) -> Params:
        """The same estimated parameters, with the old model's fixed ones."""
        prior = self.old.model.prior
        estimated = {name: params[name] for name in prior.free}
        fixed = {
            name: jnp.broadcast_to(constant(value), leading + value.shape)
            for name, value in prior.fixed.items()
        }
        return estimated | fixed


def under_new_target(particles: Particles) -> Particles:
    """A bridge's particles as the new `Target` would give them, at no cost."""
    terms: _NewTerms = particles.cache
    return particles._replace(
        base=terms.base, tilt=terms.tilt, cache=terms.log_likelihood
    )


def _log_prior(params: Params, prior: Prior) -> Array:
    return prior.log_prob(params)


@compiled
def _relative_to_old(new: Particles, log_old: Array) -> Particles:
    """The bridge's particles, from the new target's and the old log density."""
    tilt = jnp.where(jnp.isfinite(log_old), new.base + new.tilt - log_old, -jnp.inf)
    return new._replace(
        base=log_old,
        tilt=jnp.where(jnp.isnan(tilt), -jnp.inf, tilt),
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
