"""The bridge of a Gaussian law under linear conditions, whose path is integrated out.

A particle then needs only the noise behind the intervals' values, and that behind any
random scales of the shocks.
"""

import abc
import dataclasses
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from bridgejax.backend.linalg import LOG_TWO_PI
from bridgejax.paths.gaussian import GaussianLaw, LinearGaussian
from bridgejax.paths.law import Noise, PathLaw, Shape, split
from bridgejax.scenarios.bridges.bridge import (
    Bridge,
    Draw,
    draw_z,
    joined,
    parts_of,
    z_size,
)
from bridgejax.scenarios.bridges.projection import (
    Projection,
    least_squares_gain,
    movable,
    rounding_share,
    rows_under,
    targets_of,
)
from bridgejax.scenarios.intervals import Box
from bridgejax.scenarios.problem import Problem

_MOST_REDRAWS = 2000


def gaussian_given(law: PathLaw, latent: Array, problem: Problem) -> GaussianLaw:
    """`Problem.law_given`, for a law that is known to be conditionally Gaussian."""
    conditional, _ = problem.law_given(law, latent)
    assert isinstance(conditional, GaussianLaw)
    return conditional


def free_projection(law: GaussianLaw, problem: Problem) -> Projection:
    """That in which all noise may move."""
    return Projection.of(rows_under(law, problem), problem.points + problem.intervals)


def _unbounded_values(key: Array, law: GaussianLaw, problem: Problem) -> Array:
    """The points' values, of which those given by `distributed` are random."""
    if problem.distributed is None:
        return problem.values
    root, unconditional, laws = problem.distributed
    given_key, model_key = jax.random.split(key)
    standard = jax.random.normal(given_key, (problem.points,))
    values = problem.values + (root * standard if root.ndim == 1 else root @ standard)
    for number, own in enumerate(laws):
        drawn = own.draw(jax.random.fold_in(given_key, number))
        values = values.at[own.places].set(drawn)
    if unconditional is None:
        return values

    # Values that keep the model's own covariance take a free path's deviations.
    noise, _ = draw_z(model_key, law, problem, problem.span)
    deviations = problem.measure(
        law.path(noise) - law.path(law.zero_noise(problem.span))
    )
    return values + unconditional * deviations[: problem.points]


def drawn_values(key: Array, law: GaussianLaw, problem: Problem) -> Array:
    """The (points,) values that one path is to meet.

    Those of `distributed` are random. They are drawn again until they respect the
    checked intervals that the points alone decide.
    """
    if problem.distributed is None or not len(problem.checked.lower):
        return _unbounded_values(key, law, problem)

    projection = free_projection(law, problem)
    checked_root = projection.root[problem.points + problem.intervals :]
    sd = jnp.linalg.norm(checked_root, axis=1)
    sd_given_points = jnp.linalg.norm(checked_root[:, problem.points :], axis=1)
    decided = sd_given_points <= rounding_share(sd) * sd

    def attempt(number: Array) -> tuple[Array, Array]:
        attempt_key = jax.random.fold_in(key, number)
        return number + 1, _unbounded_values(attempt_key, law, problem)

    def failed(last: tuple[Array, Array]) -> Array:
        attempts, values = last
        _, box = projection.given_points(problem, values)
        rows = box.mean[problem.intervals :]
        outside = (rows < problem.checked.lower) | (rows > problem.checked.upper)
        return (decided & outside).any() & (attempts < _MOST_REDRAWS)

    def retry(last: tuple[Array, Array]) -> tuple[Array, Array]:
        attempts, _ = last
        return attempt(attempts)

    _, values = lax.while_loop(failed, retry, attempt(jnp.int32(0)))
    return values


class Keys(NamedTuple):
    """One key for each random step of a draw."""

    noise: Array
    values: Array
    search: Array
    driven_search: Array
    polish: Array


class Met(NamedTuple):
    """Noise that meets the conditions, with `log_probability` and `tries` of `Draw`."""

    noise: Noise
    log_probability: Array
    tries: Array


