"""Restrictions on the shocks of past dates (Antolin-Diaz and Rubio-Ramirez 2018).

An axis of shocks is in the order of `responses.all_shocks`. A narrative's margin is a
number that is positive where it holds.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from bridgejax.data.dates import offset
from bridgejax.errors import DataError
from bridgejax.families.linear import Identification
from bridgejax.inference.identification.responses import (
    Response,
    all_shocks,
    response_rows,
)
from bridgejax.restrictions import Restriction
from bridgejax.statespace.system import System

#: The random histories that measure the probability of the narratives.
_DRAWS = 1000


class Window(NamedTuple):
    """The rows of the model's `History` that one narrative covers, ends included."""

    first: int
    last: int

    @property
    def rows(self) -> range:
        return range(self.first, self.last + 1)


def narratives_in(identification: Identification) -> list[Restriction]:
    """The restrictions that speak of dates."""
    restrictions = identification.restrictions
    return [restriction for restriction in restrictions if "start" in restriction]


def find_window(narrative: Restriction, dates: pd.Index) -> Window:
    """A narrative's place among the `dates` with shocks, or else a `DataError`."""
    first = offset(narrative.start, dates)
    last = offset(narrative.end, dates)
    if not 0 <= first <= last < len(dates):
        raise DataError(
            f"{narrative} lies outside the dates that have shocks, "
            f"{dates[0]} to {dates[-1]}."
        )
    return Window(first, last)


@dataclasses.dataclass(frozen=True)
class Narratives:
    """The narrative restrictions at one draw of the reduced form. All is traceable.

    Attributes:
        identification: the restrictions.
        windows: the dates of each narrative.
        effects: for each, the (window's length, shocks) responses of its variable.
        shocks: (dates, shocks) the reduced form's, on the dates that some window has.
    """

    identification: Identification
    windows: tuple[Window, ...]
    effects: list[Array]
    shocks: Array

    @classmethod
    def of(
        cls,
        identification: Identification,
        windows: tuple[Window, ...],
        system: System,
        past: Array,
    ) -> "Narratives":
        """Gather what does not depend on the rotation.

        The past is from the reduced form's `draw_past`, whose last columns are shocks.
        """
        chex.assert_rank(past, 2)
        order = all_shocks(identification)
        rows = np.array(_covered_rows(windows))
        shocks = past[rows, -len(order) :][:, order]

        # The sign of a shock involves no variable, so that any will do.
        any_variable = identification.reduced.observables[0]
        narratives = narratives_in(identification)
        effects = []
        for narrative, window in zip(narratives, windows, strict=True):
            variable = narrative.get("variable", any_variable)
            lags = range(len(window.rows))
            wanted = [Response(variable, lag, cumulative=False) for lag in lags]
            effects.append(
                response_rows(identification, system, wanted, to_all_shocks=True)
            )
        return cls(identification, windows, effects, shocks)

    def margins(self, rotation: Array) -> list[Array]:
        """Each narrative's scalar margin under a rotation of the actual shocks."""
        effects = [_rotated(effect, rotation) for effect in self.effects]
        return self._margins(effects, _rotated(self.shocks, rotation))

    def log_probabilities(self, key: Array, rotation: Array) -> list[Array]:
        """That random shocks meet each group of overlapping narratives.

        Separate dates are independent, so that the groups' probabilities multiply.
        Counting the actual shocks as one more success makes the inverse of a
        probability very nearly unbiased.
        """
        histories = jax.random.normal(key, (_DRAWS, *self.shocks.shape))
        effects = [_rotated(effect, rotation) for effect in self.effects]

        def margins_of(shocks: Array) -> Array:
            return jnp.stack(self._margins(effects, shocks))

        margins = jax.vmap(margins_of)(histories)
        log_probabilities = []
        for group in _overlapping(self.windows):
            all_hold = (margins[:, np.array(group)] > 0).all(axis=1)
            successes = 1.0 + jnp.sum(all_hold)
            log_probabilities.append(jnp.log(successes / (1 + _DRAWS)))
        return log_probabilities

    def _margins(self, effects: list[Array], shocks: Array) -> list[Array]:
        """The margins, given structural responses and (dates, shocks) values."""
        rows = _covered_rows(self.windows)
        narratives = narratives_in(self.identification)
        margins = []
        for narrative, effect, window in zip(
            narratives, effects, self.windows, strict=True
        ):
            column = self.identification.names.index(narrative.shock)
            during = shocks[rows.index(window.first) : rows.index(window.last) + 1]
            margins.append(_margin(narrative, column, effect, during))
        return margins


def _margin(narrative: Restriction, column: int, effect: Array, shocks: Array) -> Array:
    """One narrative's margin. Its shock is in `column` of the (dates, shocks) pair."""
    if "sign" in narrative:
        return narrative.sign * shocks[0, column]
    # Each shock's part in the unexpected change: the last date's acts on impact.
    contributions = jnp.abs(jnp.sum(effect[::-1] * shocks, axis=0))
    others = contributions.at[column].set(0.0)
    rival = others.max() if narrative.kind == "largest_driver" else others.sum()
    return contributions[column] - rival


def _rotated(array: Array, rotation: Array) -> Array:
    """A (rows, shocks) array, with the columns that rotate multiplied by `rotation`."""
    size = len(rotation)
    return jnp.concatenate([array[:, :size] @ rotation, array[:, size:]], axis=1)


def _covered_rows(windows: Sequence[Window]) -> list[int]:
    """The rows that lie in some window, in order."""
    return sorted({row for window in windows for row in window.rows})


def _overlapping(windows: Sequence[Window]) -> list[list[int]]:
    """The windows' positions, in groups that share no date with one another."""
    groups: list[list[int]] = []
    last_row = -1
    for number in sorted(range(len(windows)), key=windows.__getitem__):
        window = windows[number]
        if window.first > last_row:
            groups.append([])
        groups[-1].append(number)
        last_row = max(last_row, window.last)
    return groups
