"""The impulse responses that restrictions speak of, before any rotation."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from bridgejax.backend.linalg import inverse
from bridgejax.families.linear import Identification, LinearModel
from bridgejax.restrictions import Restriction
from bridgejax.statespace.responses import loadings, outputs
from bridgejax.statespace.system import Block, System

_LONG_RUN = "long_run"


class Response(NamedTuple):
    """One variable's response at one horizon.

    Attributes:
        variable: an observable or a named state.
        horizon: counted from 0, the impact; "long_run" is the sum over all periods.
        cumulative: whether to sum the responses up to the horizon.
    """

    variable: str
    horizon: int | str
    cumulative: bool


def responses_in(restriction: Restriction) -> list[Response]:
    """The responses that a sign or zero restriction covers."""
    responses = []
    for horizon in restriction["horizons"]:
        # At these two horizons a sum changes nothing, and equal responses must match.
        cumulative = restriction["cumulative"] and horizon not in (0, _LONG_RUN)
        responses.append(Response(restriction["variable"], horizon, cumulative))
    return responses


def all_shocks(identification: Identification) -> np.ndarray:
    """The places of all the model's shocks, with those that rotate first."""
    rotating = identification.rotatable.columns
    count = len(identification.reduced.shocks)
    others = [place for place in range(count) if place not in rotating]
    return np.array([*rotating, *others])


def response_rows(
    identification: Identification,
    system: System,
    wanted: Sequence[Response],
    *,
    to_all_shocks: bool = False,
) -> Array:
    """Compute some impulse responses. Traceable.

    Args:
        identification: names the variables, and says which shocks rotate.
        system: the model at one draw.
        wanted: the responses.
        to_all_shocks: whether the columns are `all_shocks`, or only those that rotate.

    Returns:
        (wanted, shocks) the responses to one standard deviation.
    """
    model = identification.reduced
    names = model.observables + model.states
    places = np.array([names.index(response.variable) for response in wanted], int)
    variables = outputs(system).rows(places)

    # The long run counts as horizon -1, which no period matches.
    long_run = np.array([response.horizon == _LONG_RUN for response in wanted])
    horizons = np.array(
        [-1 if horizon == _LONG_RUN else horizon for _, horizon, _ in wanted], int
    )
    cumulative = [response.cumulative for response in wanted]
    periods = np.arange(horizons.max(initial=0) + 1)[:, None]
    counted = np.where(cumulative, periods <= horizons, periods == horizons)

    _, by_period = loadings(system, variables, len(periods))
    rows = jnp.sum(counted[:, :, None] * by_period, axis=0)
    if long_run.any():
        rows += long_run[:, None] * _long_run(model, system, variables)

    if to_all_shocks:
        return rows[:, all_shocks(identification)]
    return rows[:, np.array(identification.rotatable.columns)]


def _long_run(model: LinearModel, system: System, variables: Block) -> Array:
    """(variables, shocks) the responses summed over all periods."""
    motion = system.dense().motion
    # The shocks that rotate never move a trend, so its unit root can be left out.
    stable = 1.0 - np.isin(np.arange(system.size), model.diffuse_entries)
    identity = jnp.eye(system.size)
    multiplier, _ = inverse(identity - motion.lagged * np.outer(stable, stable))
    summed_states = multiplier @ motion.impact
    return variables.impact + variables.lagged @ summed_states
