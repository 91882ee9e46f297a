"""The bridges whose path cannot be integrated out.

That is so with events, shock laws, regimes, binding floors and nonlinear models. A
particle is then all the noise of a path. It sets the latent path and the shocks'
scales, given which a Gaussian law meets its conditions by projection. Any other law,
or a row across a floor, meets its points by Newton's method.

The law's shocks are `centre + spread * noise`, where the scenario's shock law gives the
centre and the spread.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.stats import norm

from bridgejax.backend.linalg import epsilon, inverse, largest
from bridgejax.paths.gaussian import Affine, GaussianLaw
from bridgejax.paths.law import Noise, PathLaw, Shape, split, total_size
from bridgejax.scenarios.bridges.bridge import Bridge, Draw, draw_tail, parts_of, z_size
from bridgejax.scenarios.bridges.projection import (
    Projection,
    in_z,
    rows_under,
    targets_of,
)

_MOST_STEPS = 60
#: The limit on the first step, in standard deviations. It rises by one with each step.
_FIRST_STEP_LIMIT = 2.0


class Rescaling(NamedTuple):
    """The law takes `shift + scale * z` in place of z. Both are vectors like z."""

    shift: Array
    scale: Array

    def applied(self, z: Array) -> Array:
        return self.shift + self.scale * z


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class PathwiseBridge(Bridge):
    """The bridge for a law that is Gaussian once its latent path is given."""

    def particle_shapes(self, law: PathLaw) -> list[Shape]:
        """z, the intervals' noise, that of the shocks' scales, and the latent noise."""
        problem = self.problem
        _, shocks, _, latent = law.noise_shapes(problem.span)
        normals = (
            0 if problem.shock_law is None else problem.shock_law.normals_per_scale
        )
        z = (z_size(law, problem, problem.span),)
        return [z, (problem.intervals,), (normals, *shocks), latent]

    def meet(
        self, law: PathLaw, z: Array, interval_noise: Array, rescaling: Rescaling
    ) -> tuple[Array, Array]:
        """A z that meets the points and the intervals, and its log weight."""
        assert isinstance(law, GaussianLaw)
        problem = self.problem
        mean, loading = rows_under(law, problem)
        rows = Affine(mean + loading @ rescaling.shift, loading * rescaling.scale[None])
        projection = Projection.of(rows, problem.points + problem.intervals)
        log_density, box = projection.given_points(problem, problem.values)
        drawn = box.draw(interval_noise)
        targets = targets_of(problem.values, box, drawn.whitened)
        return projection.meet(z, targets), log_density + drawn.log_weight

    def _rescaling(self, law: PathLaw, scale_noise: Array) -> Rescaling:
        shock_law = self.problem.shock_law
        spread = jnp.ones(scale_noise.shape[1:])
        centre = jnp.zeros_like(spread)
        if shock_law is not None:
            spread = shock_law.scales(scale_noise)
            centre += shock_law.centre[None]
        return Rescaling(
            shift=in_z(law, self.problem, centre, others=0.0, points=0.0),
            scale=in_z(law, self.problem, spread, others=1.0, points=1.0),
        )

    def _realise(
        self, law: PathLaw, particle: Array, tail_key: Array | None = None
    ) -> tuple[Array, Noise, Array, Array]:
        """A particle's path, noise, tilt and violation; with a key, to the horizon."""
        problem = self.problem
        z, interval_noise, scale_noise, latent = split(
            particle, self.particle_shapes(law)
        )
        allowed = problem.allowed
        if tail_key is not None:
            latent_key, noise_key, law_key = jax.random.split(tail_key, 3)
            later = problem.horizon - problem.span
            tail = jax.random.normal(latent_key, (later, latent.shape[1]))
            latent = jnp.vstack([latent, tail])
            if allowed is not None:
                allowed = jnp.pad(allowed, ((0, later), (0, 0)), constant_values=1)
        law, tilt = problem.law_given(law, latent, allowed)

        rescaling = self._rescaling(law, scale_noise)
        z, log_weight = self.meet(law, z, interval_noise, rescaling)
        noise = law.noise_from(rescaling.applied(z), problem.span)
        tilt += log_weight
        violation = jnp.zeros(())
        if problem.shock_law is not None:
            log_ratio, violation = problem.shock_law.weigh(noise.shocks)
            tilt += log_ratio

        if tail_key is not None:
            noise = noise.followed_by(draw_tail(noise_key, law_key, law, problem))
        path = law.path(noise)
        violation += problem.violation(path)
        impossible = jnp.isnan(tilt) | jnp.isinf(violation)
        return path, noise, jnp.where(impossible, -jnp.inf, tilt), violation

    def weigh(self, law: PathLaw, particle: Array) -> tuple[Array, Array]:
        _, _, tilt, violation = self._realise(law, particle)
        return tilt, violation

    def draw(self, key: Array, law: PathLaw, particle: Array | None = None) -> Draw:
        """A new particle suits only a problem without conditions."""
        if particle is None:
            key, particle_key = jax.random.split(key)
            size = total_size(self.particle_shapes(law))
            particle = jax.random.normal(particle_key, (size,))
        path, noise, _, _ = self._realise(law, particle, key)
        miss = self.problem.miss(path, self.problem.values)
        kept = noise if self.problem.reference(law).is_replanned else None
        return Draw(path, miss, jnp.zeros(()), jnp.full((), jnp.inf), kept)


