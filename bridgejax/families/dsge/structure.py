"""What the pattern of a model's equations tells, whatever its parameters."""

import collections
from typing import NamedTuple

import jax

from bridgejax.families.dsge.equations import Pattern, Term
from bridgejax.families.dsge.equilibrium import Equilibrium
from bridgejax.families.prior import Params


class Structure(NamedTuple):
    """The terms that each equation and each measurement reads, by row.

    Attributes:
        observables: the names of the measurements.
    """

    equations: dict[int, set[Term]]
    measurements: dict[int, set[Term]]
    observables: tuple[str, ...]

    @classmethod
    def of(cls, equilibrium: Equilibrium) -> "Structure":
        """Trace the equations once, on the shapes of the parameters."""

        def patterns(params: Params) -> list[Pattern]:
            steady = equilibrium.formula(params)
            both = (equilibrium.equations, equilibrium.measurement)
            return [each.at_rest(*steady).pattern for each in both]

        conditions, measurement = jax.eval_shape(
            patterns, equilibrium.prior.placeholders()
        )
        labels = equilibrium.measurement.labels
        return cls(_by_row(conditions), _by_row(measurement), labels)

    def _rows_with(self, name: str, *, is_shock: bool = False) -> set[int]:
        return {
            row
            for row, terms in self.equations.items()
            if any((term.name, term.is_shock) == (name, is_shock) for term in terms)
        }

    def reported_by(self, name: str) -> list[str]:
        """The variables of which an observable or a variable is only another reading.

        For `robs = r + constant`, where no other equation reads `robs`, they are robs
        and r. The list is empty for an observable that mixes several terms.
        """
        terms = {Term(name)}
        if name in self.observables:
            terms = self.measurements.get(self.observables.index(name), set())
        chain: list[str] = []
        while len(terms) == 1:
            (term,) = terms
            if term != Term(term.name) or term.name in chain:
                break
            chain.append(term.name)
            rows = self._rows_with(term.name)
            if len(rows) != 1:
                break
            terms = self.equations[rows.pop()] - {term}
        return chain

    def shocks_to(self, row: int, instrument: str) -> tuple[str, ...]:
        """The shocks that reach the economy only through an instrument's equation.

        Such are those in the equation, and those to a process that only it reads.
        """
        rule = {row}
        unexplored = [row]
        while unexplored:
            for term in self.equations[unexplored.pop()]:
                others = self._rows_with(term.name) - rule
                if term.is_shock or term.name == instrument or len(others) != 1:
                    continue
                (other,) = others
                if Term(instrument) not in self.equations[other]:
                    rule.add(other)
                    unexplored.append(other)
        shocks = {x.name for each in rule for x in self.equations[each] if x.is_shock}
        own = (x for x in shocks if self._rows_with(x, is_shock=True) <= rule)
        return tuple(sorted(own))


def _by_row(pattern: Pattern) -> dict[int, set[Term]]:
    terms = collections.defaultdict(set)
    for row, term in pattern.entries:
        if term.date is not None:  # a steady state is a constant
            terms[row].add(term)
    return dict(terms)
