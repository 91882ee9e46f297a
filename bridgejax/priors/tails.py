"""Prior mass that lies nearer to a bound, or further from it, than floats can hold.

Half of a gamma(0.001, 0.001) lies below 1e-300, and a third of a beta with mean 0.99
and sd 0.05 rounds to one. Free space has room for such a heavy tail. Beyond an edge the
parameter is held at the edge's value, and the density falls exponentially, at the rate
that gives it the tail's true mass. A posterior and its evidence are then exact if the
likelihood has reached its limit by the edge.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from numpyro.distributions import Distribution
from scipy import special

from bridgejax.backend.compilation import compiled
from bridgejax.backend.constants import constant
from bridgejax.priors.marginal import Marginal, NumpyroMarginal

#: A density that is finite at its bound falls at the rate one in free space. A tail is
#: heavy if it falls more slowly than this.
_HEAVY_RATE = 0.9
#: An edge lies within this power of the largest float, so that its cube is finite.
_RANGE_POWER = 0.3
#: It lies this power of the machine epsilon from a bound, relative to that bound.
_ROUNDING_POWER = 2 / 3
#: A value is remote beyond this distance in free space from the prior's mode.
_REMOTE = np.log(1e5)
#: A log density with less curvature than this is a straight line.
_STRAIGHT = 1e-9
#: The rate of a tail whose density is too small to measure.
_STEEPEST = 1e3
_GRID = 257
#: The outward direction of the lower and of the upper tail.
_OUTWARD = np.array([[-1.0], [1.0]])


class Tails(NamedTuple):
    """Heavy tails in free space. Each array is (2, size): lower tails, then upper.

    Attributes:
        edges: where the parameter stops following; infinite for an ordinary prior.
        remote: where values begin at which a model's arithmetic may fail; infinite for
            a tail that is not heavy.
        rates: how fast the log density falls beyond the edges.
    """

    edges: np.ndarray
    remote: np.ndarray
    rates: np.ndarray

    @classmethod
    def ordinary(cls, size: int) -> "Tails":
        """Coordinates with no heavy tail."""
        ends = np.inf * _OUTWARD.repeat(size, axis=1)
        return cls(ends, ends.copy(), np.ones((2, size)))

    def hold(self, free: Array) -> tuple[Array, Array]:
        """A (size,) point held within the edges, and the fall in its log density."""
        held = jnp.clip(free, *constant(self.edges))
        rate_below, rate_above = constant(self.rates)
        rates = jnp.where(free < held, rate_below, rate_above)
        return held, jnp.sum(rates * jnp.abs(free - held))

    def values_at_edges(self, prior: Marginal | NumpyroMarginal) -> np.ndarray:
        """(2, *shape) the least and the greatest value, for one parameter's tails."""
        with jax.core.eval_context(), jax.enable_x64(True):
            edges = jnp.asarray(self.edges).reshape(2, *prior.shape)
            return np.sort(jax.vmap(prior.bijection())(edges), axis=0)

    def spread(self, free: np.ndarray) -> np.ndarray:
        """Give the (points, size) that were held at an edge a place beyond it again.

        That place is independent of all else, so that fixed noise will do.
        """
        noise = np.random.default_rng(0).exponential(size=free.shape)
        rounding = 4 * np.finfo(free.dtype).eps ** (1 - _ROUNDING_POWER)
        for sign, edges, rates in zip((-1, 1), self.edges, self.rates, strict=True):
            is_held = sign * (free - edges) > -rounding
            places = (edges + sign * noise / rates).astype(free.dtype)
            free = np.where(is_held, places, free)
        return free


