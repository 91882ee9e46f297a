"""The second and third derivatives of equations, which are sparse.

An equation is nonlinear in a few terms at most. Its derivatives are kept as small dense
tensors in those terms alone.
"""

import functools
import itertools
import math
from collections.abc import Callable, Mapping
from typing import NamedTuple, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr, Literal, Var

from bridgejax.backend.compilation import compiled
from bridgejax.backend.scalars import Scalar, is_concrete
from bridgejax.backend.tensors import Tensor
from bridgejax.families.dsge.equations import Equations, Term, gathered, passes_of
from bridgejax.families.prior import Params

#: JAX's operations that are linear in all their arguments together.
_LINEAR = frozenset(
    [
        "add",
        "add_any",
        "sub",
        "neg",
        "copy",
        "copy_p",
        "convert_element_type",
        "broadcast_in_dim",
        "reshape",
        "squeeze",
        "slice",
        "concatenate",
        "stack",
        "reduce_sum",
    ]
)


class Partials(NamedTuple):
    """The derivatives beyond the first that may differ from zero.

    Attributes:
        entries: each an equation's row and two or three terms, in one order only.
        at_rest: `f(params, levels)` gives their (entries,) values. Traceable.
    """

    entries: list[tuple[int, tuple[Term, ...]]]
    at_rest: Callable[[Params, Mapping[str, Scalar]], Tensor]


@runtime_checkable
class _Symbolic(Protocol):
    """Equations that need no tracing to be differentiated."""

    def partials(self, order: int) -> Partials: ...


class Curvature:
    """Where some equations are nonlinear, and their Taylor coefficients there.

    Attributes:
        order: 2 or 3.
        rows: the nonlinear equations.
        terms: all those in which any is nonlinear.
        reads: (rows, width) each equation's own, as places in `terms`. Surplus columns
            have coefficients of zero.
    """

    def __init__(self, equations: Equations, params: Params, order: int) -> None:
        self.order = order
        self._arguments = (equations, params, order)
        if isinstance(equations, _Symbolic):
            self._partials = equations.partials(order)
        else:
            self._partials = _traced_partials(equations, params, order)
        self._own: dict[int, dict[Term, int]] = {}
        for row, terms in self._partials.entries:
            own = self._own.setdefault(row, {})
            for term in terms:
                own.setdefault(term, len(own))
        self.rows = list(self._own)
        self.terms = list(dict.fromkeys(itertools.chain(*self._own.values())))
        width = max(map(len, self._own.values()), default=0)
        place_of = {term: place for place, term in enumerate(self.terms)}
        self.reads = np.zeros((len(self.rows), width), int)
        for reads, own in zip(self.reads, self._own.values(), strict=True):
            reads[: len(own)] = [place_of[term] for term in own]

    def __reduce__(self) -> tuple:
        """Its functions cannot be pickled, so they are made again."""
        return type(self), self._arguments

    @property
    def longest_lead(self) -> int:
        """Among `terms`."""
        return max([0, *(term.date or 0 for term in self.terms)])

    @functools.cached_property
    def _places(self) -> dict[int, np.ndarray]:
        """By degree, the entry that each coefficient is, or -1."""
        count, width = self.reads.shape
        degrees = range(2, self.order + 1)
        places = {k: np.full((count, *[width] * k), -1) for k in degrees}
        number_of = {row: number for number, row in enumerate(self.rows)}
        for place, (row, terms) in enumerate(self._partials.entries):
            for columns in itertools.permutations(self._own[row][x] for x in terms):
                places[len(terms)][number_of[row], *columns] = place
        return places

    def at_rest(self, params: Params, levels: Mapping[str, Scalar]) -> list[Tensor]:
        """By degree from 2, with an axis of rows and so many of width. Traceable."""
        values = self._partials.at_rest(params, levels)
        if is_concrete(values):
            values = np.asarray(values)
        return [
            gathered(values, places) / math.factorial(degree)
            for degree, places in self._places.items()
        ]


def _traced_partials(equations: Equations, params: Params, order: int) -> Partials:
    """By nested forward differentiation, of many terms at once (see `passes_of`)."""
    terms = [term for term in equations.terms if term.date is not None]

    def moved(
        deviations: list[Scalar], params: Params, levels: Mapping[str, Scalar]
    ) -> list[Array]:
        point = {x: 0.0 if x.is_shock else levels[x.name] for x in equations.terms}
        point = {term: jnp.asarray(value, float) for term, value in point.items()}
        for term, deviation in zip(terms, deviations, strict=True):
            point[term] += deviation
        return [jnp.asarray(x, float) for x in equations.values(params, point)]

    anywhere = {term.name: 1.0 for term in equations.terms}
    jaxpr = jax.make_jaxpr(moved)([0.0] * len(terms), params, anywhere).jaxpr
    nonlinear = _nonlinear_inputs(jaxpr, len(terms))
    if not nonlinear.any():
        return Partials([], lambda params, levels: np.zeros(0))
    passes = passes_of(nonlinear)
    by_degree = [
        [
            (row, columns)
            for row, own in enumerate(nonlinear)
            for columns in itertools.combinations_with_replacement(
                np.flatnonzero(own).tolist(), degree
            )
        ]
        for degree in range(2, order + 1)
    ]

    @compiled
    def at_rest(params: Params, levels: Mapping[str, Scalar]) -> Array:
        def along_passes(steps: Array) -> Array:
            deviations = [steps[number] for number in passes.tolist()]
            return jnp.stack(moved(deviations, params, levels))

        derivative = jax.jacfwd(along_passes)
        values = []
        for entries in by_degree:
            derivative = jax.jacfwd(derivative)
            rows, columns = map(np.array, zip(*entries, strict=True))
            tensor = derivative(jnp.zeros(passes.max() + 1))
            values.append(tensor[rows, *passes[columns].T])
        return jnp.concatenate(values)

    entries = [
        (row, tuple(terms[column] for column in columns))
        for row, columns in itertools.chain(*by_degree)
    ]
    return Partials(entries, at_rest)


def _nonlinear_inputs(jaxpr: Jaxpr, count: int) -> np.ndarray:
    """(outputs, count) in which of the first inputs each output may be nonlinear."""
    sources: dict[Var, set[int]] = {x: {i} for i, x in enumerate(jaxpr.invars[:count])}
    nonlinear: dict[Var, set[int]] = {}

    def look_up(table: dict[Var, set[int]], atom: Var | Literal) -> set[int]:
        return set() if isinstance(atom, Literal) else table.get(atom, set())

    for operation in jaxpr.eqns:
        name = operation.primitive.name
        reads = [look_up(sources, atom) for atom in operation.invars]
        joined = set().union(*reads)
        inherited = set().union(*(look_up(nonlinear, x) for x in operation.invars))
        scales = (name == "mul" and not all(reads)) or (name == "div" and not reads[1])
        own = inherited if name in _LINEAR or scales else joined
        sources.update(dict.fromkeys(operation.outvars, joined))
        nonlinear.update(dict.fromkeys(operation.outvars, own))
    pattern = np.zeros((len(jaxpr.outvars), count), bool)
    for row, output in enumerate(jaxpr.outvars):
        pattern[row, list(look_up(nonlinear, output))] = True
    return pattern
