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
from bridgejax.paths.constraints import Constraints, while_foreseen
from bridgejax.paths.gaussian import LinearGaussian
from bridgejax.paths.law import Noise
from bridgejax.paths.policy import Policy, RowLoadings
from bridgejax.statespace.responses import loadings, outputs
from bridgejax.statespace.system import Block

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

    @property
    def linear(self) -> LinearGaussian:
        """The law without constraints, policy or news."""

        def own_shocks(block: Block) -> Block:
            return block._replace(impact=block.impact[..., : self.shock_count])

        return self.foreseeing.with_system(lambda each: each.with_blocks(own_shocks))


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
    """

    def __init__(self, law: Foreseeing) -> None:
        assert law.policy is not None
        self._law = law
        self._policy = policy = law.policy
        linear = law.linear
        self.mean, loading = linear.affine(
            policy.weights, np.array(policy.columns, int)
        )
        loading = without_rounding(loading, loading)
        self.on_noise = jax.vmap(linear.noise_from, (0, None))(loading, policy.span)
        self._sizes = jnp.abs(loading).max(axis=1, keepdims=True)
        self._responses = self._responses_to_news() if law.sources else None

    def _responses_to_news(self) -> Array:
        """(span, columns, periods, sources). A model with news has constant slopes."""
        law, policy = self._law, self._policy
        system = law.foreseeing.at(0)
        used = outputs(system).rows(np.array(policy.columns, int))
        on_news = loadings(system, used, policy.span).on_shocks[..., law.shock_count :]
        on_news = on_news.reshape(policy.span, -1, law.periods, law.sources)
        # A shock is reported together with the news of it that hits.
        first_shock = len(system.observed.intercept) + len(system.named.intercept)
        for source, shock in enumerate(law.announced, start=law.slacks):
            if first_shock + shock in policy.columns:
                place = policy.columns.index(first_shock + shock)
                on_news = on_news.at[0, place, 0, source].add(1.0)
        return while_foreseen(on_news)

    def _on_news(self, date: Array | int) -> Array:
        """(rows, periods, sources) in news that is learnt at a date."""
        dates, places, values = self._policy.terms
        if self._responses is None:
            return jnp.zeros((len(values), 0, 0))
        responses = self._responses[jnp.maximum(dates - date, 0), places]
        weights = jnp.where(dates >= date, values, 0.0)
        total = jnp.sum(weights[:, :, None, None] * responses, axis=1)
        return without_rounding(total, self._sizes)

    def surprises(self, noise: Noise) -> Array:
        """(dates, rows) what each date's noise adds to the rows."""
        dates = len(noise.shocks)
        shared = min(dates, self._policy.span)
        on_dates = (self.on_noise.shocks, self.on_noise.errors)
        added = sum(
            jnp.einsum("rdk,dk->dr", loading[:, :shared], part[:shared])
            for loading, part in zip(on_dates, noise[1:3], strict=True)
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
        on_news = self._on_news(date)
        if law.announced:
            announced = on_news[:, ahead, law.slacks + moves.sources]
            announced *= (ahead >= 0)[None]
            on_moves = jnp.where((moves.sources >= 0)[None], announced, on_moves)
        on_slacks = lax.collapse(on_news[:, :, : law.slacks], 1)
        return RowLoadings(on_moves, by_surprise, on_slacks)
