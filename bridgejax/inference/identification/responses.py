"""The impulse responses that restrictions speak of, and rotations that make some zero.

Those follow Arias et al. (2018). `size` is the number of shocks that rotate.
"""

from collections.abc import Sequence
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bridgejax.backend.linalg import gram_schmidt, inverse, whitener
from bridgejax.errors import ModelError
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
    for horizon in restriction.horizons:
        # At these two horizons a sum changes nothing, and equal responses must match.
        cumulative = restriction.cumulative and horizon not in (0, _LONG_RUN)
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
    """(wanted, shocks) responses to one standard deviation. Traceable.

    The columns are the shocks that rotate, or else `all_shocks`.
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


def zeros_by_shock(identification: Identification) -> dict[str, list[Response]]:
    """The zero responses of each shock that has some, the most restricted first."""
    zeros: dict[str, list[Response]] = {}
    for restriction in identification.restrictions:
        if restriction.kind != "zero":
            continue
        responses = zeros.setdefault(restriction.shock, [])
        for response in responses_in(restriction):
            if response not in responses:
                responses.append(response)
    shocks = sorted(zeros, key=lambda shock: (-len(zeros[shock]), shock))
    return {shock: zeros[shock] for shock in shocks}


def check_zeros(identification: Identification) -> None:
    """Raise a `ModelError` if a shock has too many zeros, or a sign on one of them."""
    size = len(identification.names)
    for place, (shock, zeros) in enumerate(zeros_by_shock(identification).items()):
        most = size - place - 1
        if len(zeros) > most:
            raise ModelError(
                f"The shock {shock!r} has {len(zeros)} zero restrictions. With {size} "
                f"variables and {place} shocks at least as restricted, it can have "
                f"{most}."
            )
        for restriction in identification.restrictions:
            signs_it = restriction.kind == "sign" and restriction.shock == shock
            if signs_it and set(responses_in(restriction)) & set(zeros):
                raise ModelError(
                    f"{restriction} contradicts a zero restriction on the same "
                    "response."
                )


def draw_rotation(
    key: Array, identification: Identification, zero_rows: Sequence[Array]
) -> tuple[Array, Array]:
    """Draw a rotation column by column: Algorithm 2 of Arias et al. (2018). Traceable.

    For each shock of `zeros_by_shock`, `zero_rows` has the (zeros, size) responses to
    which its column must be orthogonal. With no zeros the rotation is uniform. The
    second result sums, over those shocks, the log volume that their zero rows span
    beyond the earlier columns.
    """
    names = identification.names
    size = len(names)
    for rows in zero_rows:
        chex.assert_shape(rows, (None, size))
    noise = jax.random.normal(key, (size, size))

    # The rotation's columns are kept as rows, as `gram_schmidt` takes them.
    columns = noise[:0]
    log_volume = jnp.zeros(())
    for place, rows in enumerate(zero_rows):
        stacked = jnp.concatenate([columns, rows, noise[place, None]])
        basis, coordinates, _ = gram_schmidt(stacked, len(stacked))
        log_volume += jnp.log(jnp.diagonal(coordinates)[place:-1]).sum()
        columns = jnp.concatenate([columns, basis[-1:]])
    unrestricted = noise[len(zero_rows) :]
    columns, _, _ = gram_schmidt(jnp.concatenate([columns, unrestricted]), size)

    restricted = list(zeros_by_shock(identification))
    as_drawn = restricted + sorted(set(names) - set(restricted))
    places = np.array([as_drawn.index(name) for name in names])
    return columns[places].T, log_volume


def log_gradient_volume(
    identification: Identification, system: System, units: Array | np.ndarray | None
) -> Array:
    """The log volume spanned by the zeros' gradients in the structural form (A0, A+).

    Arias et al. (2018) condition on the zeros with respect to surface area in those
    parameters. By the coarea formula their weight is this volume over the one from
    `draw_rotation`, with no numerical derivatives. Traceable.

    The system is already rotated. The area is measured in the (states,) units, or with
    None in the data's own.
    """
    columns = np.array(identification.rotatable.columns)
    rows = np.array(identification.rotatable.rows)
    size = len(rows)
    equations = system.motion.rows(rows)
    sizes = jnp.ones(system.size) if units is None else jnp.asarray(units)
    wanted: list[Response] = []
    shocks: list[int] = []
    for shock, zeros in zeros_by_shock(identification).items():
        wanted += zeros
        shocks += [identification.names.index(shock)] * len(zeros)

    def restricted_responses(change: Array) -> Array:
        """The responses that must be zero, after a small change in [A0, A+]."""
        on_current = change[:, :size] / sizes[None, rows]
        on_lags = change[:, size:] / sizes[None]
        # To first order, the change acts as an addition to the structural shocks.
        lagged = on_lags - on_current @ equations.lagged
        impact = -on_current @ equations.impact

        def changed(block: Block) -> Block:
            return block._replace(
                lagged=block.lagged + block.impact[:, columns] @ lagged,
                impact=block.impact + block.impact[:, columns] @ impact,
            )

        responses = response_rows(identification, system.with_blocks(changed), wanted)
        return responses[np.arange(len(wanted)), np.array(shocks)]

    no_change = jnp.zeros((size, size + system.size))
    gradients = jax.jacrev(restricted_responses)(no_change).reshape(len(wanted), -1)
    _, log_det = whitener(gradients @ gradients.T)
    return log_det / 2