class NewtonBasis(NamedTuple):
    """Where Newton's method looks for noise that meets the points.

    Attributes:
        directions: (points, entries of z) orthonormal rows along which z moves.
        inverse_slope: (points, points) the inverse of the points' usual slope along
            them, for places where the model is flat.
        sizes: (points,) the usual size of each, by which its gap is judged.
    """

    directions: Array
    inverse_slope: Array
    sizes: Array


class Root(NamedTuple):
    """The outcome of Newton's method.

    Attributes:
        position: (points,) the noise along the basis.
        converged: whether the points are met.
        log_jacobian: the log absolute determinant of their slopes in `position`.
    """

    position: Array
    converged: Array
    log_jacobian: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class NewtonBridge(PathwiseBridge):
    """The bridge for any law. Its problem has no intervals but checked ones.

    The noise is solved for along as many directions as there are points, and keeps its
    drawn values in all others. The weight is that of the change of variables.

    Attributes:
        basis: those directions; None if there is no point.
    """

    basis: NewtonBasis | None = None

    def meet(
        self, law: PathLaw, z: Array, interval_noise: Array, rescaling: Rescaling
    ) -> tuple[Array, Array]:
        if self.basis is None:
            return z, jnp.zeros(())
        z, root = self.solve(law, z, rescaling, start=jnp.zeros(self.problem.points))
        usable = root.converged & jnp.isfinite(root.log_jacobian)
        log_density = norm.logpdf(root.position).sum() - root.log_jacobian
        return z, jnp.where(usable, log_density, -jnp.inf)

    def solve(
        self, law: PathLaw, z: Array, rescaling: Rescaling, start: Array
    ) -> tuple[Array, Root]:
        """Replace z along the basis, by a search from the (points,) `start`."""
        assert self.basis is not None
        problem = self.problem
        basis, usual_inverse_slope, sizes = self.basis
        fixed = z - (basis @ z) @ basis
        tolerance = epsilon(fixed) ** 0.7
        units = sizes + jnp.abs(problem.values)

        def gaps_at(position: Array) -> tuple[Array, Array]:
            """The relative gaps, twice: to be differentiated, and to be kept."""
            moved = rescaling.applied(fixed + position @ basis)
            noise, point_errors = parts_of(moved, law, problem.span)
            rows = problem.measure(law.path(noise))[: problem.points]
            gaps = rows + problem.sd * point_errors - problem.values
            return gaps / units, gaps / units

        def unfinished(state: tuple[Root, Array]) -> Array:
            root, steps = state
            return ~root.converged & (steps < _MOST_STEPS)

        def improve(state: tuple[Root, Array]) -> tuple[Root, Array]:
            root, steps = state
            jacobian, gaps = jax.jacfwd(gaps_at, has_aux=True)(root.position)
            inverse_slope, log_jacobian = inverse(jacobian)
            log_jacobian += jnp.log(units).sum()
            # Where the model is flat, as under a floor, the usual slope leads out.
            way_out = (1 + steps) * usual_inverse_slope @ (gaps * units)
            has_slope = jnp.isfinite(inverse_slope).all()
            step = jnp.where(has_slope, inverse_slope @ gaps, way_out)
            step /= jnp.maximum(1.0, largest(step) / (_FIRST_STEP_LIMIT + steps))
            converged = largest(gaps) <= tolerance
            steps = jnp.where(law.can_fail & jnp.isnan(gaps).any(), _MOST_STEPS, steps)
            position = jnp.where(converged, root.position, root.position - step)
            return Root(position, converged, log_jacobian), steps + 1

        first = Root(start, converged=jnp.asarray(False), log_jacobian=jnp.zeros(()))
        root, _ = lax.while_loop(unfinished, improve, (first, jnp.zeros(())))
        return fixed + root.position @ basis, root
