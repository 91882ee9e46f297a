"""The Markov-perfect equilibrium of a linear-quadratic problem (Dennis 2007).

Each planner takes the rule x = P s of its successors as given, where s holds the lagged
variables, and with it the loss s'Vs / 2 of all later periods. Its best reply is a new P
and V, and going back in time they settle. Exogenous variables and constants add terms
to the rule without changing P, so they are left to the model's own solver.
"""

import functools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bridgejax.backend.fixed_points import fixed_point, is_stable
from bridgejax.backend.linalg import epsilon, inverse, largest, symmetric
from bridgejax.backend.scalars import Scalar
from bridgejax.families.dsge.equations import Term, gathered
from bridgejax.families.dsge.policy.problem import (
    ChoiceSet,
    PlanningProblem,
    point_at_rest,
)
from bridgejax.families.prior import Params


class Influence(NamedTuple):
    """How a planner's choice moves what people expect.

    Attributes:
        slopes: (leads, states) of each expectation at t, in the states that t leaves.
        exists: one, or zero if no stable equilibrium was found.
    """

    slopes: Array
    exists: Array


class _Period(NamedTuple):
    """One period's problem, on the `Game.known` terms.

    Attributes:
        loss: (known, known) its second derivatives, the largest of size one.
        on_known, on_leads: (constraints, known) and (constraints, leads) derivatives.
        discount: the planner's.
    """

    loss: Array
    on_known: Array
    on_leads: Array
    discount: Array


class Game:
    """The successive planners of a problem, whose own variables appear as `terms`.

    Attributes:
        states: what a period leaves to the next, dated 0 and earlier.
        known: the variables at t, and then the states that t inherits.
        leads: the terms that are expectations.
    """

    def __init__(
        self, problem: PlanningProblem, choices: ChoiceSet, terms: Sequence[Term]
    ) -> None:
        self._problem = problem
        self._choices = choices
        self.leads = [term for term in terms if (term.date or 0) > 0]
        states = (Term(x.name, -lag) for x in terms for lag in range(-(x.date or 0)))
        self.states = list(dict.fromkeys(states))
        inherited = [state.shifted(-1) for state in self.states]
        self.known = [*map(Term, choices.variables), *inherited]
        self._left = np.array([self.known.index(x) for x in self.states], int)

    def influence(self, params: Params, levels: Mapping[str, Scalar]) -> Influence:
        """In the equilibrium around some levels. Traceable."""
        count = len(self.states)
        if not (self.leads and count):
            return Influence(jnp.zeros((len(self.leads), count)), jnp.ones(()))
        period = self._period(params, levels)
        rule = jnp.zeros((len(self._choices.variables), count))
        # The last planner needs some aim, if the instrument acts only with a delay.
        future_loss = epsilon(rule) ** 0.5 * jnp.eye(count)
        (rule, _), settled = fixed_point(self._best_reply, (rule, future_loss), period)
        exists = settled & is_stable(self._on_states(rule)[self._left.copy()])
        slopes = self._expectations(jnp.where(exists, rule, 0.0))
        return Influence(slopes, exists.astype(slopes.dtype))

    def _period(self, params: Params, levels: Mapping[str, Scalar]) -> _Period:
        problem = self._problem
        _, slopes, pattern = problem.equations.at_rest(params, levels)
        place_of = {entry: place for place, entry in enumerate(pattern.entries)}

        def jacobian(terms: Sequence[Term]) -> Array:
            rows = self._choices.rows
            places = [[place_of.get((row, x), -1) for x in terms] for row in rows]
            shaped = np.array(places, int).reshape(len(rows), len(terms))
            return jnp.asarray(gathered(slopes, shaped))

        def loss(deviations: Array) -> Array:
            point = dict(point_at_rest(problem.loss.terms, levels))
            for place, term in enumerate(self.known):
                if term in point:
                    point[term] = point[term] + deviations[place]
            return problem.loss.values(params, point)[0]

        curvature = jax.hessian(loss)(jnp.zeros(len(self.known)))
        return _Period(
            loss=curvature / largest(curvature),
            on_known=jacobian(self.known),
            on_leads=jacobian(self.leads),
            discount=jnp.asarray(problem.discount_at(params), float),
        )

    def _on_states(self, rule: Array) -> Array:
        """(known, states) the known terms under a rule, from the inherited states."""
        return jnp.vstack([rule, jnp.eye(len(self.states))])

    def _expectations(self, rule: Array) -> Array:
        """(leads, states) the `Influence.slopes` of a rule."""
        motion = self._on_states(rule)[self._left.copy()]

        @functools.cache
        def ahead(periods: int) -> Array:
            return rule if periods == 1 else ahead(periods - 1) @ motion

        place = self._choices.variables.index
        return jnp.stack([ahead(x.date)[place(x.name)] for x in self.leads])

    def _best_reply(
        self, later: tuple[Array, Array], period: _Period
    ) -> tuple[Array, Array]:
        """A planner's P and V, from those of its successor."""
        rule, future_loss = later
        size = len(rule)
        leaving = np.eye(len(self.known))[self._left]
        loss = period.loss + period.discount * leaving.T @ future_loss @ leaving
        expected = self._expectations(rule) @ leaving
        constraints = period.on_known + period.on_leads @ expected

        on_choice = constraints[:, :size]
        corner = jnp.zeros((len(constraints), len(constraints)))
        conditions = jnp.block([[loss[:size, :size], on_choice.T], [on_choice, corner]])
        inherited = jnp.vstack([loss[:size, size:], constraints[:, size:]])
        rule = -inverse(conditions)[0][:size] @ inherited
        outcome = self._on_states(rule)
        return rule, symmetric(outcome.T @ loss @ outcome)
