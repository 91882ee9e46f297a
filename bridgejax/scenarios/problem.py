"""A scenario as the arrays that the bridges and samplers take. It knows no model."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bridgejax.backend.compilation import UserFunction
from bridgejax.backend.constants import isolated
from bridgejax.paths.law import PathLaw
from bridgejax.paths.policy import Policy
from bridgejax.paths.replanning import steered
from bridgejax.scenarios.intervals import Bounds
from bridgejax.scenarios.laws import Distributed, ShockLaw, host_array

_STATIC = {"static": True}
#: Sizes are rounded up to this multiple, so that similar scenarios share compiled code,
_MULTIPLE = 8
#: up to this size, beyond which the work on the padding costs more than compiling.
_LARGEST_PADDED = 40


class Events(NamedTuple):
    """Bounds on nonlinear functions of the path.

    Attributes:
        functions: each from a (horizon, outputs) path to a vector.
        bounds: those of all their values, end to end; None until trials have set units.
    """

    functions: tuple[UserFunction, ...]
    bounds: Bounds | None = None

    def values(self, path: Array) -> list[Array]:
        """A vector for each event."""
        return isolated(lambda: [event.function(path) for event in self.functions])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Drivers:
    """The only noise that may depart from its own law: `driven_by`.

    Attributes:
        mask: (span, shocks) one where a shock may.
        least_squares: whether they need only come as close as they can.
    """

    mask: Array
    least_squares: bool = dataclasses.field(default=False, metadata=_STATIC)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Problem:
    """A compiled scenario.

    A row is one linear function of the path. The points come first, then the intervals
    that are met by construction, then the intervals that are only checked. The rows of
    the first two groups are linearly independent.

    Attributes:
        horizon: the number of dates to forecast.
        span: the number of dates up to the last condition.
        columns: the outputs that some row uses.
        weights: (rows, span, columns). With `dates` it is (rows, 1, columns).
        values: (points,) what the points equal; under `distributed`, their mean.
        sd: (points,) of the noise in each; zero unless it is `observed`.
        lower, upper: (intervals,) the bounds of those met by construction.
        checked: the bounds of the remaining rows.
        dates: (rows,) if each row concerns only one date, and is kept in that form.
        curves: from a (horizon, outputs) path to the (rows,) values of those points
            that are not linear, and zero for the others. None if all are linear.
        allowed: with regimes, (span, regimes) one where a regime may occur.
        events, drivers, distributed, shock_law: those of the scenario, if it has any.
        policy: its driven conditions and losses. They are part of the law of paths, to
            which all the rest is applied.
    """

    horizon: int = dataclasses.field(metadata=_STATIC)
    span: int = dataclasses.field(metadata=_STATIC)
    columns: tuple[int, ...] = dataclasses.field(metadata=_STATIC)
    weights: Array
    values: Array
    sd: Array
    lower: Array
    upper: Array
    checked: Bounds
    dates: Array | None = None
    curves: UserFunction | None = None
    allowed: Array | None = None
    events: Events | None = None
    drivers: Drivers | None = None
    distributed: Distributed | None = None
    shock_law: ShockLaw | None = None
    policy: Policy | None = None

    @property
    def points(self) -> int:
        """The number of point conditions."""
        return len(self.values)

    @property
    def intervals(self) -> int:
        """The number of intervals met by construction."""
        return len(self.lower)

    @property
    def last_date(self) -> Array:
        """The number of dates up to the last that a row weighs, which is not padded."""
        every_date = np.arange(self.weights.shape[1])[None]
        dates = every_date if self.dates is None else self.dates[:, None]
        return ((self.weights != 0).any(axis=2) * (dates + 1)).max(initial=0)

    @property
    def has_several_intervals(self) -> bool:
        """Whether there are too many intervals, met or checked, for an exact draw."""
        return len(self.weights) > self.points + 1

    @property
    def intervenes(self) -> bool:
        """Whether part of the future keeps a law that conditions must not change."""
        return self.drivers is not None or self.distributed is not None

    @property
    def least_squares(self) -> bool:
        """Whether the points need only be approached."""
        return self.drivers is not None and self.drivers.least_squares

    def law_given(
        self, law: PathLaw, latent: Array, allowed: Array | None = None
    ) -> tuple[PathLaw, Array]:
        """`law.given`, under the policy."""
        conditional, log_weight = law.given(latent, allowed)
        return steered(conditional, self.policy), log_weight

    def reference(self, law: PathLaw) -> PathLaw:
        """`law.reference`, under the policy."""
        return steered(law.reference, self.policy)

    def measure(self, path: Array) -> Array:
        """The (rows,) values on a (dates, outputs) path of at least `span` dates."""
        values = self.weighted(path[: self.span, np.asarray(self.columns, int)])
        return values if self.curves is None else values + self.curves.function(path)

    def weighted(self, used: Array) -> Array:
        """The (rows, ...) sums of the weights times a (span, columns, ...) array."""
        if self.dates is None:
            return jnp.tensordot(self.weights, used, 2)
        weights = jnp.expand_dims(self.weights[:, 0], range(2, used.ndim))
        return jnp.sum(weights * used[self.dates], axis=1)

    def checked_values(self, path: Array) -> Array:
        """The part of `measure` that `checked` bounds."""
        return self.measure(path)[self.points + self.intervals :]

    def miss(self, path: Array, values: Array) -> Array:
        """The (points,) distances of a path from these values, in their own units."""
        return jnp.abs(self.measure(path)[: self.points] - values)

    def violation(self, path: Array) -> Array:
        """The distance of a path from the checked intervals and the events."""
        distance = self.checked.violation(self.checked_values(path))
        if self.events is None or self.events.bounds is None:
            return distance
        values = jnp.concatenate(self.events.values(path))
        return distance + self.events.bounds.violation(values)

    def without_conditions(self) -> "Problem":
        """The same horizon, shock law and policy, and nothing else."""
        none = host_array([])
        return Problem(
            self.horizon,
            span=0,
            columns=(),
            weights=none.reshape(0, 0, 0),
            values=none,
            sd=none,
            lower=none,
            upper=none,
            checked=Bounds(none, none, none),
            allowed=None if self.allowed is None else self.allowed[:0],
            shock_law=self.shock_law,
            policy=self.policy,
        )

    def padded(self) -> "Problem":
        """With its sizes rounded up. Spare points and spare dates come last.

        A spare point weighs nothing of the path, and observes zero with an sd of one.
        A forecast of one date, which is often made many times, keeps that horizon.
        """
        spare = _rounded(self.points) - self.points
        horizon = _rounded(self.horizon) if self.horizon > 1 else 1
        later = min(_rounded(self.span), horizon) - self.span
        weights = np.insert(self.weights, np.full(spare, self.points), 0.0, axis=0)
        drivers = self.drivers
        if drivers is not None:
            drivers = dataclasses.replace(drivers, mask=extended(drivers.mask, later))
        distributed = self.distributed
        if distributed is not None:
            distributed = distributed._replace(
                root=extended(distributed.root, spare, spare),
                unconditional=extended(distributed.unconditional, spare),
            )
        return dataclasses.replace(
            self,
            horizon=horizon,
            span=self.span + later,
            weights=extended(weights, 0, later if self.dates is None else 0),
            values=extended(self.values, spare),
            sd=extended(self.sd, spare, value=1.0),
            dates=extended(self.dates, spare),
            allowed=extended(self.allowed, later, value=1.0),
            drivers=drivers,
            distributed=distributed,
        )


def _rounded(size: int) -> int:
    return size + -size % _MULTIPLE if size <= _LARGEST_PADDED else size


def extended(array: Any, *extra: int, value: float = 0) -> Any:
    """A host array with so many more entries along its leading axes; None for None."""
    if array is None:
        return None
    widths = [(0, count) for count in (*extra, 0, 0)[: array.ndim]]
    return np.pad(array, widths, constant_values=value)