def heavy_tails(prior: Marginal | NumpyroMarginal, dtype: DTypeLike) -> Tails | None:
    """Measure those of one parameter's entries, for a run in `dtype`, if it has any."""
    with jax.core.eval_context(), jax.enable_x64(True), np.errstate(all="ignore"):
        bounds = prior.bounds_to_probe()
        if bounds is None:
            return None
        lower, upper = (np.broadcast_to(end, prior.shape).ravel() for end in bounds)
        furthest = _edges(lower, upper, np.float64)
        length = _length_beyond(prior, furthest)
        is_heavy = length > 1 / _HEAVY_RATE
        if not is_heavy.any():
            return None

        # A lower precision has nearer edges, with more mass beyond them.
        edges = _edges(lower, upper, dtype)
        _, values = _log_density(prior, np.linspace(edges, furthest, _GRID))
        width = np.abs(furthest - edges)
        heights = np.exp(values - values[0])
        between = np.trapezoid(heights, axis=0) * width / (_GRID - 1)
        rates = 1 / (between + heights[-1] * length)

        whole_range = np.linspace(furthest[0], furthest[1], _GRID)
        points, values = _log_density(prior, whole_range)
        mode = np.take_along_axis(points, np.nanargmax(values, axis=0)[None], 0)[0]
    is_interval = np.isfinite(upper - lower)  # its middle is a scale of its own
    centre = np.where(is_interval & (np.abs(mode) < _REMOTE), 0.0, mode)
    nowhere = np.inf * _OUTWARD
    return Tails(
        # Proposals reach the other end too, where the density's formula overflows.
        edges=np.where(is_heavy.any(axis=0), edges, nowhere),
        remote=np.where(is_heavy, centre + _REMOTE * _OUTWARD, nowhere),
        rates=np.where(rates < _STEEPEST, rates, _STEEPEST),
    )


def _edges(lower: np.ndarray, upper: np.ndarray, dtype: DTypeLike) -> np.ndarray:
    """(2, entries) the furthest points of free space whose values a float resolves."""
    floats = jnp.finfo(dtype)
    largest = float(floats.max) ** _RANGE_POWER
    resolution = float(floats.eps) ** _ROUNDING_POWER
    is_interval = np.isfinite(upper - lower)
    width = np.where(is_interval, upper - lower, 1.0)
    first = np.where(np.isfinite(lower), lower, upper)  # where free space starts
    near = np.maximum(resolution * np.abs(first) / width, 1 / largest)
    far = np.maximum(resolution * np.abs(upper) / width, resolution)
    return np.log([near, np.where(is_interval, 1 / far, largest)])


def _log_density(
    prior: Marginal | NumpyroMarginal, free: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Points (..., entries) as their values round them, and the log density there."""
    points = free.reshape(-1, *prior.shape)
    if isinstance(prior, NumpyroMarginal):
        probed = _probe_law(prior.entries, points)
    else:
        probed = compiled(lambda points: _probe(prior, points))(points)
    rounded, values = np.array(probed).reshape(2, *free.shape)
    return rounded, values


@jax.numpy_rank_promotion("allow")
def _probe(prior: Marginal | NumpyroMarginal, points: Array) -> tuple[Array, Array]:
    bijection = prior.bijection()
    values = bijection(points)
    rounded = bijection.inv(values)
    log_jacobian = jax.vmap(bijection.log_abs_det_jacobian)(rounded, values)
    return rounded, jax.vmap(prior.log_densities)(values) + log_jacobian


@compiled
def _probe_law(law: Distribution, points: Array) -> tuple[Array, Array]:
    """Laws of one class share this code."""
    return _probe(NumpyroMarginal(law), points)


def _length_beyond(prior: Marginal | NumpyroMarginal, edges: np.ndarray) -> np.ndarray:
    """The mass beyond (2, entries) edges, over the density at them.

    So far out, the log density is a line for a power law, and a parabola for a
    log-normal law. Three points give either.
    """
    inwards = edges - np.arange(3)[:, None, None] * _OUTWARD
    points, values = _log_density(prior, inwards)
    distances = points * _OUTWARD
    outer, inner = np.diff(values, axis=0) / np.diff(distances, axis=0)
    curvature = 2 * (inner - outer) / (distances[0] - distances[2])
    rate = curvature * (distances[0] - distances[1]) / 2 - outer

    scale = np.sqrt(2 * curvature)
    under_parabola = np.sqrt(np.pi) / scale * special.erfcx(rate / scale)
    length = np.where(curvature > _STRAIGHT, under_parabola, -1 / outer)
    return np.where(np.isfinite(length), length, 0.0)
