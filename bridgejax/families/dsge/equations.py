"""Equations on dated variables and shocks, and their sparse derivatives."""

import abc
import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr, Literal, Var

from bridgejax.backend.compilation import compiled
from bridgejax.backend.constants import isolated, traced_in_isolation
from bridgejax.backend.fingerprints import fingerprint, floats
from bridgejax.backend.scalars import Scalar, array_module, is_concrete
from bridgejax.errors import ModelError, unknown, whole_number
from bridgejax.families.named import Named
from bridgejax.families.prior import Params


class Term(NamedTuple):
    """A variable or a shock at one date.

    Attributes:
        name: the variable's or the shock's.
        date: the periods after t, so that -1 is a lag. None is the steady state.
        is_shock: a shock and a variable may have the same name.
    """

    name: str
    date: int | None = 0
    is_shock: bool = False

    def shifted(self, periods: int) -> "Term":
        """The same, so many periods later."""
        return self if self.date is None else self._replace(date=self.date + periods)


#: A value for each term that some equations read.
Point = Mapping[Term, Scalar]
#: Gives the value of a term.
Reader = Callable[[Term], Array]
#: `f(read, params)` returns scalars by label.
LabelledFunction = Callable[[Reader, Named], dict[str, Array]]


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Pattern:
    """The derivatives that may differ from zero: each an equation's row and a term."""

    entries: tuple[tuple[int, Term], ...] = dataclasses.field(repr=False)


class Derivatives(NamedTuple):
    """Equations at a point: their values, and the slopes that the pattern lists."""

    values: Array
    slopes: Array
    pattern: Pattern


class Equations(abc.ABC):
    """Scalar functions of terms and parameters. Their evaluation is traceable.

    Attributes:
        names: the key or the tag of each equation.
        labels: what messages call them.
        terms: those that they read.
    """

    names: tuple[str, ...]
    labels: tuple[str, ...]
    terms: tuple[Term, ...]

    @abc.abstractmethod
    def values(self, params: Params, point: Point) -> list[Scalar]:
        """Each equation's value at a point. JAX can differentiate it to any order."""

    @abc.abstractmethod
    def fingerprint(self, params: Params) -> str | None:
        """A digest of what they now compute, given the parameters' shapes."""

    @abc.abstractmethod
    def at_rest(self, params: Params, levels: Mapping[str, Scalar]) -> Derivatives:
        """The values and derivatives where each variable stays at its level."""

    def along(self, params: Params, point: Mapping[Term, np.ndarray]) -> Derivatives:
        """The values and derivatives at (periods,) points, which are the first axis."""

        def function(read: Reader, p: Named) -> dict[str, Array]:
            terms = {term: read(term) for term in self.terms}
            values = self.values({name: p[name] for name in p}, terms)
            return {str(row): value for row, value in enumerate(values)}

        if "_along" not in vars(self):
            at_one = TracedEquations(function, params)._differentiate
            self._along = compiled(jax.vmap(at_one, in_axes=(None, 0)))
        return self._along(params, [point[term] for term in self.terms])

    def __getstate__(self) -> dict[str, Any]:
        programs = ("_compiled", "_along")
        return {name: item for name, item in vars(self).items() if name not in programs}

    def read_again(self, params: Params) -> Self:
        """The same equations, with the labels and terms that they have now."""
        return self

    def fault(self, params: Params, levels: Mapping[str, Scalar]) -> str:
        """Why they could not be derived at one draw, in words, or nothing."""
        return ""

    def row_of(self, equation: str | int) -> int:
        """The row of an equation that is named, or numbered from 1."""
        if isinstance(equation, str):
            if equation not in self.names:
                raise ModelError(unknown("equation", equation, self.names))
            if self.names.count(equation) > 1:
                raise ModelError(f"Several equations are named {equation!r}.")
            return self.names.index(equation)
        if whole_number("equation", equation) > len(self.names):
            raise ModelError(f"There are {len(self.names)} equations, not {equation}.")
        return equation - 1


