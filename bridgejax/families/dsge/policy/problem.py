"""The planner's problem: a loss, and the equations that constrain its minimum.

Most of a model is no constraint. The shocks' processes and a flexible-price economy go
their own way whatever the planner does, and a variable that is only reported follows
the others at no cost. Leaving them out spares their multipliers, and many states.
"""

import dataclasses
import functools
from collections.abc import Collection, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.interpreters.partial_eval import dce_jaxpr

from bridgejax.backend.constants import traced_in_isolation
from bridgejax.backend.fingerprints import digest, floats
from bridgejax.errors import ModelError, listing
from bridgejax.families.dsge.equations import (
    Equations,
    LabelledFunction,
    Point,
    Term,
    TracedEquations,
)
from bridgejax.families.prior import Params


class SparseEquations(TracedEquations):
    """Traced equations whose terms are only those that their values depend on.

    The derivative of a linear equation reads its variables and then ignores them. To
    count those would make states of them.
    """

    def __init__(
        self, function: LabelledFunction, params: Params, names: tuple[str, ...] = ()
    ) -> None:
        super().__init__(function, params, names)
        self._read = self.terms

        def evaluate(values: list[Array], params: Params) -> list[Array]:
            return whole(params, dict(zip(self._read, values, strict=True)))

        whole = super()._values
        program = jax.make_jaxpr(evaluate)([floats()] * len(self._read), params).jaxpr
        _, used = dce_jaxpr(program, [True] * len(self.labels))
        self.terms = tuple(x for i, x in enumerate(self._read) if used[i])

    def _values(self, params: Params, point: Point) -> list[Array]:
        ignored = dict.fromkeys(self._read, jnp.ones(()))
        everywhere = functools.partial(super()._values, params, {**ignored, **point})
        program, constants, _ = traced_in_isolation(everywhere)
        needed, _ = dce_jaxpr(program, [True] * len(self.labels))
        return jax.core.eval_jaxpr(needed, constants)


class ChoiceSet(NamedTuple):
    """The part of a model in which the planner has a choice to make.

    Attributes:
        variables: one more for each instrument than there are rows.
        rows: the equations that bind them.
    """

    variables: tuple[str, ...]
    rows: tuple[int, ...]


@dataclasses.dataclass(frozen=True, eq=False)
class PlanningProblem:
    """To minimise a discounted loss, subject to all but some of a model's equations.

    Attributes:
        equations: the model's, one for each of its `variables`.
        variables: the declared and the hidden ones.
        dropped: the rows of the equations that the planner replaces.
        instruments: as far as they are known, the variable that each of those set.
        loss: one equation, whose value is a period's loss.
        discount: a number, or the name of a parameter.
        commitment: whether the planner can bind its successors.
    """

    equations: Equations
    variables: tuple[str, ...]
    dropped: tuple[int, ...]
    instruments: tuple[str, ...]
    loss: Equations
    discount: float | str
    commitment: bool

    def discount_at(self, params: Params) -> Array | float:
        """The discount factor at one draw."""
        discount = self.discount
        return params[discount] if isinstance(discount, str) else discount

    def fingerprint(self, params: Params) -> str | None:
        """A digest of the problem as it is now; None if a function holds a tracer."""
        functions = [part.fingerprint(params) for part in (self.equations, self.loss)]
        settings = [self.dropped, self.instruments, self.discount, self.commitment]
        return None if None in functions else digest([*functions, *settings])

    def read_again(self, params: Params) -> "PlanningProblem":
        """The same, with the terms that the user's functions read now."""
        equations = self.equations.read_again(params)
        loss = self.loss.read_again(params)
        return dataclasses.replace(self, equations=equations, loss=loss)

    def choices(self, params: Params) -> ChoiceSet:
        """From the pattern of the equations, given the parameters' shapes."""
        dates = self._dates(params)
        variables = _within_reach(dates, self.variables)
        rows = [row for row in dates if not variables.isdisjoint(dates[row])]
        targets = {term.name for term in self.loss.terms if term.date is not None}
        if variables.isdisjoint(targets):
            raise ModelError(
                "The loss depends on no variable that policy can move. Those are "
                f"{listing(name for name in self.variables if name in variables)}."
            )

        def only_defines(row: int, name: str) -> bool:
            """Whether its multiplier is zero, given that it alone reads a variable.

            A committed planner also has to keep that variable, say debt, bounded.
            """
            own = dates[row][name]
            return own == {0} if self.commitment else 0 in own

        while True:
            count = len(rows)
            for name in sorted(variables - targets - set(self.instruments)):
                readers = [row for row in rows if name in dates[row]]
                if len(readers) == 1 and only_defines(readers[0], name):
                    variables.remove(name)
                    rows.remove(readers[0])
            if len(rows) == count:
                break
        order = dict.fromkeys((*self.instruments, *self.variables))
        return ChoiceSet(tuple(x for x in order if x in variables), tuple(rows))

    def _dates(self, params: Params) -> dict[int, dict[str, set[int]]]:
        """For each equation that stays, the dates at which it reads each variable."""
        levels = dict.fromkeys(self.variables, floats())
        pattern = jax.eval_shape(self.equations.at_rest, params, levels).pattern
        dates: dict[int, dict[str, set[int]]] = {
            row: {} for row in range(len(self.variables)) if row not in self.dropped
        }
        for row, (name, date, is_shock) in pattern.entries:
            if row in dates and date is not None and not is_shock:
                dates[row].setdefault(name, set()).add(date)
        return dates


def _within_reach(
    reads: Mapping[int, Collection[str]], variables: tuple[str, ...]
) -> set[str]:
    """The variables that some equations, which are too few, leave open.

    Pair each equation with a variable that it determines. A variable that is left over
    is open, and so is one whose equation reads an open one (Dulmage and Mendelsohn).
    """
    from scipy.sparse import csgraph, csr_array  # here, because the import is slow

    incidence = np.array([[x in names for x in variables] for names in reads.values()])
    incidence = incidence.reshape(len(reads), len(variables)).astype(bool)
    paired = csgraph.maximum_bipartite_matching(csr_array(incidence), "column")
    if (paired < 0).any():
        raise ModelError(
            "The equations that constrain the planner are not independent: some of "
            "them hold fewer variables than there are equations."
        )
    is_open = ~np.isin(np.arange(len(variables)), paired)
    while not is_open[reached := paired[incidence[:, is_open].any(axis=1)]].all():
        is_open[reached] = True
    return {variables[place] for place in np.flatnonzero(is_open)}


def point_at_rest(terms: Collection[Term], levels: Mapping[str, Array]) -> Point:
    """The terms' values where each variable stays at its level."""
    return {term: 0.0 if term.is_shock else levels[term.name] for term in terms}
