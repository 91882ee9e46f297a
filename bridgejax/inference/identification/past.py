"""Draws of a latent past that meet the narrative restrictions, by rejection.

A draw of the past is a function of the parameters and of a number, which is folded
into a key. It is enough to find numbers that pass.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from bridgejax.backend.parallel import map_particles
from bridgejax.backend.runtime import host_generator, leading_size, take
from bridgejax.errors import SamplerError, warn
from bridgejax.families.linear import LinearModel
from bridgejax.families.prior import Params
from bridgejax.inference.identification.narratives import narratives_in
from bridgejax.inference.identification.rotations import Rotator

#: The draws that are still without a past share the trials of a round.
_LEAST_TRIALS = 512
_MOST_ROUNDS = 100
#: It takes a warning to replace a larger share of the parameter draws.
_MOST_REPLACED = 0.05


def _meets_narratives(
    numbered: tuple[Array, Params], key: Array, rotator: Rotator
) -> Array:
    number, params = numbered
    system = rotator.identification.reduced.solve(params).system
    narratives = rotator.narratives(jax.random.fold_in(key, number), params, system)
    return jnp.all(jnp.stack(narratives.margins(params["rotation"])) > 0)


def numbered_pasts(
    key: Array, model: LinearModel, params: Params, table: pd.DataFrame
) -> tuple[np.ndarray, Params]:
    """Number some draws, so that their pasts meet the model's narratives, if any.

    The numbers are to be folded into `key` for `model.draw_past`. A draw for which no
    past was found is replaced by another.
    """
    count = leading_size(params)
    has_narratives = model.identification and narratives_in(model.identification)
    if not has_narratives or not (model.states or model.history(table).has_gaps):
        return np.arange(count), params

    numbers = _search(key, Rotator.of(model, table), params)
    found = np.flatnonzero(numbers >= 0)
    lacking = count - len(found)
    message = (
        f"For {lacking} of {count} parameter draws, no draw of the past met the "
        "narrative restrictions."
    )
    if lacking == count:
        raise SamplerError(f"{message} Relax them, or identify the shocks again.")
    if lacking > max(1, _MOST_REPLACED * count):
        warn(f"{message} Other draws take their place.")
    stand_ins = host_generator(key).choice(found, count)
    chosen = np.where(numbers >= 0, np.arange(count), stand_ins)
    return numbers[chosen], take(params, chosen)


def _search(key: Array, rotator: Rotator, params: Params) -> np.ndarray:
    """(draws,) a number that passes for each draw, or -1."""
    numbers = np.full(leading_size(params), -1)
    trials = max(len(numbers), _LEAST_TRIALS)
    for round_number in range(_MOST_ROUNDS):
        pending = np.flatnonzero(numbers < 0)
        if len(pending) == 0:
            break
        owners = np.resize(pending, trials)
        tried = round_number * trials + np.arange(trials)
        numbered = (tried, take(params, owners))
        passed = np.asarray(map_particles(_meets_narratives, numbered, key, rotator))
        np.maximum.at(numbers, owners[passed], tried[passed])
    return numbers
