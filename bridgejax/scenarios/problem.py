"""A scenario as the arrays that the samplers take."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bridgejax.backend.constants import isolated
from bridgejax.families.dynamics import Linear
from bridgejax.families.named import Named
from bridgejax.families.protocol import Family

_STATIC = {"static": True}


class Bounds(NamedTuple):
    """Intervals, with the unit in which a distance from each is measured."""

    lower: Any
    upper: Any
    unit: Any

    def violation(self, values: Array) -> Array:
        """The total distance from the intervals; infinite for a NaN."""
        distance = jnp.sum(
            jnp.maximum(jnp.maximum(self.lower - values, values - self.upper), 0.0)
            / self.unit
        )
        return jnp.where(jnp.isnan(distance), jnp.inf, distance)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Problem:
    """The rows of `weights` are points, then intervals met by construction, then intervals that are only checked.

    The first two kinds are linearly independent. `weights` is (rows, dates up to the last condition, `columns`).
    """

    model: Family = dataclasses.field(metadata=_STATIC)
    horizon: int = dataclasses.field(metadata=_STATIC)
    columns: tuple[int, ...] = dataclasses.field(metadata=_STATIC)
    weights: Any
    values: Any  # of the points
    sd: Any  # of the noise in each point
    lower: Any  # of the intervals met by construction
    upper: Any
    checked: Bounds
    value_root: Any = None  # with `distributed`: a factor of the covariance of `values`
    unconditional: Any = (
        None  # with `distributed`: which values have the model's own covariance
    )
    drivers: Any = None  # with `driven_by`: (dates, shocks), one where a shock may move
    allowed: Any = None  # with regimes: (dates, regimes)
    shock_law: Any = None
    events: tuple[Callable[[Any], Any], ...] = dataclasses.field(
        default=(), metadata=_STATIC
    )
    event_bounds: Any = None
    basis: Any = None  # for a nonlinear model: the directions in which shocks move to meet the points
    slots: Any = (
        None  # for the recursive form: (dates, most rows on a date), each a row or -1
    )
    least_squares: bool = dataclasses.field(default=False, metadata=_STATIC)

    @property
    def span(self) -> int:
        """The number of dates up to the last condition."""
        return self.weights.shape[1]

    @property
    def points(self) -> int:
        """The number of point conditions."""
        return len(self.values)

    @property
    def intervals(self) -> int:
        """The number of intervals met by construction."""
        return len(self.lower)

    @property
    def gaussian(self) -> bool:
        """Whether the path can be integrated out, leaving only the parameters and the intervals' values."""
        return (
            isinstance(self.model.dynamics, Linear)
            and self.shock_law is None
            and not self.events
        )

    @property
    def intervenes(self) -> bool:
        """Whether part of the future keeps a law that the conditions must not change."""
        return self.drivers is not None or self.value_root is not None

    def measure(self, outputs: Array) -> Array:
        """The value of every row on a path of all outputs."""
        return jnp.tensordot(
            self.weights, outputs[: self.span, np.asarray(self.columns, int)], 2
        )

    def event_values(self, outputs: Array) -> list[Array]:
        """The value of every event on a path of all outputs."""
        names = list(enumerate(self.model.observables + self.model.states))
        path = Named(
            "variable", {name: outputs[:, column] for column, name in reversed(names)}
        )
        return isolated(
            lambda: [
                jnp.ravel(jnp.asarray(function(path), float))
                for function in self.events
            ]
        )

    def violation(self, outputs: Array) -> Array:
        """The distance of a path from the checked intervals and the events."""
        total = self.checked.violation(
            self.measure(outputs)[self.points + self.intervals :]
        )
        return (
            total
            + self.event_bounds.violation(jnp.concatenate(self.event_values(outputs)))
            if self.events
            else total
        )
