"""News: shocks that are known before they hit, and how a policy's rows respond to it.

What is known of the next `periods` dates enters the *foreseeing* system as further
shocks. There are two kinds of source: the slacks of `constraints`, and the announced
moves of a `policy`.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bridgejax.backend.linalg import epsilon
from bridgejax.paths.constraints import Constraints
from bridgejax.paths.gaussian import LinearGaussian
from bridgejax.paths.law import Noise
from bridgejax.paths.policy import Policy, RowLoadings

_STATIC = {"static": True}


@dataclasses.dataclass(frozen=True)
class Foreseeing:
    """A linear law with room for news, and what makes that news.

    Attributes:
        foreseeing: its shocks are the model's, then (periods, sources) of news.
        periods: how far ahead news reaches.
        announced: for each source of news after the slacks, the place of its shock.
        constraints, policy: None if there is none.
    """

    foreseeing: LinearGaussian
    periods: int = dataclasses.field(default=0, metadata=_STATIC)
    announced: tuple[int, ...] = dataclasses.field(default=(), metadata=_STATIC)
    constraints: Constraints | None = None
    policy: Policy | None = None

    @property
    def slacks(self) -> int:
        """The number of the constraints' sources of news."""
        return 0 if self.constraints is None else self.constraints.slacks

    @property
    def sources(self) -> int:
        """The number of all sources of news."""
        return self.slacks + len(self.announced)

    @property
    def shock_count(self) -> int:
        """The number of the model's own shocks."""
        return self.foreseeing.system.shock_count - self.periods * self.sources


def without_rounding(loading: Array, usual: Array) -> Array:
    """(rows, ...) loadings, with zero for what is only the rounding of `usual` ones."""
    sizes = jnp.abs(usual).max(axis=1, initial=0.0)
    least = epsilon(loading) ** 0.7 * sizes.reshape(-1, *[1] * (loading.ndim - 1))
    return jnp.where(jnp.abs(loading) > least, loading, 0.0)


class PolicyRows:
    """How a policy's rows depend on the noise, on the moves and on the slacks.

    Attributes:
        mean: (rows,).
        on_noise: each part with a leading axis of rows.
        on_news: (rows, span + 1, periods, sources) in news that is learnt at a date.
    """

    def __init__(self, law: Foreseeing) -> None:
        assert law.policy is not None
        self._law = law
        self._policy = policy = law.policy
        mean, loading = law.foreseeing.affine(*self._with_announced_shocks())
        loading = without_rounding(loading, loading)
        parts = jax.vmap(law.foreseeing.noise_from, (0, None))(loading, policy.span)
        on_shocks, on_news = jnp.split(parts.shocks, [law.shock_count], axis=2)

        def one_date_earlier(later: Array, own: Array) -> tuple[Array, Array]:
            # News stays known until it hits, a date nearer each time.
            total = own + jnp.pad(later, ((0, 0), (1, 0), (0, 0)))[:, :-1]
            return total, total

        shape = (len(mean), law.periods, law.sources)
        by_date = on_news.swapaxes(0, 1).reshape(policy.span, *shape)
        _, totals = lax.scan(one_date_earlier, jnp.zeros(shape), by_date, reverse=True)
        self.mean = mean
        self.on_noise = parts._replace(shocks=on_shocks)
        self.on_news = jnp.concatenate([totals, jnp.zeros((1, *shape))])

    def _with_announced_shocks(self) -> tuple[Array, np.ndarray]:
        """The weights and their columns, where a shock includes the news that hits."""
        law, policy = self._law, self._policy
        system = law.foreseeing.system
        named = system.named.intercept.shape[-1]
        first_shock = law.foreseeing.observable_count + named
        places = list(range(len(policy.columns)))
        columns = list(policy.columns)
        for source, shock in enumerate(law.announced, start=law.slacks):
            if first_shock + shock in policy.columns:
                places.append(policy.columns.index(first_shock + shock))
                columns.append(first_shock + law.shock_count + source)
        return policy.weights[:, :, np.array(places, int)], np.array(columns, int)

    def surprises(self, noise: Noise) -> Array:
        """(dates, rows) what each date's noise adds to the rows."""
        dates = len(noise.shocks)
        shared = min(dates, self._policy.span)
        loadings = (self.on_noise.shocks, self.on_noise.errors)
        added = sum(
            jnp.einsum("rdk,dk->dr", loading[:, :shared], part[:shared])
            for loading, part in zip(loadings, noise[1:3], strict=True)
        )
        added = jnp.pad(added, ((0, dates - shared), (0, 0)))
        at_once = jnp.zeros_like(added).at[0].set(added.sum(axis=0))
        return jnp.where(self._policy.served.foresees[None], at_once, added)

    def loadings(self, date: Array | int) -> RowLoadings:
        """Those of the decisions at a date."""
        law, policy = self._law, self._policy
        moves = policy.moves
        ahead = moves.dates - date
        by_surprise = self.on_noise.shocks[:, moves.dates, moves.shocks]
        by_surprise *= (ahead >= 0)[None]
        # People do not know of a later surprise, so what they are told ignores it.
        unknown = policy.served.announced[:, None] & (ahead > 0)[None]
        on_moves = jnp.where(unknown, 0.0, by_surprise)
        on_news = self.on_news[jnp.minimum(date, policy.span)]
        if law.announced:
            announced = on_news[:, ahead, law.slacks + moves.sources]
            announced *= (ahead >= 0)[None]
            on_moves = jnp.where((moves.sources >= 0)[None], announced, on_moves)
        on_slacks = lax.collapse(on_news[:, :, : law.slacks], 1)
        return RowLoadings(on_moves, by_surprise, on_slacks)
