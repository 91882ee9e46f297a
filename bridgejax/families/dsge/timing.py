"""Reduce leads and lags of any length to one period, with auxiliary variables.

The solver knows x(t + 1), x(t), x(t - 1) and the shocks of t. So y(t - 3) becomes the
lag of an auxiliary variable that holds y(t - 2), whose own equation makes it the lag of
one that holds y(t - 1). Leads, and lags of shocks, go likewise. To first order a future
shock is its expectation, zero. The auxiliary equations are rows of constants, which no
user's function sees.
"""

import dataclasses
import functools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from bridgejax.backend.scalars import array_module
from bridgejax.errors import ModelError
from bridgejax.families.dsge.equations import Derivatives, Term, gathered
from bridgejax.limits import MOST_VARIABLES


class Jacobians(NamedTuple):
    """The derivatives of some equations at the steady state.

    Attributes:
        lead: (equations, led) for the variables that appear with a lead.
        now: (equations, variables).
        lag: (equations, lagged) for the variables that appear with a lag.
        shock: (equations, shocks).
    """

    lead: Array
    now: Array
    lag: Array
    shock: Array


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Nonzeros:
    """Places in the matrix [now | lead | lag | shock], counted row by row."""

    places: tuple[int, ...] = dataclasses.field(repr=False)


class LinearEquations(NamedTuple):
    """Equations to first order, on the solver's variables."""

    values: Array
    jacobians: Jacobians
    nonzero: Nonzeros


def _holder(term: Term) -> Term | None:
    """What the variable whose lead or lag is `term` holds at t, if there is one."""
    if not term.date or (term.is_shock and term.date > 0):
        return None
    return term.shifted(1 if term.date < 0 else -1)


@dataclasses.dataclass(frozen=True)
class Timing:
    """The solver's variables, and which of them have a lead or a lag.

    Attributes:
        held: the term that each holds at t: the model's variables, then auxiliaries.
        declared: the number of the model's own.
        shocks: their names.
        led, lagged: places in `held`.
        markov: whether to solve back from a distant end, as `Equilibrium` describes.
    """

    held: tuple[Term, ...]
    declared: int
    shocks: tuple[str, ...]
    led: tuple[int, ...]
    lagged: tuple[int, ...]
    markov: bool = False

    @classmethod
    def of(
        cls, variables: Sequence[str], shocks: Sequence[str], terms: Iterable[Term]
    ) -> "Timing":
        """The fewest auxiliary variables with which `terms` can be read."""
        places = {Term(name): place for place, name in enumerate(variables)}
        led: set[int] = set()
        lagged: set[int] = set()
        for term in terms:
            while term.date and (holder := _holder(term)) is not None:
                place = places.setdefault(holder, len(places))
                (led if term.date > 0 else lagged).add(place)
                term = holder
            if len(places) > MOST_VARIABLES:
                raise ModelError(
                    "With one for each period of its leads and lags, the model has "
                    f"more than {MOST_VARIABLES:,} variables, which is the limit."
                )
        return cls(
            held=tuple(places),
            declared=len(variables),
            shocks=tuple(shocks),
            led=tuple(sorted(led)),
            # The filter needs a state, so a model without lags carries a variable.
            lagged=tuple(sorted(lagged)) or (0,),
        )

    @property
    def carried(self) -> list[Term]:
        """What each entry of the state holds at t."""
        return [self.held[place] for place in self.lagged]

    @functools.cached_property
    def columns(self) -> dict[Term, int]:
        """The column of each term in the matrix [now | lead | lag | shock]."""
        terms = [
            *self.held,
            *(self.held[place].shifted(1) for place in self.led),
            *(term.shifted(-1) for term in self.carried),
            *(Term(name, 0, is_shock=True) for name in self.shocks),
        ]
        # An auxiliary's term comes twice. The later column is the one that defines it.
        return {term: column for column, term in enumerate(terms)}

    @property
    def _ends(self) -> np.ndarray:
        """Of the four blocks of columns."""
        widths = [len(self.held), len(self.led), len(self.lagged), len(self.shocks)]
        return np.cumsum(widths)

    def with_auxiliaries(self, levels: Array) -> Array:
        """(held,) steady-state levels, from the (declared,) ones."""
        if len(self.held) == self.declared:
            return levels
        places = [
            -1 if term.is_shock else self.columns[Term(term.name)] for term in self.held
        ]
        return gathered(levels, np.array(places))

    def conditions(self, derivatives: Derivatives) -> LinearEquations:
        """The equilibrium conditions, followed by those of the auxiliary variables."""
        xp = array_module(derivatives)
        size = len(self.held)
        count = len(derivatives.slopes)
        places = self._places(derivatives, size)
        for row in range(self.declared, size):
            places[row, self.columns[self.held[row]]] = count
            places[row, row] = count + 1
        slopes = xp.concatenate([derivatives.slopes, xp.array([1.0, -1.0])])
        values = xp.pad(derivatives.values, (0, size - self.declared))
        return self._linearisation(values, slopes, places)

    def measurement(self, derivatives: Derivatives) -> LinearEquations:
        """The measurement equations."""
        places = self._places(derivatives, len(derivatives.values))
        return self._linearisation(derivatives.values, derivatives.slopes, places)

    def _places(self, derivatives: Derivatives, rows: int) -> np.ndarray:
        """(rows, columns) the slope that each entry is, or -1."""
        places = np.full((rows, self._ends[-1]), -1)
        for place, (row, term) in enumerate(derivatives.pattern.entries):
            if term in self.columns:  # a steady state or a future shock is a constant
                places[row, self.columns[term]] = place
        return places

    def _linearisation(
        self, values: Array, slopes: Array, places: np.ndarray
    ) -> LinearEquations:
        now, lead, lag, shock = (
            gathered(slopes, block) for block in np.split(places, self._ends[:-1], 1)
        )
        nonzero = Nonzeros(tuple(np.flatnonzero(places >= 0).tolist()))
        return LinearEquations(values, Jacobians(lead, now, lag, shock), nonzero)

    def on_path(
        self, term: Term, path: Sequence[Array], steady: Array
    ) -> Array | float:
        """A term's value without shocks, from (held,) levels at t - 1, t and t + 1."""
        if term.is_shock:
            return 0.0
        if term.date is None:
            return steady[self.held.index(Term(term.name))]
        place = self.held.index(_holder(term) or term)
        return path[1 + np.sign(term.date)][place]
