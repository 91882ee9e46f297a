"""The weights of an optimal pool at every origin, by gradient descent on logits."""

import functools
from collections.abc import Callable

import chex
import jax
import jax.numpy as jnp
import optax
from jax import Array

from bridgejax.backend.compilation import compiled

#: Adam's steps, its first learning rate, and the share of that rate left at the end.
_STEPS = 600
_LEARNING_RATE = 0.3
_FINAL_SHARE = 0.01
#: The second start wins only if it lowers the loss by more than this.
_LEAST_GAIN = 1e-6
#: The origins that are solved side by side.
_BATCH = 8
#: Above every PIT, so that the forecasts without a known outcome sort last.
_BEYOND_PITS = 2.0


def _log_score_loss(log_weights: Array, log_scores: Array, known: Array) -> Array:
    """Minus the pool's mean log score over the known forecasts."""
    count = jnp.maximum(known.sum(), 1.0)
    return -known @ jax.nn.logsumexp(log_weights + log_scores, axis=1) / count


def _pit_loss(log_weights: Array, pits: Array, known: Array) -> Array:
    """The Cramer-von Mises distance of the pool's known PITs from uniformity.

    Unlike Kolmogorov's distance, it has a useful gradient.
    """
    count = jnp.maximum(known.sum(), 1.0)
    pooled = jnp.sum(jnp.exp(log_weights) * pits, axis=1)
    ordered = jnp.sort(jnp.where(known > 0, pooled, _BEYOND_PITS))
    ranks = jnp.arange(len(ordered)) + 0.5
    squares = (ordered - ranks / count) ** 2
    return jnp.sum(jnp.where(ranks < known.sum(), squares, 0.0))


def _minimise(loss: Callable[[Array], Array], start: Array) -> Array:
    """The logits after a fixed number of Adam's steps."""
    schedule = optax.cosine_decay_schedule(_LEARNING_RATE, _STEPS, _FINAL_SHARE)
    optimiser = optax.adam(schedule, b2=0.99, eps=1e-7)

    def step(
        carry: tuple[Array, optax.OptState], _: None
    ) -> tuple[tuple[Array, optax.OptState], None]:
        logits, state = carry
        change, state = optimiser.update(jax.grad(loss)(logits), state)
        return (logits + change, state), None

    (logits, _), _ = jax.lax.scan(step, (start, optimiser.init(start)), length=_STEPS)
    return logits


@functools.partial(compiled, static=("objective",))
def optimal_logits(
    known: Array, log_evidence: Array, log_scores: Array, pits: Array, objective: str
) -> Array:
    """For each origin, the logits that would have done best on the forecasts known.

    A forecast weighs the models by the softmax of the logits plus its log evidence.

    Args:
        known: (origins, forecasts) one where the outcome is known, and else zero.
        log_evidence: (forecasts, models); zero for a pool with free weights.
        log_scores: (forecasts, models).
        pits: (forecasts, models).
        objective: "log_score" or "pit".

    Returns:
        An array (origins, models).
    """
    chex.assert_rank([known, log_evidence], 2)
    chex.assert_equal_shape([log_evidence, log_scores, pits])
    chex.assert_shape(known, (None, len(log_evidence)))

    def solve(known_then: Array) -> Array:
        def loss(logits: Array) -> Array:
            log_weights = jax.nn.log_softmax(logits[None] + log_evidence, axis=1)
            if objective == "log_score":
                return _log_score_loss(log_weights, log_scores, known_then)
            return _pit_loss(log_weights, pits, known_then)

        # From a uniform prior, a model far behind in evidence has no gradient. The
        # second start levels the models.
        levelling = -known_then @ log_evidence / jnp.maximum(known_then.sum(), 1.0)
        starts = jnp.stack([jnp.zeros_like(levelling), levelling])
        plain, levelled = jax.vmap(functools.partial(_minimise, loss))(starts)
        return jnp.where(loss(levelled) < loss(plain) - _LEAST_GAIN, levelled, plain)

    return jax.lax.map(solve, known, batch_size=_BATCH)
