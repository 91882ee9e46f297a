"""A normal vector restricted to a box, as a smooth function of free normal noise.

Each coordinate in turn is a quantile of its truncated conditional law (the GHK
construction). The product of the conditional probabilities is the importance weight,
and its mean is the probability of the box.
"""

from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import logsumexp

from bridgejax.backend.normal import log_mass, quantile, truncated_normal

_TRIES_PER_ROUND = 16
_MOST_ROUNDS = 128
#: The effective number of tries at which a search stops.
_ENOUGH_TRIES = 24.0
_POLISH_STEPS = 24
#: The lengths of those steps, in rotation. One is an independent draw.
_POLISH_LENGTHS = (0.8, 1.0, 0.6, 1.0, 0.3, 0.1)
#: Stands for an infinite bound, in standard deviations, and keeps gradients finite.
_FAR = 40.0
#: How far inside its bounds a value is put, so that the noise behind it is finite.
_MARGIN = 1e-9


class Bounds(NamedTuple):
    """Intervals, with the unit in which a distance from each is measured.

    Attributes:
        lower, upper: (intervals,) the ends, which may be infinite.
        unit: (intervals,) positive.
    """

    lower: Array
    upper: Array
    unit: Array

    def violation(self, values: Array) -> Array:
        """The total distance of `values` from the intervals; infinite for a NaN."""
        outside = jnp.maximum(self.lower - values, values - self.upper)
        distance = jnp.sum(jnp.maximum(outside, 0.0) / self.unit)
        return jnp.where(jnp.isnan(distance), jnp.inf, distance)


class BoxDraw(NamedTuple):
    """A point in a box.

    Attributes:
        whitened: (intervals,) the rows are `mean + root @ whitened`.
        log_weight: the log importance weight.
        violation: the distance of the checked rows from their bounds.
    """

    whitened: Array
    log_weight: Array
    violation: Array


class Search(NamedTuple):
    """The outcome of importance resampling in a box.

    Attributes:
        noise: (intervals,) the chosen noise, for `Box.draw`.
        log_probability: of the box.
        tries: the effective number of tries; infinite if the draw is exact.
    """

    noise: Array
    log_probability: Array
    tries: Array


class _Reservoir(NamedTuple):
    """The noise kept so far, and the logs of the sums of all weights and squares."""

    rounds: Array
    noise: Array
    log_total: Array
    log_squares: Array

    @property
    def log_effective_tries(self) -> Array:
        return 2 * self.log_total - self.log_squares


