"""The future regimes of a switching model."""

import chex
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtr

from bridgejax.families.dynamics import LinearGivenRegimes, RegimePath
from bridgejax.families.filtered import Filtered
from bridgejax.families.switching.hamilton import pick


class MarkovChain(LinearGivenRegimes):
    """Regimes that follow the matrix `transition`.

    `Filtered.extra` holds the parameters and, as `next_regime`, the probabilities for
    the first date of the forecast.
    """

    def draw_regimes(
        self, filtered: Filtered, noise: Array, allowed: Array
    ) -> RegimePath:
        """Draw each regime among those that are allowed.

        The weight is the product, over the dates, of the allowed regimes' probability.
        See `LinearGivenRegimes.draw_regimes` for the arguments.
        """
        chex.assert_shape(allowed, (len(noise), self.count))
        params = filtered.extra
        assert params is not None

        def step(
            probabilities: Array, date: tuple[Array, Array]
        ) -> tuple[Array, tuple[Array, Array]]:
            normal, is_allowed = date
            regime = pick(probabilities * is_allowed, ndtr(normal))
            following = params["transition"][regime]
            allowed_share = probabilities @ is_allowed / probabilities.sum()
            return following, (regime, jnp.log(allowed_share))

        first = params["next_regime"]
        _, by_date = lax.scan(step, first, (noise, allowed))
        regimes, log_weights = by_date
        return RegimePath(
            regimes=regimes,
            means=params["intercept"][regimes, None],
            sds=jnp.sqrt(params["variance"])[regimes, None],
            log_weight=log_weights.sum(),
        )
