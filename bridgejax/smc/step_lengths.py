"""The lengths of Crank-Nicolson steps, and how often to try each.

Every particle draws its length from a fixed list. The odds follow how far steps of each
length have lately moved the cloud.
"""

from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bridgejax.backend.compilation import compiled
from bridgejax.backend.constants import constant

#: The lengths on offer. The first is an independent draw.
STEP_LENGTHS = np.array([1.0, 0.85, 0.65, 0.45, 0.3, 0.18, 0.08, 0.02])
#: The least share of the proposals that each length gets.
_LEAST_ODDS = np.array([0.3, 0.01, 0.02, 0.08, 0.04, 0.01, 0.01, 0.01])
#: The weight that the counts keep from one move to the next.
_DISCOUNT = 0.7
#: Rejections come in runs, because they fall on the same particles. So a low rate of
#: acceptance counts more than once.
_RATE_POWER = 1.5
#: How strongly the odds favour the length that makes the most progress.
_PROGRESS_POWER = 3


class StepTuning(NamedTuple):
    """What has been learnt about the step lengths.

    Attributes:
        counts: (2, lengths), the discounted numbers of tries and of acceptances.
        odds: (lengths,), the probability of trying each.
    """

    counts: Array
    odds: Array

    @classmethod
    def even(cls) -> "StepTuning":
        """No experience yet."""
        lengths = len(STEP_LENGTHS)
        counts = np.zeros((2, lengths))
        odds = np.full(lengths, 1 / lengths)
        return cls(jnp.asarray(counts), jnp.asarray(odds))


def draw_step_lengths(key: Array, odds: Array, count: int) -> tuple[Array, Array]:
    """Draw a step length for each of `count` particles, with (lengths,) `odds`.

    Returns:
        The (count,) indices into `STEP_LENGTHS`, and the lengths themselves.
    """
    chex.assert_shape(odds, STEP_LENGTHS.shape)
    choices = jax.random.categorical(key, jnp.log(odds), shape=(count,))
    return choices, constant(STEP_LENGTHS)[choices]


@compiled
def count_acceptances(
    counts: Array, choices: Array, accepted: Array
) -> tuple[Array, Array]:
    """Learn from one move, and favour the lengths that move the cloud furthest.

    Args:
        counts: those of a `StepTuning`.
        choices: (particles,), the indices from `draw_step_lengths`.
        accepted: (particles,), whether each step was accepted.

    Returns:
        The counts and the odds of the next `StepTuning`.
    """
    chex.assert_equal_shape([choices, accepted])
    tried = jax.nn.one_hot(choices, len(STEP_LENGTHS), dtype=counts.dtype)
    latest = jnp.stack([tried.sum(axis=0), accepted.astype(counts.dtype) @ tried])
    counts = _DISCOUNT * counts + latest

    tries, acceptances = counts
    rates = acceptances / (tries + 1)
    decorrelation = 1 - np.sqrt(1 - STEP_LENGTHS**2)  # by one accepted step
    progress = rates**_RATE_POWER * decorrelation + 1e-12
    merit = progress**_PROGRESS_POWER
    spare = 1 - _LEAST_ODDS.sum()
    return counts, constant(_LEAST_ODDS) + spare * merit / merit.sum()