class Box(NamedTuple):
    """Rows `mean + root @ whitened`, with `whitened` standard normal, and their bounds.

    The first rows are the intervals, which are met by construction. Further rows depend
    on them and are only checked.

    Attributes:
        mean: (rows,).
        root: (rows, intervals), lower triangular. A row whose diagonal entry is zero is
            fixed, and is passed over.
        lower, upper: (intervals,) the bounds of the first rows.
        checked: the bounds of the further rows.
    """

    mean: Array
    root: Array
    lower: Array
    upper: Array
    checked: Bounds

    @property
    def exact(self) -> bool:
        """Whether all noise has the same weight, so that any gives an exact draw."""
        return len(self.mean) <= 1

    def _limits(self, row: Array | slice, whitened: Array) -> tuple[Array, Array]:
        """The bounds on `whitened[row]`, given the entries before it."""
        size = len(self.lower)
        sd = jnp.diagonal(self.root)[row]
        on_earlier = jnp.tril(self.root[:size], -1)[row]
        centre = self.mean[:size][row] + on_earlier @ whitened
        bounds = jnp.stack([self.lower[row], self.upper[row]])
        absent = jnp.isinf(bounds) | (sd == 0)[None]
        # An infinity is replaced before any arithmetic, to keep gradients finite.
        finite = jnp.where(absent, 0.0, bounds)
        distances = jnp.where(absent, 0.0, finite - centre[None])
        low, high = distances / jnp.where(sd == 0, 1.0, sd)[None]
        no_low, no_high = absent
        return (
            jnp.where(no_low, jnp.minimum(high, 0.0) - _FAR, low),
            jnp.where(no_high, jnp.maximum(low, 0.0) + _FAR, high),
        )

    def draw(self, noise: Array) -> BoxDraw:
        """The point in the box that (intervals,) standard normal noise stands for."""
        size = len(self.lower)
        chex.assert_shape(noise, (size,))

        def place(whitened: Array, item: tuple[Array, Array]) -> tuple[Array, Array]:
            row, own_noise = item
            low, high = self._limits(row, whitened)
            value = truncated_normal(low, high, own_noise)
            return whitened.at[row].set(value), log_mass(low, high)

        whitened = log_masses = noise  # as they are if there is no interval
        if size:
            items = (jnp.arange(size), noise)
            whitened, log_masses = lax.scan(place, jnp.zeros(size), items)
        further_rows = self.mean[size:] + self.root[size:] @ whitened
        violation = self.checked.violation(further_rows)
        return BoxDraw(whitened, log_masses.sum(), violation)

    def noise_for(self, whitened: Array) -> tuple[Array, Array]:
        """The inverse of `draw`: the noise behind `whitened`, and its log weight."""
        chex.assert_shape(whitened, (len(self.lower),))
        low, high = self._limits(slice(None), whitened)
        margin = _MARGIN * jnp.minimum(high - low, 1.0)
        inside = jnp.clip(whitened, low + margin, high - margin)
        starts = jnp.stack([low, low, inside])
        ends = jnp.stack([high, inside, high])
        log_total, log_below, log_above = log_mass(starts, ends)
        noise = quantile(log_below - log_total, log_above - log_total)
        return noise, log_total.sum()

    def log_weight(self, noise: Array) -> Array:
        """The log weight of the noise; -inf if a checked row is out of bounds."""
        drawn = self.draw(noise)
        return jnp.where(drawn.violation > 0, -jnp.inf, drawn.log_weight)

    def search(self, key: Array) -> Search:
        """Choose noise by importance resampling, in rounds until enough were tried."""
        size = len(self.lower)
        if self.exact:
            noise = jax.random.normal(key, (size,))
            return Search(noise, self.log_weight(noise), jnp.full((), jnp.inf))

        def unfinished(kept: _Reservoir) -> Array:
            # Not `<`: the effective number is NaN until some try has a weight.
            enough = kept.log_effective_tries >= jnp.log(_ENOUGH_TRIES)
            return ~enough & (kept.rounds < _MOST_ROUNDS)

        def try_more(kept: _Reservoir) -> _Reservoir:
            round_key = jax.random.fold_in(key, kept.rounds)
            noise_key, choice_key = jax.random.split(round_key)
            noise = jax.random.normal(noise_key, (_TRIES_PER_ROUND, size))
            log_weights = jax.vmap(self.log_weight)(noise)
            # The noise kept so far competes with the weight of all earlier tries.
            candidates = jnp.concatenate([noise, kept.noise[None]])
            log_odds = jnp.append(log_weights, kept.log_total)
            return _Reservoir(
                rounds=kept.rounds + 1,
                noise=candidates[jax.random.categorical(choice_key, log_odds)],
                log_total=logsumexp(log_odds),
                log_squares=logsumexp(jnp.append(2 * log_weights, kept.log_squares)),
            )

        log_zero = jnp.full((), -jnp.inf, float)
        empty = _Reservoir(jnp.int32(0), jnp.zeros(size), log_zero, log_zero)
        kept = lax.while_loop(unfinished, try_more, empty)
        tried = kept.rounds * jnp.asarray(_TRIES_PER_ROUND, float)
        return Search(
            noise=kept.noise,
            log_probability=kept.log_total - jnp.log(tried),
            tries=jnp.nan_to_num(jnp.exp(kept.log_effective_tries)),
        )

    def coupled(self, key: Array, noise: Array, own: Array) -> Array:
        """Noise with the same weighted law as `noise`, which is mostly `own`.

        It is one Metropolis step that proposes `own`. Each row then keeps its quantile,
        so that bounds which do not bind leave a path as it is.

        Args:
            key: a JAX random key.
            noise: (intervals,) with the weighted law.
            own: (intervals,) standard normal, and independent of `noise`.
        """
        if self.exact:
            return own
        threshold = jnp.log(jax.random.uniform(key))
        accepted = threshold < self.log_weight(own) - self.log_weight(noise)
        return jnp.where(accepted, own, noise)

    def polish(self, key: Array, noise: Array) -> Array:
        """Metropolis steps on (intervals,) noise, which keep its weighted law."""
        if self.exact:
            return jax.random.normal(key, noise.shape)

        def step(
            current: tuple[Array, Array], item: tuple[Array, Array]
        ) -> tuple[tuple[Array, Array], None]:
            noise, log_weight = current
            step_key, length = item
            fresh_key, accept_key = jax.random.split(step_key)
            fresh = jax.random.normal(fresh_key, noise.shape)
            proposed = jnp.sqrt(1 - length**2) * noise + length * fresh
            new_log_weight = self.log_weight(proposed)
            threshold = jnp.log(jax.random.uniform(accept_key))
            accepted = threshold < new_log_weight - log_weight
            noise = jnp.where(accepted, proposed, noise)
            log_weight = jnp.where(accepted, new_log_weight, log_weight)
            return (noise, log_weight), None

        lengths = jnp.resize(jnp.array(_POLISH_LENGTHS), (_POLISH_STEPS,))
        start = (noise, self.log_weight(noise))
        keys = jax.random.split(key, _POLISH_STEPS)
        (polished, _), _ = lax.scan(step, start, (keys, lengths))
        return polished
