"""Equations on dated variables and shocks, and their derivatives."""

import abc
import dataclasses
import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bridgejax.backend.compilation import compiled
from bridgejax.backend.constants import isolated
from bridgejax.backend.fingerprints import fingerprint, floats
from bridgejax.backend.scalars import Scalar, array_module, is_concrete
from bridgejax.errors import ModelError
from bridgejax.families.dsge import sparsity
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
    """Equations to first order around a point.

    Attributes:
        values: (equations,) at the point.
        slopes: (entries,) their derivatives there.
        pattern: which derivative each slope is.
    """

    values: Array
    slopes: Array
    pattern: Pattern


class Equations(abc.ABC):
    """Scalar functions of terms and parameters. The methods are traceable.

    Attributes:
        labels: what messages call the equations.
        terms: those that they read.
    """

    labels: tuple[str, ...]
    terms: tuple[Term, ...]

    @abc.abstractmethod
    def evaluate(self, params: Params, point: Point) -> Array:
        """(equations,) the values at a point."""

    @abc.abstractmethod
    def at_rest(self, params: Params, levels: Mapping[str, Scalar]) -> Derivatives:
        """The values and derivatives where each variable stays at its level."""

    def read_again(self, params: Params) -> Self:
        """The same equations, with the labels and terms that they have now."""
        return self

    def fingerprint(self, params: Params) -> str | None:
        """A digest of a user's function, given the parameters' shapes."""
        return ""

    def unused(self, variables: Iterable[str]) -> list[str]:
        """Those of some variables that the equations read at no date."""
        used = {term.name for term in self.terms if not term.is_shock}
        return [name for name in variables if name not in used]


class TracedEquations(Equations):
    """Equations that are a JAX function, differentiated automatically.

    The function is traced once to find the terms that it reads.

    Args:
        function: the equilibrium conditions, or the measurement equations.
        params: the parameters' shapes, from `Prior.placeholders`.

    Raises:
        ModelError: if the function cannot be traced, or reads an unknown name.
    """

    def __init__(self, function: LabelledFunction, params: Params) -> None:
        self.function = function

        def probe(params: Params) -> None:
            seen: dict[Term, Array] = {}

            def read(term: Term) -> Array:
                return seen.setdefault(term, jnp.zeros(()))

            self.labels = tuple(function(read, Named("parameter", params)))
            self.terms = tuple(seen)

        try:
            jax.eval_shape(probe, params)
        except jax.errors.JAXTypeError as error:
            raise ModelError(
                "The model's functions must be smooth and traceable: use jax.numpy, "
                "and no if, max or float on a variable or parameter."
            ) from error

    def __getstate__(self) -> dict[str, Any]:
        return {name: item for name, item in vars(self).items() if name != "_compiled"}

    def read_again(self, params: Params) -> Self:
        """The same function, with the labels and terms that it has now."""
        return type(self)(self.function, params)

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

    def evaluate(self, params: Params, point: Point) -> Array:
        """(equations,) the values at a point."""
        return jnp.stack(isolated(lambda: self._values(params, point)))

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

        values, slopes, rows, columns = sparsity.at_zero(around_centre, len(centre))
        terms = [self.terms[column] for column in columns]
        entries = tuple(zip(rows.tolist(), terms, strict=True))
        return Derivatives(values, slopes, Pattern(entries))

    def _values(self, params: Params, point: Point) -> list[Array]:
        results = self.function(point.__getitem__, Named("parameter", params))
        return [jnp.asarray(value, float) for value in results.values()]


def gathered(slopes: Array, places: np.ndarray) -> Array:
    """A matrix of slopes, with zero where a place is -1. It suits NumPy and JAX."""
    xp = array_module(slopes)
    return xp.concatenate([slopes, xp.zeros(1, slopes.dtype)])[places]
