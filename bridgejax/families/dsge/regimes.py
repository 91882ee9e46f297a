"""Occasionally binding constraints on an equilibrium: floors, and OccBin's switches.

`paths.constraints` has the method, and the words *slack*, *gap* and *margin*.
"""

import abc
import dataclasses
import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from bridgejax.backend.fingerprints import digest
from bridgejax.backend.scalars import as_vector
from bridgejax.families.dsge.equations import Equations, Term
from bridgejax.families.dsge.solutions.news import Foresight
from bridgejax.families.prior import Params
from bridgejax.statespace.system import Block, stack


class Floor(NamedTuple):
    """A series that is the larger of an equation's value and a level.

    Attributes:
        name: the observable or the variable.
        level: the floor.
        row: that of the equation.
        instrument: the variable in that equation of which the series is a reading.
        shocks: those that act only through that equation.
        band: an observation of the series so far above the level is still at it.
    """

    name: str
    level: float
    row: int
    instrument: str
    shocks: tuple[str, ...]
    band: float = 0.0


class Regimes(abc.ABC):
    """Some constraints, and the equations that hold where they bind.

    Attributes:
        names: of the constraints.
        rows: for each slack, the equation to which it is added.
        slacks_in: as in `Constraints`.
        floors: one for each constraint, or none if they are not floors.
        terms: what is read beside the equilibrium's own terms.
    """

    names: tuple[str, ...]
    rows: tuple[int, ...]
    slacks_in: tuple[tuple[bool, ...], ...]
    floors: tuple[Floor, ...] = ()
    terms: tuple[Term, ...] = ()

    @abc.abstractmethod
    def fingerprints(self, params: Params) -> tuple[str | None, ...]:
        """Digests of the constraints, given the parameters' shapes."""

    @abc.abstractmethod
    def watched(self, foresight: Foresight) -> Block:
        """The gaps, and then whatever else `margins` reads. Traceable."""

    @abc.abstractmethod
    def margins(self, params: Params, watched: Array) -> tuple[Array, Array]:
        """As `paths.constraints.Margins`."""

    def shadows(self, foresight: Foresight) -> list[Block]:
        """For each floor, the value that its series has by its equation. Traceable."""
        shadows = []
        for slack, floor in enumerate(self.floors):
            series = foresight.series(floor.name)
            place = foresight.equilibrium.variables.index(floor.instrument)
            instrument = foresight.system.named.lagged[place]
            reading = series.lagged[0] @ instrument / (instrument @ instrument)
            slope = foresight.linearised.conditions.jacobians.now[floor.row, place]
            lagged = series.lagged.at[0, foresight.size + slack].add(reading / slope)
            shadows.append(series._replace(lagged=lagged))
        return shadows


def all_regimes(constraints: int) -> list[tuple[bool, ...]]:
    """Which constraints bind in each regime, in the order of `slacks_in`."""
    combinations = itertools.product((False, True), repeat=constraints)
    return [binds[::-1] for binds in combinations]


class FloorRegimes(Regimes):
    """Each series is at its floor for as long as its shadow value lies below."""

    def __init__(self, *floors: Floor) -> None:
        self.floors = floors
        self.names = tuple(floor.name for floor in floors)
        self.rows = tuple(floor.row for floor in floors)
        self.slacks_in = tuple(all_regimes(len(floors)))

    def fingerprints(self, params: Params) -> tuple[str | None, ...]:
        return (digest(self.floors),)

    def watched(self, foresight: Foresight) -> Block:
        both = stack(*map(foresight.series, self.names), *self.shadows(foresight))
        levels = np.tile([floor.level for floor in self.floors], 2)
        return both._replace(intercept=both.intercept - levels)

    @staticmethod  # a bound method in a law would keep its programs off the disk
    def margins(params: Params, watched: Array) -> tuple[Array, Array]:
        height, shadow_height = jnp.split(watched, 2)
        return height, -shadow_height


@dataclasses.dataclass(eq=False, repr=False)
class Switches(Regimes):
    """Any equations in place of others, as in Guerrieri and Iacoviello (2015).

    Attributes:
        alternatives: one for each slack. They are linearised at the steady state.
        conditions: on current variables, and not linearised. For each constraint one
            is negative where it starts to bind. Then for each, one is negative where it
            stops.
    """

    names: tuple[str, ...]
    rows: tuple[int, ...]
    slacks_in: tuple[tuple[bool, ...], ...]
    alternatives: Equations
    conditions: Equations

    def __post_init__(self) -> None:
        self.terms = self.alternatives.terms

    def fingerprints(self, params: Params) -> tuple[str | None, ...]:
        return (
            digest((self.names, self.rows, self.slacks_in)),
            self.alternatives.fingerprint(params),
            self.conditions.fingerprint(params),
        )

    def watched(self, foresight: Foresight) -> Block:
        derivatives = self.alternatives.at_rest(*foresight.steady)
        gaps = foresight.residuals(
            foresight.equilibrium.timing.measurement(derivatives)
        )
        variables = foresight.equilibrium.variables
        read = []
        for term in self.conditions.terms:
            place = np.array([variables.index(term.name)])
            level = foresight.system.named.rows(place)
            if term.date is None:
                steady = foresight.linearised.steady[place]
                level = level.mapped(jnp.zeros((1, 1)), steady)
            read.append(level)
        return stack(gaps, *read)

    def margins(self, params: Params, watched: Array) -> tuple[Array, Array]:
        point = dict(zip(self.conditions.terms, watched[len(self.rows) :], strict=True))
        values = jnp.asarray(as_vector(self.conditions.values(params, point)))
        to_bind, to_relax = jnp.split(values, 2)
        return to_bind, to_relax
