"""A model's equations with the planner's first-order conditions among them.

With a multiplier m on each constraint f, a period's Lagrangian is L = loss + m'f. A
variable x(t) enters that of period t - d as a term dated d. So under commitment

    sum over d of  discount^-d  dL(t - d) / dx(+d)  =  0,

and the leads bring in past multipliers: the promises that are to be kept. Discretion
has no such terms. In their place stands the effect of x(t) on what people expect, by
way of the states that later planners inherit.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from bridgejax.backend.compilation import compiled
from bridgejax.backend.fingerprints import floats
from bridgejax.backend.scalars import Scalar, is_concrete
from bridgejax.errors import ModelError
from bridgejax.families.dsge.equations import (
    Derivatives,
    Equations,
    Point,
    Reader,
    Term,
)
from bridgejax.families.dsge.policy.markov import Game, Influence
from bridgejax.families.dsge.policy.problem import PlanningProblem, SparseEquations
from bridgejax.families.named import Named
from bridgejax.families.prior import Params

#: The key of an `Influence` among the parameters of the conditions.
_INFLUENCE = "influence on expectations"


class Commitment(Equations):
    """The conditions of a planner who keeps promises.

    Each equation keeps its row and its name. A dropped one's row has the condition for
    its instrument, and the other conditions follow the model's equations.

    Attributes:
        problem, choices: the planner's.
        multipliers: the name of each, by the row of its constraint.
    """

    def __init__(self, problem: PlanningProblem, params: Params) -> None:
        self.problem = problem
        self.choices = problem.choices(params)
        self._fingerprint = problem.fingerprint(params)
        self.multipliers = {row: f"multiplier {row + 1}" for row in self.choices.rows}
        self._terms = tuple(
            dict.fromkeys((*problem.equations.terms, *problem.loss.terms))
        )
        self._chosen = [
            term
            for term in self._terms
            if term.name in self.choices.variables
            and term.date is not None
            and not term.is_shock
        ]
        conditions = [f"optimal {name}" for name in self.choices.variables]
        self.labels = tuple(self._in_rows(problem.equations.labels, conditions))
        names = problem.equations.names
        self.names = (*names, *self.labels[len(names) :])
        self._traced = SparseEquations(self._residuals, self._shapes(params))
        self.terms = self._traced.terms

    def _shapes(self, params: Params) -> dict[str, Any]:
        """Those of the parameters of `_residuals`."""
        return params

    def _in_rows(self, own: Sequence[Any], conditions: Sequence[Any]) -> list[Any]:
        dropped = self.problem.dropped
        replaced = dict(zip(dropped, conditions, strict=False))
        rows = [replaced.get(row, entry) for row, entry in enumerate(own)]
        return [*rows, *conditions[len(dropped) :]]

    def _residuals(self, read: Reader, p: Named) -> dict[str, Array]:
        params = {name: p[name] for name in p}
        equations = self.problem.equations
        own = equations.values(params, {term: read(term) for term in equations.terms})
        conditions = self._conditions(read, params)
        rows = self._in_rows(own, [conditions[x] for x in self.choices.variables])
        return {str(row): value for row, value in enumerate(rows)}

    def _conditions(self, read: Reader, params: Params) -> dict[str, Array]:
        """The first-order condition for each variable."""
        return self._direct_effects(read, params, self._chosen)

    def _direct_effects(
        self, read: Reader, params: Params, terms: Sequence[Term]
    ) -> dict[str, Array]:
        """By variable, its effect on the Lagrangians in which it is one of `terms`."""
        effects = dict.fromkeys(self.choices.variables, jnp.zeros(()))
        for date in sorted({term.date or 0 for term in terms}):
            dated = [term for term in terms if term.date == date]
            slopes = self._slopes(read, params, dated, period=-date)
            for term, slope in zip(dated, slopes, strict=True):
                effects[term.name] += slope
        return effects

    def _slopes(
        self, read: Reader, params: Params, terms: Sequence[Term], period: int
    ) -> list[Array]:
        """The derivatives of the discounted Lagrangian of t + period in some terms."""
        problem = self.problem
        point = {term: read(term.shifted(period)) for term in self._terms}
        weights = {row: read(Term(x, period)) for row, x in self.multipliers.items()}

        def lagrangian(values: list[Array]) -> Array:
            moved = point | dict(zip(terms, values, strict=True))
            (total,) = problem.loss.values(params, moved)
            residuals = problem.equations.values(params, moved)
            for row, weight in weights.items():
                total += weight * residuals[row]
            return problem.discount_at(params) ** period * total

        return jax.grad(lagrangian)([jnp.asarray(point[x], float) for x in terms])

    def values(self, params: Params, point: Point) -> list[Scalar]:
        """Each equation's value at a point."""
        return self._traced.values(params, point)

    def at_rest(self, params: Params, levels: Mapping[str, Scalar]) -> Derivatives:
        """The values and derivatives where each variable stays at its level."""
        return self._traced.at_rest(params, levels)

    def fingerprint(self, params: Params) -> str | None:
        """That of the problem, which determines the conditions."""
        return self.problem.fingerprint(params)

    def read_again(self, params: Params) -> Self:
        """The conditions of the problem as it is now."""
        if self.fingerprint(params) == self._fingerprint:
            return self
        new = type(self)(self.problem.read_again(params), params)
        if new.choices != self.choices:
            raise ModelError(
                "The loss or the equations now read other variables than when optimal "
                "policy was derived. Make the model again."
            )
        return new


