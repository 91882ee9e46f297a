"""Conditions and losses that shocks are moved to serve, and the equations of the moves.

A *move* is an addition to one shock at one date. Each condition or loss has moves of
its own, and with the rows that they serve these make a *group*. A group chooses the
least moves that meet its rows or, if it has a loss, those that minimise it. The groups
choose at the same time, and again at each date, once that date's shocks are known.

An announced group is committed. Its first-order conditions are on the *revision* of its
rows, so that each date's shocks add their own best response to a plan that stands
(McKay and Wolf 2023). A group that acts by surprise chooses afresh, which comes to the
same since nobody relies on its plan (Barnichon and Mesters 2023).
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bridgejax.backend.linalg import epsilon, inverse

_STATIC = {"static": True}


class Moves(NamedTuple):
    """All (moves,) of a policy.

    Attributes:
        dates: counted from 0.
        shocks: the place of each one's shock.
        sources: its place among the announced shocks, or -1 for a surprise.
        groups: the number of its group.
    """

    dates: Array
    shocks: Array
    sources: Array
    groups: Array


class Served(NamedTuple):
    """How each of the (rows,) is served.

    Attributes:
        groups: the number of its group.
        announced: whether that group is.
        foresees: whether the group knows all future noise from the start, as
            `driven_by` does.
    """

    groups: Array
    announced: Array
    foresees: Array


class RowTerms(NamedTuple):
    """The weights that are not zero, as (rows, terms). Zeros fill a shorter row.

    Attributes:
        dates, places: where they stand in `Policy.weights`.
        values: what they are.
    """

    dates: Array
    places: Array
    values: Array


class RowLoadings(NamedTuple):
    """How the rows respond to what is decided at one date.

    Attributes:
        on_moves: (rows, moves), zero for the moves that are past.
        by_surprise: the same if no move were announced.
        on_slacks: (rows, periods * slacks) those of any constraints.
    """

    on_moves: Array
    by_surprise: Array
    on_slacks: Array


class PolicyEquations(NamedTuple):
    """One date's conditions on the moves, the rows' multipliers and the slacks.

    Attributes:
        slopes: (moves + points + bounds, the same + periods * slacks). The first rows
            are the first-order conditions, and the others the policy's own.
        loss_gradient: (moves, squares) how the former depend on the squares' rows.
        units: (points + bounds,) by which the latter are divided; infinite for a row
            that its moves can no longer reach.
    """

    slopes: Array
    loss_gradient: Array
    units: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Policy:
    """Rows on the path: the points, then the bounds, then the squares of the losses.

    Attributes:
        columns: the outputs that some row uses.
        points: the number of rows that are to equal a value.
        weights, terms: (rows, span, columns), and the same without their zeros.
        lower, upper: (points + bounds,), which for a point are both its value.
        targets, importance: (squares,) a loss sums `importance * (row - target)^2`.
        served, moves: which moves serve which rows.
        handover: (span, constraints) one where a bound on a surprise does the work of a
            floor, and two where a bound on an announcement does.
    """

    columns: tuple[int, ...] = dataclasses.field(metadata=_STATIC)
    points: int = dataclasses.field(metadata=_STATIC)
    weights: Array
    terms: RowTerms
    lower: Array
    upper: Array
    targets: Array
    importance: Array
    served: Served
    moves: Moves
    handover: Array

    @property
    def span(self) -> int:
        """The number of dates up to the last row or move."""
        return self.weights.shape[1]

    @property
    def bounds(self) -> int:
        """The number of rows that are to lie in an interval."""
        return len(self.lower) - self.points

    @property
    def own(self) -> Array:
        """(rows, moves) whether both belong to one group."""
        return self.served.groups[:, None] == self.moves.groups[None]

    def equations(
        self, now: RowLoadings, first: RowLoadings, date: Array
    ) -> PolicyEquations:
        """Those of a date. `first` are the loadings of date 0, which set the units."""
        count = len(self.lower)
        moves = self.moves
        minimises = self.own[count:].any(axis=0)

        # Without a loss a bound acts like a floor: through the moves of its own dates.
        own_dates = (self.weights[:count] != 0).any(axis=2)[:, moves.dates]
        local = self.own[:count] & own_dates & (first.by_surprise[:count] != 0)
        local = jnp.where(local.any(axis=1, keepdims=True), local, self.own[:count])
        is_bound = jnp.arange(count) >= self.points
        like_a_floor = is_bound[:, None] & ~minimises[None]

        def directions(loadings: RowLoadings) -> Array:
            usual = self.own[:count] * loadings.on_moves[:count]
            return jnp.where(like_a_floor, local * loadings.by_surprise[:count], usual)

        reachable = (directions(now) != 0).any(axis=1)
        units = jnp.linalg.norm(directions(first), axis=1)
        units = jnp.where(reachable, units, jnp.inf)

        importance = self.importance[:, None] * self.own[count:]
        curvatures = jnp.sum(importance * first.on_moves[count:] ** 2, axis=0)
        same_group = moves.groups[:, None] == moves.groups[None]
        steepest = jnp.max(same_group * curvatures[None], axis=1, keepdims=True)
        gradient = (importance * now.on_moves[count:]).T
        gradient /= jnp.where(steepest > 0, steepest, 1.0)
        least_moves = ~minimises | (moves.dates < date)

        on_moves, on_slacks = now.on_moves, now.on_slacks
        first_order = [
            gradient @ on_moves[count:] + jnp.diag(least_moves),
            -directions(now).T / units[None],
            gradient @ on_slacks[count:],
        ]
        rows = [
            on_moves[:count] / units[:, None],
            jnp.diag(~reachable),
            on_slacks[:count] / units[:, None],
        ]
        return PolicyEquations(jnp.block([first_order, rows]), gradient, units)


class AlwaysBinding(NamedTuple):
    """The equations that always hold: the first-order conditions and the points.

    Attributes:
        matrix: their slopes in the moves and in the points' multipliers.
        near_inverse: exists even where a move has no effect or two rows conflict.
    """

    matrix: Array
    near_inverse: Array

    @classmethod
    def of(cls, matrix: Array) -> "AlwaysBinding":
        """Invert the matrix with a ridge, which `solve` takes out again."""
        ridge = epsilon(matrix) ** 0.75 * jnp.eye(len(matrix))
        return cls(matrix, inverse(matrix + ridge)[0])

    def solve(self, right_side: Array) -> Array:
        """The solution for a vector, or for each column of a matrix."""
        found = self.near_inverse @ right_side
        for _ in range(2):
            found += self.near_inverse @ (right_side - self.matrix @ found)
        return found
