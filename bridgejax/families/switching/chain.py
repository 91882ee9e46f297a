"""The paths of a switching model: its future regimes, and the system along them."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtr

from bridgejax.families.switching.hamilton import pick
from bridgejax.paths.gaussian import ConditionallyGaussian, LinearGaussian
from bridgejax.statespace.system import System


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class MarkovSwitching(ConditionallyGaussian):
    """An autoregression whose intercept and sd follow a Markov chain.

    Attributes:
        first: (regimes,) their probabilities at the first date of the forecast.
        transition: (regimes, regimes).
        intercepts, sds: (regimes,).
    """

    first: Array
    transition: Array
    intercepts: Array
    sds: Array

    @property
    def normals_per_date(self) -> int:
        return 1

    def given(
        self, latent: Array, allowed: Array | None = None
    ) -> tuple[LinearGaussian, Array]:
        """Draw each regime among those allowed. The weight is their probability."""
        if allowed is None:
            allowed = jnp.ones((len(latent), len(self.first)))

        def step(
            probabilities: Array, date: tuple[Array, Array]
        ) -> tuple[Array, tuple[Array, Array]]:
            normal, is_allowed = date
            regime = pick(probabilities * is_allowed, ndtr(normal))
            allowed_share = probabilities @ is_allowed / probabilities.sum()
            return self.transition[regime], (regime, jnp.log(allowed_share))

        _, by_date = lax.scan(step, self.first, (latent[:, 0], allowed))
        regimes, log_weights = by_date
        return self._in_regimes(regimes), log_weights.sum()

    def along(self, path: Array) -> LinearGaussian:
        return self._in_regimes(path[:, 1].astype(int))

    def _in_regimes(self, regimes: Array) -> LinearGaussian:
        def dated(system: System) -> System:
            motion = system.motion._replace(
                intercept=self.intercepts[regimes, None],
                impact=self.sds[regimes, None, None],
            )
            named = system.named._replace(intercept=1.0 * regimes[:, None])
            return System(motion, motion, named, None)

        return self.linear.with_system(dated)
