"""L-BFGS from many starts at once (Nocedal and Wright 2006, chapter 7).

optax gives the directions. The line search is by backtracking, and each start runs
its own: a round evaluates one trial point for every start that is still going, so that
none waits for another and the model's gradient is compiled only once.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from bridgejax.backend.compilation import compiled
from bridgejax.backend.runtime import to_numpy
from bridgejax.inference.modes.surface import Surface

_LBFGS = optax.scale_by_lbfgs(memory_size=40)
_MOST_ROUNDS = 1000
#: In one coordinate, in units of the prior's spread.
_LONGEST_STEP = 1.5
#: The share of the predicted gain that a step must achieve.
_SUFFICIENT_GAIN = 1e-4
#: A start has arrived once so many steps in a row promise less than the tolerance.
_PATIENCE = 3


class Ascent(NamedTuple):
    """One start's progress. Coordinates are divided by the prior's spread.

    Attributes:
        position: (size,) the best point so far.
        value, gradient: those of the log density there.
        step: (size,) from the position to the next trial point.
        history: what L-BFGS remembers.
        small_steps: how many in a row have promised less than the tolerance.
    """

    position: Array
    value: Array
    gradient: Array
    step: Array
    history: optax.OptState
    small_steps: Array


def _aim(ascent: Ascent) -> Ascent:
    """Choose the next step. If L-BFGS points downhill, forget its history."""
    slope = -ascent.gradient  # optax minimises
    step, history = _LBFGS.update(slope, ascent.history, ascent.position)
    restart = _LBFGS.update(slope, _LBFGS.init(ascent.position), ascent.position)
    uphill = step @ slope > 0
    step, history = optax.tree.where(uphill, (step, history), restart)
    shortening = jnp.maximum(jnp.abs(step).max() / _LONGEST_STEP, 1.0)
    return ascent._replace(step=-step / shortening, history=history)


def _advance(ascent: Ascent, value: Array, gradient: Array, tolerance: float) -> Ascent:
    """Move to the trial point if it gains enough, and otherwise shorten the step."""
    promised = ascent.gradient @ ascent.step
    gained = value - ascent.value
    accepted = jnp.isfinite(value) & (gained >= _SUFFICIENT_GAIN * promised)
    position = ascent.position + ascent.step
    moved = _aim(ascent._replace(position=position, value=value, gradient=gradient))

    # The top of the parabola through what is known of the line.
    fraction = jnp.nan_to_num(promised / (2 * (promised - gained)))
    shortened = ascent._replace(step=jnp.clip(fraction, 0.1, 0.5) * ascent.step)

    following = optax.tree.where(accepted, moved, shortened)
    small = following.gradient @ following.step < tolerance
    return following._replace(small_steps=jnp.where(small, ascent.small_steps + 1, 0))


@compiled
def _advance_all(
    ascents: Ascent, values: Array, gradients: Array, tolerance: float
) -> Ascent:
    return jax.vmap(_advance, (0, 0, 0, None))(ascents, values, gradients, tolerance)


@compiled
def _at_rest(positions: Array) -> Ascent:
    """Ascents whose first trial point is the start itself, and is accepted."""
    zeros = jnp.zeros_like(positions)
    return Ascent(
        position=positions,
        value=jnp.full_like(positions[:, 0], -jnp.inf),
        gradient=zeros,
        step=zeros,
        history=jax.vmap(_LBFGS.init)(positions),
        small_steps=jnp.zeros(len(positions), int),
    )


def maximise(
    surface: Surface,
    starts: np.ndarray,
    tolerance: float = 1e-4,
    pull: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]] | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Go uphill from (starts, size) points, to their ends and the log densities there.

    `tolerance` is the gain that is not worth a further step. `pull` gives values and
    gradients of a term of each start's own, which is added to the log density. A start
    without a finite density or gradient stays where it is, with density -inf.
    """
    ascents = _at_rest(starts / surface.scale)
    going = np.ones(len(starts), bool)
    for _ in range(_MOST_ROUNDS):
        trials = np.add(*to_numpy((ascents.position, ascents.step))) * surface.scale
        # A start that has arrived refuses its trial point, and so stays.
        values = np.full(len(starts), -np.inf)
        gradients = np.zeros(starts.shape)
        values[going], gradients[going] = surface.gradients(trials[going])
        if pull is not None:
            own_values, own_gradients = pull(trials)
            values += own_values
            gradients += own_gradients
        ascents = _advance_all(ascents, values, gradients * surface.scale, tolerance)
        going &= np.asarray(ascents.small_steps) < _PATIENCE
        if not going.any():
            break
    positions = np.asarray(ascents.position) * surface.scale
    return positions, np.asarray(ascents.value, float)
