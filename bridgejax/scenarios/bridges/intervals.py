"""A normal vector restricted to a box, as a smooth function of free normal noise.

Each coordinate in turn is a quantile of its truncated conditional law (the GHK construction). The product
of the conditional probabilities is the importance weight, and its mean is the probability of the box.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import log_ndtr, logsumexp, ndtri

from bridgejax.backend.linalg import LOG_TWO_PI
from bridgejax.scenarios.problem import Bounds

_TRIES, _MOST_ROUNDS, _ENOUGH = 16, 128, 24.0
_POLISH_STEPS = 24
_FAR = 40.0  # stands for an infinite bound, in standard deviations, and keeps gradients finite


def _log_mass(a: Array, b: Array) -> Array:
    """log(Phi(b) - Phi(a)), accurate in both tails."""
    low, high = log_ndtr(
        jnp.where((a + b > 0)[None], jnp.stack([-b, -a]), jnp.stack([a, b]))
    )
    return high + jnp.log(-jnp.expm1(low - high))


def _quantile(log_below: Array, log_above: Array) -> Array:
    """The standard normal quantile, from the log of the probability on each side of it."""
    log_p = jnp.minimum(log_below, log_above)
    limit = 0.9 * jnp.log(jnp.finfo(log_p.dtype).tiny)
    far = jnp.minimum(log_p, limit)
    square = -2 * far
    for _ in range(4):  # Phi(-x) = phi(x) / x (1 - 1/x^2 + 3/x^4 - ...)
        square = (
            -2 * far
            - LOG_TWO_PI
            - jnp.log(square)
            + 2 * jnp.log1p(-1 / square + 3 / square**2)
        )
    x = jnp.where(
        log_p > limit, ndtri(jnp.exp(jnp.maximum(log_p, limit))), -jnp.sqrt(square)
    )
    return jnp.where(log_below < log_above, x, -x)


class Box(NamedTuple):
    """Values `mean + root t`, with t standard normal and `root` lower triangular.

    The first rows must lie between `lower` and `upper`. Further rows depend on them and are only `checked`.
    A row whose diagonal entry is zero is fixed, and is passed over.
    """

    mean: Array
    root: Array
    lower: Array
    upper: Array
    checked: Bounds

    def _limits(self, row: Array | slice, t: Array) -> tuple[Array, Array]:
        size = len(self.lower)
        sd = jnp.diagonal(self.root)[row]
        centre = self.mean[:size][row] + jnp.tril(self.root[:size], -1)[row] @ t
        bounds = jnp.stack([self.lower[row], self.upper[row]])
        absent = jnp.isinf(bounds) | (sd == 0)[None]
        a, b = (
            jnp.where(absent, 0.0, jnp.where(absent, 0.0, bounds) - centre[None])
            / jnp.where(sd == 0, 1.0, sd)[None]
        )
        return jnp.where(absent[0], jnp.minimum(b, 0.0) - _FAR, a), jnp.where(
            absent[1], jnp.maximum(a, 0.0) + _FAR, b
        )

    def draw(self, noise: Array) -> tuple[Array, Array, Array]:
        """t, its log weight, and the distance of the checked rows from their bounds."""
        size = len(self.lower)

        def one(t: Array, item: tuple[Array, Array]) -> tuple[Array, Array]:
            row, z = item
            a, b = self._limits(row, t)
            logs = log_ndtr(jnp.stack([a, -a, b, -b, z, -z]))
            x = _quantile(*jnp.logaddexp(logs[0:2] + logs[5], logs[2:4] + logs[4]))
            return t.at[row].set(jnp.clip(x, a, b)), _log_mass(a, b)

        t, masses = (
            lax.scan(one, jnp.zeros(size), (jnp.arange(size), noise))
            if size
            else (noise, noise)
        )
        return (
            t,
            masses.sum(),
            self.checked.violation(self.mean[size:] + self.root[size:] @ t),
        )

    def noise_for(self, t: Array) -> tuple[Array, Array]:
        """The inverse of `draw`: the noise that gives `t`, and the log weight."""
        a, b = self._limits(slice(None), t)
        t = jnp.clip(
            t, a + 1e-9 * jnp.minimum(b - a, 1.0), b - 1e-9 * jnp.minimum(b - a, 1.0)
        )
        total, below, above = _log_mass(jnp.stack([a, a, t]), jnp.stack([b, t, b]))
        return _quantile(below - total, above - total), total.sum()

    def log_weight(self, noise: Array) -> Array:
        """The log weight, -inf if a checked row is out of bounds."""
        _, log_weight, violation = self.draw(noise)
        return jnp.where(violation > 0, -jnp.inf, log_weight)

    @property
    def exact(self) -> bool:
        """Whether the weight is the same for all noise, so that any noise gives an exact draw."""
        return len(self.mean) <= 1

    def search(self, key: Array) -> tuple[Array, Array, Array]:
        """Noise by importance resampling, the log probability of the box, and the effective number of tries."""
        size = len(self.lower)
        if self.exact:
            noise = jax.random.normal(key, (size,))
            return noise, self.log_weight(noise), jnp.full((), jnp.inf)

        def more(state: tuple[Array, ...]) -> Array:
            return ~(2 * state[2] - state[3] >= jnp.log(_ENOUGH)) & (
                state[0] < _MOST_ROUNDS
            )

        def try_some(state: tuple[Array, ...]) -> tuple[Array, ...]:
            rounds, kept, total, squares = state
            keys = jax.random.split(jax.random.fold_in(key, rounds))
            noise = jax.random.normal(keys[0], (_TRIES, size))
            log_weights = jax.vmap(self.log_weight)(noise)
            pool = jnp.append(log_weights, total)
            kept = jnp.concatenate([noise, kept[None]])[
                jax.random.categorical(keys[1], pool)
            ]
            return (
                rounds + 1,
                kept,
                logsumexp(pool),
                logsumexp(jnp.append(2 * log_weights, squares)),
            )

        nothing = jnp.full((), -jnp.inf, float)
        rounds, kept, total, squares = lax.while_loop(
            more, try_some, (jnp.int32(0), jnp.zeros(size), nothing, nothing)
        )
        return (
            kept,
            total - jnp.log(rounds * jnp.asarray(_TRIES, float)),
            jnp.nan_to_num(jnp.exp(2 * total - squares)),
        )

    def polish(self, key: Array, noise: Array) -> Array:
        """Metropolis steps on the noise, of lengths from one (independent) down to a tenth."""
        if self.exact:
            return jax.random.normal(key, noise.shape)

        def move(
            state: tuple[Array, Array], item: tuple[Array, Array]
        ) -> tuple[tuple[Array, Array], None]:
            (noise, log_weight), (key, length) = state, item
            keys = jax.random.split(key)
            proposed = jnp.sqrt(1 - length**2) * noise + length * jax.random.normal(
                keys[0], noise.shape
            )
            new = self.log_weight(proposed)
            accept = jnp.log(jax.random.uniform(keys[1])) < new - log_weight
            return (
                jnp.where(accept, proposed, noise),
                jnp.where(accept, new, log_weight),
            ), None

        lengths = jnp.resize(jnp.array([0.8, 1.0, 0.6, 1.0, 0.3, 0.1]), _POLISH_STEPS)
        return lax.scan(
            move,
            (noise, self.log_weight(noise)),
            (jax.random.split(key, _POLISH_STEPS), lengths),
        )[0][0]