@dataclasses.dataclass(frozen=True)
class GaussianBridge(Bridge):
    """What its forms share. From the same noise they give the same path.

    Attributes:
        is_forced: whether the user chose this form, so that no other may stand in.
    """

    form: ClassVar[str]

    is_forced: bool = dataclasses.field(
        default=False, kw_only=True, metadata={"static": True}
    )

    @abc.abstractmethod
    def cost(self, law: LinearGaussian) -> float:
        """The multiplications for each date. The constants fit CPU times."""

    def particle_shapes(self, law: PathLaw) -> list[Shape]:
        return [(self.problem.intervals,), law.noise_shapes(self.problem.span)[-1]]

    def weighs_particles(self, law: PathLaw) -> bool:
        return self.problem.has_several_intervals or law.reference is not law

    def as_given(self, problem: Problem) -> Self:
        """The bridge for a like problem. Its draws leave their particles alone."""
        return dataclasses.replace(self, problem=problem)

    @abc.abstractmethod
    def meet(
        self,
        keys: Keys,
        law: GaussianLaw,
        z: Array,
        values: Array,
        interval_noise: Array | None,
    ) -> Met:
        """Move z, up to the last condition, until the points equal `values`.

        The intervals' noise is searched for unless it is given.
        """

    def met_noise(self, law: GaussianLaw, z: Array | None = None) -> Noise:
        """The noise that a z up to the horizon becomes, if all rows are points.

        It is linear in z if the law is. Without z it is then the mean.
        """
        problem = self.problem
        if z is None:
            z = jnp.zeros(z_size(law, problem, problem.horizon))
        whole, point_errors = parts_of(z, law, problem.horizon)
        unused = Keys(*jax.random.split(jax.random.key(0), len(Keys._fields)))
        start = joined(whole.until(problem.span), point_errors)
        met = self.meet(unused, law, start, problem.values, None)
        return met.noise.followed_by(whole.after(problem.span))

    def mean_path(self, law: GaussianLaw) -> Array:
        """(horizon, outputs) exactly, if the law is linear and all rows are points."""
        return law.path(self.met_noise(law))

    def draw(self, key: Array, law: PathLaw, particle: Array | None = None) -> Draw:
        """Without a particle, any random scales keep their own law."""
        problem = self.problem
        keys = Keys(*jax.random.split(key, len(Keys._fields)))
        shape = law.noise_shapes(problem.horizon)[-1]
        latent = jnp.zeros(shape)
        if latent.size:
            latent = jax.random.normal(jax.random.fold_in(keys.noise, 1), shape)
        interval_noise = None
        if particle is not None:
            interval_noise, own = split(particle, self.particle_shapes(law))
            latent = latent.at[: problem.span].set(own)
        law = gaussian_given(law, latent, problem)

        whole, point_errors = draw_z(keys.noise, law, problem, problem.horizon)
        z = joined(whole.until(problem.span), point_errors)
        values = drawn_values(keys.values, law, problem)
        met = self.meet(keys, law, z, values, interval_noise)
        noise = met.noise.followed_by(whole.after(problem.span))
        path = law.path(noise)
        kept = noise if law.is_replanned else None
        miss = problem.miss(path, values)
        return Draw(path, miss, met.log_probability, met.tries, kept)


def direct_cost(law: LinearGaussian, rows: int) -> float:
    """`DirectBridge.cost` for so many rows."""
    shocks = law.system.shock_count
    return 3 * rows**2 * (shocks + 3) + rows * law.system.size * shocks


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class DirectBridge(GaussianBridge):
    """The form that writes out the joint law of the rows.

    Attributes:
        polish: whether a draw first moves the intervals' noise. If not, they take
            exactly the values that the particle gives them.
    """

    polish: bool = dataclasses.field(default=True, metadata={"static": True})

    form = "direct"

    def cost(self, law: LinearGaussian) -> float:
        return direct_cost(law, len(self.problem.weights))

    def padded(self) -> tuple[Self, float]:
        if self.problem.least_squares:  # there the rows' units matter
            return self, 0.0
        larger = self.problem.padded()
        spare = larger.points - self.problem.points
        return dataclasses.replace(self, problem=larger), -spare * LOG_TWO_PI / 2

    def as_given(self, problem: Problem) -> Self:
        return dataclasses.replace(self, problem=problem, polish=False)

    def box(self, law: GaussianLaw) -> tuple[Array, Box]:
        """The points' log density and the intervals' law, when all noise may move."""
        problem = self.problem
        return free_projection(law, problem).given_points(problem, problem.values)

    def weigh(self, law: PathLaw, particle: Array) -> tuple[Array, Array]:
        interval_noise, latent = split(particle, self.particle_shapes(law))
        log_density, box = self.box(gaussian_given(law, latent, self.problem))
        drawn = box.draw(interval_noise)
        return log_density + drawn.log_weight, drawn.violation

    def meet(
        self,
        keys: Keys,
        law: GaussianLaw,
        z: Array,
        values: Array,
        interval_noise: Array | None,
    ) -> Met:
        problem = self.problem
        projection = free_projection(law, problem)
        rows = projection.rows
        mask = movable(law, problem)
        log_probability, box = projection.given_points(problem, values)
        tries = jnp.full((), jnp.inf)
        is_searched = interval_noise is None
        if interval_noise is None:
            interval_noise, log_mass, tries = box.search(keys.search)
            log_probability += log_mass

        if problem.least_squares:
            z += least_squares_gain(rows, mask) @ (
                values - rows.mean - rows.loading @ z
            )
            return Met(law.noise_from(z, problem.span), log_probability, tries)

        if problem.drivers is not None:
            # The probability above lets all noise move. The path moves only drivers.
            projection = Projection.of(rows, problem.points + problem.intervals, mask)
            from_other_noise = rows.loading @ (z * (1 - mask))
            _, box = projection.given_points(problem, values, from_other_noise)
            interval_noise, _, tries = box.search(keys.driven_search)
        if self.polish:
            interval_noise = box.polish(keys.polish, interval_noise)
        if is_searched and problem.intervals:
            # The bridge overwrites this part of z, so the rest of the path ignores it.
            own_noise = projection.basis[problem.points :] @ z
            coupling_key = jax.random.fold_in(keys.noise, 2)
            interval_noise = box.coupled(coupling_key, interval_noise, own_noise)
        drawn = box.draw(interval_noise)
        z = projection.meet(z, targets_of(values, box, drawn.whitened))
        tries = jnp.where(drawn.violation > 0, 0.0, tries)
        return Met(law.noise_from(z, problem.span), log_probability, tries)
