"""Nodes of a graph as a DSGE model's `Equations`."""

import functools
import json
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from bridgejax.backend.fingerprints import digest
from bridgejax.backend.scalars import Scalar, as_vector
from bridgejax.dynare.graph import (
    Evaluator,
    Node,
    gradients,
    in_order,
    on_paths,
    substituted,
    terms_in,
    to_rows,
)
from bridgejax.families.dsge.curvature import Partials
from bridgejax.families.dsge.equations import (
    Derivatives,
    Equations,
    Pattern,
    Point,
    Term,
)
from bridgejax.families.prior import Params


class SymbolicEquations(Equations):
    """Nodes of a graph. Their derivatives are nodes too, so nothing need be traced."""

    def __init__(self, nodes: Sequence[Node], labels: Sequence[str]) -> None:
        self._nodes = list(nodes)
        self.labels = tuple(labels)
        self.names = tuple(label.rsplit(", at ", 1)[0] for label in labels)
        self.terms = tuple(terms_in(nodes))

    @functools.cached_property
    def _slopes(self) -> dict[tuple[int, Term], Node]:
        return {
            (row, term): slope
            for row, gradient in enumerate(gradients(self._nodes))
            for term, slope in gradient.items()
        }

    @functools.cached_property
    def _with_slopes(self) -> list[Node]:
        return in_order([*self._nodes, *self._slopes.values()])

    def along(self, params: Params, point: Mapping[Term, np.ndarray]) -> Derivatives:
        """The values and derivatives at (periods,) points. NumPy computes them."""
        values = on_paths(self._with_slopes, params, point)
        roots = [*self._nodes, *self._slopes.values()]
        results: Any = np.empty((len(roots), len(point[self.terms[0]])))
        for row, root in enumerate(roots):
            results[row] = values[root]
        count = len(self._nodes)
        pattern = Pattern(tuple(self._slopes))
        return Derivatives(results[:count].T, results[count:].T, pattern)

    @functools.cached_property
    def _first_order(self) -> tuple[Evaluator, Pattern]:
        slopes = self._slopes
        # Without the dates much cancels, such as log(x) - log(x(-1)).
        undated = substituted([*self._nodes, *slopes.values()], self._undated)
        return Evaluator(undated), Pattern(tuple(slopes))

    def partials(self, order: int) -> Partials:
        """The derivatives from the second to that order."""
        rank = {term: i for i, term in enumerate(self.terms) if term.date is not None}
        latest: dict[tuple[int, tuple[Term, ...]], Node]
        latest = {(row, ()): node for row, node in enumerate(self._nodes)}
        higher: dict[tuple[int, tuple[Term, ...]], Node] = {}
        for degree in range(1, order + 1):
            slopes = zip(latest, gradients(list(latest.values())), strict=True)
            latest = {
                (row, (*terms, term)): slope
                for (row, terms), gradient in slopes
                for term, slope in gradient.items()
                if term in rank and all(rank[x] <= rank[term] for x in terms)
            }
            if degree > 1:
                higher |= latest
        evaluate = Evaluator(substituted(list(higher.values()), self._undated))

        def at_rest(params: Params, levels: Mapping[str, Scalar]) -> jax.Array:
            return as_vector(evaluate(params, {Term(x): levels[x] for x in levels}))

        return Partials(list(higher), at_rest)

    def _undated(self, term: Term) -> Node:
        graph = self._nodes[0].graph
        return graph.leaf(0.0 if term.is_shock else Term(term.name))

    @functools.cached_property
    def _digest(self) -> str:
        rows, row_of = to_rows(self._nodes)
        return digest(json.dumps([self.labels, rows, [row_of[x] for x in self._nodes]]))

    def fingerprint(self, params: Params) -> str:
        """A digest of the expressions."""
        return self._digest

    def values(self, params: Params, point: Point) -> list[Scalar]:
        """Each equation's value at a point."""
        return Evaluator(self._nodes)(params, point)

    def at_rest(self, params: Params, levels: Mapping[str, Scalar]) -> Derivatives:
        """The values and derivatives where each variable stays at its level."""
        evaluator, pattern = self._first_order
        results = evaluator(params, {Term(name): x for name, x in levels.items()})
        count = len(self._nodes)
        return Derivatives(
            as_vector(results[:count]), as_vector(results[count:]), pattern
        )
