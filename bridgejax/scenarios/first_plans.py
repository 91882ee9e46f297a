"""What a policy plans at step 1: whether it can work, and the loss that it achieves."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from bridgejax.backend.parallel import vectorised
from bridgejax.backend.runtime import leading_size, take, to_numpy
from bridgejax.errors import ScenarioError, warn
from bridgejax.paths.law import Noise, PathLaw
from bridgejax.paths.news import PolicyRows
from bridgejax.paths.policy import Policy, RowLoadings
from bridgejax.paths.replanning import Replanned, steered
from bridgejax.scenarios.compiler.policy import CompiledPolicy
from bridgejax.scenarios.compiler.rows import HardRow, Row
from bridgejax.scenarios.laws import host_array

#: The parameter draws at which a policy is tried.
_DRAWS = 16
#: A planned row that is off by this share of its size is out of reach.
_MISSED = 1e-6
#: The puzzle is there if a peg needs shocks so many times those of a surprise,
_AMPLIFICATION = 10.0
#: at this share of the draws.
_SHARE_OF_DRAWS = 0.1


class FirstPlan(NamedTuple):
    """The plan of step 1, at one draw.

    Attributes:
        rows: (rows,) as planned; NaN if there is no solution.
        sizes: (rows,) their usual sizes.
        loadings: on that date's decisions.
    """

    rows: Array
    sizes: Array
    loadings: RowLoadings


def _first_plan(item: tuple[PathLaw, Noise | None], policy: Policy) -> FirstPlan:
    own, noise = item
    law = steered(own, policy)
    assert isinstance(law, Replanned)
    decided = law.decisions(noise or law.zero_noise(1))
    rows = PolicyRows(law)
    sds = jnp.sqrt(jnp.sum(rows.on_noise.shocks**2, axis=(1, 2)))
    planned = jnp.where(decided.solved[0], decided.rows[0], jnp.nan)
    return FirstPlan(planned, jnp.abs(rows.mean) + sds, rows.loadings(0))


def try_policy(
    compiled: CompiledPolicy, laws: PathLaw, *, warns: bool
) -> dict[Row, float]:
    """Plan at a few of the draws, with no shocks.

    Returns:
        The usual size of each condition's row.

    Raises:
        ScenarioError: if some row is out of reach at all of them.
    """
    policy, rows, groups = compiled
    chosen = np.linspace(0, leading_size(laws) - 1, _DRAWS).astype(int)
    items = (take(laws.reference, chosen), None)
    plans = to_numpy(vectorised(_first_plan, items, policy))
    count = len(policy.lower)
    planned = plans.rows[:, :count]
    beyond = np.maximum(policy.lower - planned, planned - policy.upper)
    tolerance = max(_MISSED, np.finfo(planned.dtype).eps ** 0.4)
    missed = beyond > tolerance * (plans.sizes[:, :count] + np.abs(planned))
    # Of two conditions that compete for one move, the later is the one to blame.
    for row in np.flatnonzero(missed.all(axis=0))[::-1]:
        raise ScenarioError(
            f"The driving shocks cannot reach {rows[row].label}: they have no effect "
            "by its date, or other conditions need the same moves. Name earlier dates "
            "with .by(shocks(name, start, end)), or another shock."
        )
    effects = np.abs(plans.loadings.on_moves * policy.own)[:, count:].max(axis=(0, 2))
    for number, group in enumerate(groups):
        own = policy.served.groups[count:] == number
        if own.any() and not effects[own].any():
            raise ScenarioError(
                f"The loss {group.means!r} does not depend on that shock."
            )
    if warns:
        _warn_of_the_puzzle(compiled, plans.loadings)

    sizes = dict(zip(rows, plans.sizes.max(axis=0), strict=True))
    return {row: sizes.get(row, 0.0) for group in groups for row in group.rows}


def _warn_of_the_puzzle(compiled: CompiledPolicy, loadings: RowLoadings) -> None:
    """That of forward guidance (Del Negro, Giannoni and Patterson 2023).

    As a peg lengthens, the equations of its announced moves near a singular point, and
    the responses grow without limit. Beyond that point they change their sign.
    """
    policy, rows, groups = compiled
    # A peg at a floor has become a bound, but it keeps its label.
    pegs = {x.label for group in groups for x in group.rows if isinstance(x, HardRow)}
    is_peg = np.array([row.label in pegs for row in rows])
    pegged = np.flatnonzero(policy.served.announced & is_peg)
    moves = np.flatnonzero(policy.own[pegged].any(axis=0))
    if len(pegged) < 2:
        return
    announced, by_surprise = (x[:, pegged][:, :, moves] for x in loadings[:2])
    gains = [
        np.linalg.norm(np.linalg.pinv(x), 2, (1, 2)) for x in (announced, by_surprise)
    ]
    explodes = gains[0] > _AMPLIFICATION * gains[1]
    if len(pegged) == len(moves):
        signs = [np.linalg.slogdet(x).sign for x in (announced, by_surprise)]
        explodes |= signs[0] * signs[1] < 0
    if explodes.mean() > _SHARE_OF_DRAWS:
        warn(
            f"At {explodes.mean():.0%} of the draws that were tried, the responses to "
            f"announcing {len(pegged)} values explode or change their sign. This is "
            "the forward-guidance puzzle. Announce fewer periods, or give distant "
            "announcements less attention, as by .by(..., attention=0.5)."
        )


def loss_table(
    compiled: CompiledPolicy, laws: PathLaw, noise: Noise | None
) -> pd.DataFrame:
    """`Forecast.loss`, from some paths' laws and their noise of step 1."""
    policy, rows, groups = compiled
    minimising = [number for number, group in enumerate(groups) if group.squares]
    owners = np.where(np.isin(policy.moves.groups, minimising), -1, policy.moves.groups)
    idle = dataclasses.replace(
        policy,
        moves=policy.moves._replace(groups=host_array(owners, int)),
        handover=0 * policy.handover,
    )
    count = len(policy.lower)
    squares = []
    for each in (idle, policy):
        planned = np.asarray(
            vectorised(_first_plan, (laws.reference, noise), each).rows
        )
        squares.append(policy.importance * (planned[:, count:] - policy.targets) ** 2)
    solved = np.isfinite(sum(squares)).all(axis=1)
    means = np.stack([each[solved].mean(axis=0) for each in squares], axis=1)
    labels = pd.Index([row.label for row in rows[count:]], name="quantity")
    table = pd.DataFrame(means, labels, ["before", "after"])
    table = table.groupby(level=0, sort=False).sum()
    table.loc["total"] = table.sum()
    return table
