"""Equations whose derivatives are expressions too, so that nothing need be traced."""

import functools
from collections.abc import Mapping, Sequence

from jax import Array

from bridgejax.backend.scalars import Scalar, as_vector
from bridgejax.dynare.graph import (
    Evaluator,
    Node,
    gradients,
    substituted,
    terms_in,
)
from bridgejax.families.dsge.equations import (
    Derivatives,
    Equations,
    Pattern,
    Point,
    Term,
)
from bridgejax.families.prior import Params


class SymbolicEquations(Equations):
    """Equations that are nodes of a graph.

    Args:
        nodes: one for each equation.
        labels: what messages call them.
    """

    def __init__(self, nodes: Sequence[Node], labels: Sequence[str]) -> None:
        self._nodes = list(nodes)
        self.labels = tuple(labels)
        self.terms = tuple(terms_in(nodes))

    @functools.cached_property
    def _first_order(self) -> tuple[Evaluator, Pattern]:
        slopes = {
            (row, term): slope
            for row, gradient in enumerate(gradients(self._nodes))
            for term, slope in gradient.items()
        }
        # Without the dates much cancels, such as log(x) - log(x(-1)).
        undated = substituted([*self._nodes, *slopes.values()], self._undated)
        return Evaluator(undated), Pattern(tuple(slopes))

    def _undated(self, term: Term) -> Node:
        graph = self._nodes[0].graph
        return graph.leaf(0.0 if term.is_shock else Term(term.name))

    def evaluate(self, params: Params, point: Point) -> Array:
        """(equations,) the values at a point."""
        return as_vector(Evaluator(self._nodes)(params, point))

    def at_rest(self, params: Params, levels: Mapping[str, Scalar]) -> Derivatives:
        """The values and derivatives where each variable stays at its level."""
        evaluator, pattern = self._first_order
        results = evaluator(params, {Term(name): x for name, x in levels.items()})
        count = len(self._nodes)
        return Derivatives(
            as_vector(results[:count]), as_vector(results[count:]), pattern
        )
