"""Perfect foresight: the exact path of an equilibrium whose shocks are known.

A *row* has a value for each variable, hidden ones included, and then for each shock.
`stacked` solves the equations.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from bridgejax.errors import ModelError, listing, warn, whole_number
from bridgejax.families.dsge.equilibrium import MOST_NAMED, Equilibrium
from bridgejax.families.dsge.solutions.first_order import FirstOrder
from bridgejax.families.dsge.solutions.higher_order import HigherOrder
from bridgejax.families.dsge.solutions.stacked import Stacked
from bridgejax.families.protocol import Family
from bridgejax.limits import MOST_UNKNOWNS

#: The share of an equation's terms by which it may miss at a steady state; and at an
#: end that is only roughly one, as when its levels are rounded.
_AT_REST = 5e-7
_ROUGHLY_AT_REST = 1e-3
#: A variable has settled within this share of its largest distance from the end.
_SETTLED = 0.01
#: A distance below this share of a level, or of one, is rounding error.
_NO_MOVE = 1e-9


class Belief(NamedTuple):
    """What people are sure of, until they learn otherwise.

    Attributes:
        shocks: (periods, shocks) from period 1. The solution ends where they do.
        terminal: the row of every later period. It is also the first guess, and what
            the equations read as the steady state.
    """

    shocks: np.ndarray
    terminal: np.ndarray


def exact_equilibrium(model: Family) -> Equilibrium:
    """That of a model which is no more than an approximation of it, of any order."""
    while isinstance(model, HigherOrder):
        model = model.past
    if not isinstance(model, FirstOrder):
        raise ModelError(
            "perfect_foresight needs a DSGE model without extensions. Write a floor "
            "into its equation, with jnp.maximum."
        )
    return model.equilibrium


def checked_periods(periods: object, equilibrium: Equilibrium) -> int:
    """The length of a path, if memory allows it."""
    count = whole_number("periods", periods)
    width = len(equilibrium.variables + equilibrium.hidden + equilibrium.shocks)
    if count * width > MOST_UNKNOWNS:
        raise ModelError(
            f"{count:,} periods of {width:,} variables and shocks are above the limit "
            f"of {MOST_UNKNOWNS:,} values. Solve for fewer periods."
        )
    return count


def why_not_at_rest(stacked: Stacked, row: np.ndarray) -> str:
    """The equations that keep a row from being a steady state in words, or nothing."""
    misses = stacked.misses_at_rest(row)
    worst_first = np.argsort(-misses, kind="stable")[: np.sum(misses > _AT_REST)]
    return listing((_miss(stacked, i, misses[i]) for i in worst_first), MOST_NAMED)


def _miss(stacked: Stacked, row: int, size: float) -> str:
    equation = f"the equation {stacked.equations.labels[row]!r}"
    if np.isinf(size):
        return f"{equation} or its derivative is not finite"
    return f"{equation} is off by {size:.2g} of its terms"


def foreseen(
    stacked: Stacked, history: np.ndarray, beliefs: Mapping[int, Belief], shown: int
) -> pd.DataFrame:
    """The path that comes about, in levels.

    Args:
        stacked: the equations.
        history: the rows of its `lags` periods up to period 0.
        beliefs: by the period in which each is learnt, from 1 and in order. The first
            has the length of the result, and a later one may be longer.
        shown: how many of the variables the result has.

    Raises:
        ModelError: naming the period and the equation at which the search failed.
    """
    count, lags = stacked.count, stacked.lags
    table = history
    for first, (shocks, terminal) in beliefs.items():
        earlier = table[: lags + len(shocks)]
        table = np.tile(terminal, (lags + len(shocks) + stacked.leads, 1))
        table[: len(earlier)] = earlier  # the past, and a guess of the rest
        ahead = table[first - 1 :]
        ahead[lags : len(ahead) - stacked.leads, count:] = shocks[first - 1 :]
        ahead[:], fault, free = stacked.solve(ahead, terminal)
        if fault is not None:
            period, row, size = fault
            seen = f" As it is foreseen in period {first}:" * (first > 1)
            raise ModelError(
                f"No path under perfect foresight was found.{seen} In period "
                f"{first + period}, {_miss(stacked, row, size)}. Check the shocks, and "
                "the initial and terminal values."
            )
        if free is not None:
            warn(
                "The path is one of many: the equations do not determine "
                f"{stacked.variables[free[1]]!r} in period {first + free[0]}."
            )
        table = table[: lags + len(shocks)]
    _warn_unless_settled(stacked, table[lags - 1 :, :shown], terminal)
    index = pd.RangeIndex(1, len(beliefs[1].shocks) + 1, name="period")
    columns = pd.Index(stacked.variables[:shown], name="variable")
    return pd.DataFrame(table[lags : lags + len(index), :shown], index, columns)


def _warn_unless_settled(
    stacked: Stacked, path: np.ndarray, terminal: np.ndarray
) -> None:
    """`path` starts at period 0. One that ends on a trend has nowhere to settle."""
    periods = len(path) - 1
    end = terminal[: path.shape[1]]
    gaps = np.abs(path - end)
    largest = gaps.max(axis=0)
    # With a unit root a variable comes to rest at another level.
    left = np.minimum(gaps[-1], periods * np.abs(path[-1] - path[-2]))
    moves = largest > _NO_MOVE * np.maximum(np.abs(end), 1.0)
    unsettled = np.flatnonzero(moves & (left > _SETTLED * largest))
    if unsettled.size and stacked.misses_at_rest(terminal).max() < _ROUGHLY_AT_REST:
        shares = gaps[-1, unsettled] / largest[unsettled]
        name = stacked.variables[unsettled[shares.argmax()]]
        warn(
            f"The path has not settled by period {periods}: {name!r} is still "
            f"{shares.max():.0%} of its largest distance from the terminal value. "
            "Solve for more periods."
        )
