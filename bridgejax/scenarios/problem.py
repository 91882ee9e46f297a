"""A scenario as the arrays that the bridges and samplers take."""

import dataclasses
from typing import TYPE_CHECKING, NamedTuple, cast

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from bridgejax.backend.constants import isolated
from bridgejax.backend.fingerprints import floats
from bridgejax.backend.ownership import UserFunction
from bridgejax.families.dynamics import Linear, LinearGivenScales
from bridgejax.families.named import Named
from bridgejax.families.protocol import Family
from bridgejax.scenarios.language.quantities import EventFunction

if TYPE_CHECKING:
    from bridgejax.scenarios.bridges.shock_laws import ShockLaw
    from bridgejax.scenarios.bridges.value_laws import ValueLaw

_STATIC = {"static": True}


def host_array(values: ArrayLike, dtype: type = float) -> Array:
    """Numbers for a field of a `Problem`, typed as the bridges will see them.

    They stay in NumPy until they enter compiled code, so that they take the precision
    of the call that uses them.
    """
    return cast(Array, np.asarray(values, dtype))


def named_path(model: Family, outputs: Array) -> Named:
    """A (horizon, outputs) path by name and in the user's units, for an event."""
    names = list(enumerate(model.observables + model.states))
    # Backwards, so that an observable wins over a state of the same name.
    series = {
        name: model.terms.to_user(name, outputs[:, column], jnp)
        for column, name in reversed(names)
    }
    return Named("variable", series)


def traced_event(event: EventFunction, model: Family, horizon: int) -> UserFunction:
    """An event as it is now: a vector, from (horizon, observables and states)."""

    def values(series: Array) -> Array:
        return jnp.ravel(jnp.asarray(event(named_path(model, series)), float))

    return UserFunction(values, floats(horizon, len(model.observables + model.states)))


class Bounds(NamedTuple):
    """Intervals, with the unit in which a distance from each is measured.

    Attributes:
        lower, upper: (intervals,) the ends, which may be infinite.
        unit: (intervals,) positive.
    """

    lower: Array
    upper: Array
    unit: Array

    def violation(self, values: Array) -> Array:
        """The total distance of `values` from the intervals; infinite for a NaN."""
        outside = jnp.maximum(self.lower - values, values - self.upper)
        distance = jnp.sum(jnp.maximum(outside, 0.0) / self.unit)
        return jnp.where(jnp.isnan(distance), jnp.inf, distance)


class NewtonBasis(NamedTuple):
    """Where Newton's method looks for noise that meets a nonlinear model's points.

    Attributes:
        directions: (points, noise) orthonormal rows, along which the noise moves.
        inverse_slope: (points, points) the inverse of the points' usual slope along
            them, for places where the model is flat.
        sizes: (points,) the usual size of each, by which its gap is judged.
    """

    directions: Array
    inverse_slope: Array
    sizes: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Problem:
    """A compiled scenario.

    A row is one linear function of the path. The points come first, then the intervals
    that are met by construction, then the intervals that are only checked. The rows of
    the first two groups are linearly independent.

    Attributes:
        model: the family.
        horizon: the number of dates to forecast.
        columns: the outputs that some row uses, among the observables, the named
            states and the shocks, in that order.
        weights: (rows, span, columns), where `span` ends at the last condition. In the
            recursive form it is (rows, 1, columns), on each row's own date.
        values: (points,) what the points equal; under `distributed`, their mean.
        sd: (points,) of the noise in each; zero unless it is `observed`.
        lower, upper: (intervals,) the bounds of those met by construction.
        checked: the bounds of the remaining rows.
        value_root: with `distributed`, (points, points) a factor of the covariance of
            `values`. In the recursive form a diagonal one is kept as a vector.
        unconditional: with `distributed`, (points,) one where a value has the model's
            own covariance; None if none has.
        value_laws: with `distributed`, the laws that are not normal. `values` and
            `value_root` then hold only their moments.
        drivers: with `driven_by`, (span, shocks) one where a shock may move.
        allowed: with regimes, (span, regimes) one where a regime may occur.
        shock_law: the law of the future shocks, if it is not the standard normal.
        events: the nonlinear functions of the path that are bounded.
        event_bounds: with events, the bounds of their values, joined end to end.
        basis: for a nonlinear model with points, how the noise moves to meet them.
        dates: for the recursive form, (rows,) the date of each row.
        slots: for the recursive form, (span, most rows on a date) the rows of each
            date, padded with -1.
        least_squares: whether the drivers need only come as close as they can.
    """

    model: Family
    horizon: int = dataclasses.field(metadata=_STATIC)
    columns: tuple[int, ...] = dataclasses.field(metadata=_STATIC)
    weights: Array
    values: Array
    sd: Array
    lower: Array
    upper: Array
    checked: Bounds
    value_root: Array | None = None
    unconditional: Array | None = None
    value_laws: "tuple[ValueLaw, ...]" = ()
    drivers: Array | None = None
    allowed: Array | None = None
    shock_law: "ShockLaw | None" = None
    events: tuple[UserFunction, ...] = ()
    event_bounds: Bounds | None = None
    basis: NewtonBasis | None = None
    dates: Array | None = None
    slots: Array | None = None
    least_squares: bool = dataclasses.field(default=False, metadata=_STATIC)

    @property
    def span(self) -> int:
        """The number of dates up to the last condition."""
        return self.weights.shape[1] if self.slots is None else len(self.slots)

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
        """Whether the path can be integrated out.

        That leaves only the parameters, the intervals' values and any random scales to
        be sampled.
        """
        linear = isinstance(self.model.dynamics, Linear | LinearGivenScales)
        return linear and self.shock_law is None and not (self.events or self.has_kinks)

    @property
    def has_scales(self) -> bool:
        """Whether the size of the shocks is random."""
        return isinstance(self.model.dynamics, LinearGivenScales)

    @property
    def has_kinks(self) -> bool:
        """Whether some row has a weight on a floored series."""
        floored = map(self.model.observables.index, self.model.terms.floors)
        return not set(floored).isdisjoint(self.columns)

    @property
    def intervenes(self) -> bool:
        """Whether part of the future keeps a law that conditions must not change."""
        return self.drivers is not None or self.value_root is not None

    def measure(self, outputs: Array) -> Array:
        """The value of every row on a path.

        Args:
            outputs: (dates, outputs) over at least `span` dates.

        Returns:
            (rows,)
        """
        chex.assert_rank(outputs, 2)
        used = outputs[: self.span, np.asarray(self.columns, int)]
        if self.dates is not None:
            return jnp.sum(self.weights[:, 0] * used[self.dates], axis=1)
        return jnp.tensordot(self.weights, used, 2)

    def checked_values(self, outputs: Array) -> Array:
        """The part of `measure` that `checked` bounds."""
        return self.measure(outputs)[self.points + self.intervals :]

    def event_values(self, outputs: Array) -> list[Array]:
        """The value of every event on a path.

        Args:
            outputs: (horizon, outputs).

        Returns:
            A vector for each event.
        """
        chex.assert_rank(outputs, 2)
        series = outputs[:, : len(self.model.observables + self.model.states)]
        return isolated(lambda: [event.function(series) for event in self.events])

    def violation(self, outputs: Array) -> Array:
        """The distance of a path from the checked intervals and the events.

        Args:
            outputs: (dates, outputs) over at least `span` dates.

        Returns:
            A number, which is zero if the path meets them all.
        """
        distance = self.checked.violation(self.checked_values(outputs))
        if self.event_bounds is None:
            return distance
        values = jnp.concatenate(self.event_values(outputs))
        return distance + self.event_bounds.violation(values)