class TracedEquations(Equations):
    """Equations that are a JAX function, differentiated automatically.

    The function is traced once, on the shapes of `params`, to find what it reads. The
    equations' names are their labels, unless others are given.
    """

    def __init__(
        self, function: LabelledFunction, params: Params, names: tuple[str, ...] = ()
    ) -> None:
        self.function = function
        self._own_names = names

        def probe(params: Params) -> None:
            seen: dict[Term, Array] = {}

            def read(term: Term) -> Array:
                return seen.setdefault(term, jnp.zeros(()))

            self.labels = tuple(function(read, Named("parameter", params)))
            self.names = names or self.labels
            self.terms = tuple(seen)

        try:
            jax.eval_shape(probe, params)
        except jax.errors.JAXTypeError as error:
            raise ModelError(
                "The model's functions must be smooth and traceable: use jax.numpy, "
                "and no if, max or float on a variable or parameter."
            ) from error

    def read_again(self, params: Params) -> Self:
        """The same function, with the labels and terms that it has now."""
        return type(self)(self.function, params, self._own_names)

    def fingerprint(self, params: Params) -> str | None:
        """A digest of what the function now reads and computes, given these shapes."""

        def evaluate(seed: Array, values: Params) -> object:
            seen: dict[Term, Array] = {}

            def read(term: Term) -> Array:
                if term not in seen:
                    seen[term] = seed + len(seen)
                return seen[term]

            # JAX sorts a dict, and the function may iterate over its arguments.
            in_order = Named("parameter", {name: values[name] for name in params})
            results = self.function(read, in_order)
            by_label = [{repr(label): 1.0 * results[label]} for label in results]
            return {repr(list(seen)): by_label}

        return fingerprint(evaluate, floats(), params)

    def values(self, params: Params, point: Point) -> list[Scalar]:
        """Each equation's value at a point."""
        return isolated(lambda: self._values(params, point))

    def at_rest(self, params: Params, levels: Mapping[str, Scalar]) -> Derivatives:
        """The values and derivatives where each variable stays at its level."""
        if not self.labels:
            return Derivatives(jnp.zeros(0), jnp.zeros(0), Pattern(()))
        centre = [0.0 if term.is_shock else levels[term.name] for term in self.terms]
        if is_concrete((params, centre)):
            return self._compiled(params, centre)
        return self._differentiate(params, centre)

    @functools.cached_property
    def _compiled(self) -> Callable[[Params, list[Scalar]], Derivatives]:
        """For a solver on the host, which calls it many times."""
        return compiled(self._differentiate)

    def _differentiate(self, params: Params, centre: list[Scalar]) -> Derivatives:
        def around_centre(*deviations: Array) -> list[Array]:
            moved = map(jnp.add, centre, deviations)
            return self._values(params, dict(zip(self.terms, moved, strict=True)))

        zeros = [jnp.zeros(())] * len(centre)
        jaxpr, constants, _ = traced_in_isolation(around_centre, *zeros)
        nonzero = _dependencies(jaxpr)
        passes = passes_of(nonzero)

        def evaluate(*deviations: Array) -> list[Array]:
            return jax.core.eval_jaxpr(jaxpr, constants, *deviations)

        def along(direction: list[Array]) -> tuple[list[Array], list[Array]]:
            return jax.jvp(evaluate, zeros, direction)

        count = passes.max(initial=0) + 1
        directions = list(np.eye(count, dtype=jnp.result_type(float))[passes])
        along_each = jax.vmap(along, out_axes=(None, 0), axis_size=count)
        values, by_pass = along_each(directions)
        rows, columns = np.nonzero(nonzero)
        slopes = jnp.stack(by_pass)[rows, passes[columns]]
        terms = [self.terms[column] for column in columns]
        entries = tuple(zip(rows.tolist(), terms, strict=True))
        return Derivatives(jnp.stack(values), slopes, Pattern(entries))

    def _values(self, params: Params, point: Point) -> list[Array]:
        results = self.function(point.__getitem__, Named("parameter", params))
        return [jnp.asarray(value, float) for value in results.values()]


def gathered(slopes: Array, places: np.ndarray) -> Array:
    """A matrix of slopes, with zero where a place is -1. It suits NumPy and JAX."""
    xp = array_module(slopes)
    places = places.copy()  # a cached array would carry its precision; see `constant`
    return xp.concatenate([slopes, xp.zeros(1, slopes.dtype)])[places]


def _dependencies(jaxpr: Jaxpr) -> np.ndarray:
    """(outputs, inputs) which inputs each output is computed from."""
    sources: dict[Var, set[int]] = {var: {i} for i, var in enumerate(jaxpr.invars)}

    def sources_of(atom: Var | Literal) -> set[int]:
        return set() if isinstance(atom, Literal) else sources.get(atom, set())

    for equation in jaxpr.eqns:
        joined = set().union(*map(sources_of, equation.invars))
        sources.update(dict.fromkeys(equation.outvars, joined))
    pattern = np.zeros((len(jaxpr.outvars), len(jaxpr.invars)), bool)
    for row, output in enumerate(jaxpr.outvars):
        pattern[row, list(sources_of(output))] = True
    return pattern


def passes_of(nonzero: np.ndarray) -> np.ndarray:
    """(inputs,) a pass for each, so that no two in a pass share an output.

    The inputs of a pass are differentiated together (Curtis, Powell and Reid 1974). A
    DSGE model needs about a dozen passes, however many variables it has.
    """
    passes = np.zeros(nonzero.shape[1], int)
    taken = np.zeros(nonzero.shape, bool)  # by output and pass
    for column in np.argsort(-nonzero.sum(axis=0), kind="stable"):
        outputs = nonzero[:, column]
        passes[column] = np.argmin(taken[outputs].any(axis=0))
        taken[outputs, passes[column]] = True
    return passes