class Discretion(Commitment):
    """The conditions of a planner who chooses anew in each period.

    They keep the future multipliers, in place of a value function of the states alone.
    So they also hold on the way to another steady state, and after an announcement.
    """

    def __init__(self, problem: PlanningProblem, params: Params) -> None:
        super().__init__(problem, params)
        self._at_rest = [Term(name, None) for name in problem.variables]
        self.terms = tuple(dict.fromkeys((*self.terms, *self._at_rest)))

    def __getstate__(self) -> dict[str, Any]:
        return {name: item for name, item in vars(self).items() if name != "_compiled"}

    @functools.cached_property
    def _game(self) -> Game:
        return Game(self.problem, self.choices, self._chosen)

    @functools.cached_property
    def _compiled(self) -> Callable[..., Influence]:
        """For a solver on the host, which calls it many times."""
        return compiled(self._game.influence)

    def _influence(self, params: Params, levels: Mapping[str, Scalar]) -> Influence:
        arguments = (params, {name: levels[name] for name in self.problem.variables})
        solve = self._compiled if is_concrete(arguments) else self._game.influence
        return solve(*arguments)

    def _shapes(self, params: Params) -> dict[str, Any]:
        slopes = floats(len(self._game.leads), len(self._game.states))
        return {**params, _INFLUENCE: Influence(slopes, floats())}

    def _conditions(self, read: Reader, params: Params) -> dict[str, Array]:
        game = self._game
        influence: Any = params[_INFLUENCE]
        without_leads = [term for term in self._chosen if term not in game.leads]
        effects = self._direct_effects(read, params, without_leads)

        @functools.cache
        def by_state(period: int) -> Array:
            slopes = self._slopes(read, params, game.leads, period)
            return jnp.stack(slopes) @ influence.slopes

        # What is chosen at t is the state dated -d at the end of period t + d.
        for place, state in enumerate(game.states if game.leads else ()):
            effects[state.name] += by_state(-(state.date or 0))[place]
        return {name: influence.exists * effect for name, effect in effects.items()}

    def values(self, params: Params, point: Point) -> list[Scalar]:
        """Each equation's value at a point."""
        levels = {term.name: point[term] for term in self._at_rest}
        influence: Any = self._influence(params, levels)
        return super().values({**params, _INFLUENCE: influence}, point)

    def at_rest(self, params: Params, levels: Mapping[str, Scalar]) -> Derivatives:
        """As for commitment. Without an equilibrium the conditions are all zero."""
        influence: Any = self._influence(params, levels)
        return super().at_rest({**params, _INFLUENCE: influence}, levels)

    def fault(self, params: Params, levels: Mapping[str, Scalar]) -> str:
        """Whether the planners' choices settle."""
        if self._influence(params, levels).exists:
            return ""
        return (
            "the search for the policy under discretion settles on no stable one "
            "(does the loss pin down every instrument?)"
        )
