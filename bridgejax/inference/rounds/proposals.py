"""The mixtures that a run tempers from, and the path from one of them to the posterior.

Every proposal holds a component at each mode and one as wide as the prior, whatever
else it is given. What a run learns is thus added to it and never replaces it.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bridgejax.backend.compilation import compiled
from bridgejax.backend.runtime import host_generator, to_numpy
from bridgejax.inference.modes.search import LocalMode, that_matter
from bridgejax.inference.target import Target
from bridgejax.smc import mixture
from bridgejax.smc.importance import normalised
from bridgejax.smc.mixture import Mixture
from bridgejax.smc.particles import Particles
from bridgejax.smc.warp import Warp

_DEGREES_OF_FREEDOM = 10
#: A mode's scale matrix, over the covariance of its normal approximation.
_MODE_INFLATION = 1.3
#: Modes get a component down to so many log points below the largest mass.
_MODE_RANGE = 10.0
_MOST_MODES = 23
_PRIOR_SHARE = 0.02
#: The modes' share of a proposal that also has components fitted to draws.
_MODES_SHARE = 0.1
#: That of a ridge which a cloud has missed.
_RIDGE_SHARE = 0.3
#: So many of the longest tails get a component, each with this weight.
_TAILS = 3
_TAIL_WEIGHT = 0.05
#: The share of the draws that make up a tail.
_TAIL_SHARE = 0.03
#: The number of components is padded to a multiple of this, so that code is reused.
_PADDING = 8

_fit = compiled(mixture.fit)
log_prob = compiled(Mixture.log_prob)
sample = compiled(Mixture.sample, static=("count",))


class Component(NamedTuple):
    """A Student-t law with its weight: a (size,) mean and a (size, size) scale."""

    weight: float
    mean: np.ndarray
    scale: np.ndarray


def like_the_prior(draws: np.ndarray) -> Component:
    """The component that covers (draws, size) valid draws from the prior."""
    lower, middle, upper = np.quantile(draws, [0.16, 0.5, 0.84], axis=0)
    return Component(_PRIOR_SHARE, middle, np.diag(((upper - lower) / 2) ** 2))


def at_modes(modes: Sequence[LocalMode], share: float = 1.0) -> list[Component]:
    """A component for each mode. Their weights add up to `share`.

    Laplace's masses are rough, so the weights follow only their square roots.
    """
    if not modes:
        return []
    chosen = sorted(that_matter(modes, _MODE_RANGE), key=lambda mode: -mode.log_mass)
    chosen = chosen[:_MOST_MODES]
    weights = share * normalised(np.array([mode.log_mass / 2 for mode in chosen]))
    return [
        Component(weight, mode.position, _MODE_INFLATION * mode.covariance)
        for weight, mode in zip(weights, chosen, strict=True)
    ]


def fitted_to(
    key: Array, clouds: Sequence[np.ndarray], count: int, points: int
) -> list[Component]:
    """Components fitted to draws by expectation-maximisation.

    Args:
        key: chooses among the draws if there are more than `points`.
        clouds: (particles, size) arrays of equally weighted draws.
        count: the number of components.
        points: the number of draws that the fit is compiled for.
    """
    draws = host_generator(key).permutation(np.concatenate(clouds))[:points]
    size = draws.shape[1]
    log_weights = np.where(np.arange(points) < len(draws), 0.0, -np.inf)
    padded = np.resize(draws, (points, size))
    fit = to_numpy(_fit(padded, log_weights, mixture.blank(count, size), count + 15))
    weights = (1 - _MODES_SHARE) * np.exp(fit.log_weights)
    return list(map(Component, weights, fit.means, fit.roots @ fit.roots.mT))


def in_the_tails(clouds: Sequence[np.ndarray]) -> list[Component]:
    """Components that reach beyond the draws, along their longest tails.

    Near a bound, such as a unit root, free space has a thin tail that can hold some
    percent of the mass. A fit to the draws stops where they do.

    Args:
        clouds: (particles, size) arrays of equally weighted draws.
    """
    draws = np.concatenate(clouds)
    size = draws.shape[1]
    mean = draws.mean(axis=0)
    cov = np.atleast_2d(np.cov(draws.T))
    scores = (draws - mean) / draws.std(axis=0)
    both_sides = np.hstack([scores, -scores])
    count = max(round(_TAIL_SHARE * len(draws)), 2)
    outermost = np.argsort(-both_sides, axis=0)[:count]
    lengths = np.take_along_axis(both_sides, outermost, axis=0).mean(axis=0)

    components = []
    for side in np.argsort(-lengths)[:_TAILS]:
        tail = draws[outermost[:, side]]
        step = tail.mean(axis=0) - mean
        trust = count / (count + 8 * size)
        scale = trust * np.atleast_2d(np.cov(tail.T)) + (1 - trust) * cov
        scale += np.outer(step, step) / 4
        components.append(Component(_TAIL_WEIGHT, mean + 1.25 * step, scale))
    return components


def _warped(component: Component, warp: Warp) -> Component:
    """A component of free space, carried through the warp's tangent at its mean."""
    mean = warp.forward(component.mean[None])
    slopes = np.asarray(warp.inverse_slopes(mean)[0])
    scale = component.scale / np.outer(slopes, slopes)
    return Component(component.weight, np.asarray(mean[0]), scale)


def refitted(
    key: Array,
    clouds: Sequence[np.ndarray],
    modes: Sequence[LocalMode],
    ridge: Sequence[LocalMode],
    wide: Component,
    warp: Warp | None,
    *,
    count: int,
    points: int,
) -> list[Component]:
    """A proposal that covers some clouds and their tails.

    Args:
        key, clouds, count, points: as in `fitted_to`.
        modes, ridge: each mode gets a component, as does each slice of the ridge.
        wide: the component that covers the prior.
        warp: the proposal's coordinates, or None for free space. All other arguments
            are in free space.
    """
    fixed = [*at_modes(modes, _MODES_SHARE), *at_modes(ridge, _RIDGE_SHARE), wide]
    if warp is not None:
        clouds = [np.asarray(warp.forward(cloud)) for cloud in clouds]
        fixed = [_warped(component, warp) for component in fixed]
    return fitted_to(key, clouds, count, points) + in_the_tails(clouds) + fixed


def as_mixture(components: Sequence[Component]) -> Mixture:
    """The components as one law, in the precision in use."""
    spare = components[0]._replace(weight=0.0)
    padded = [*components, *[spare] * (-len(components) % _PADDING)]
    weights, means, scales = (
        np.array(part, float) for part in zip(*padded, strict=True)
    )
    size = means.shape[1]

    # Factorise the correlations, so that the coordinates' units cannot matter.
    sds = np.sqrt(np.diagonal(scales, axis1=1, axis2=2))
    variances, axes = np.linalg.eigh(scales / sds[:, :, None] / sds[:, None])
    lengths = np.sqrt(np.maximum(variances, 1e-14))
    with np.errstate(divide="ignore"):
        log_weights = np.log(weights / weights.sum())
    dof = min(_DEGREES_OF_FREEDOM, mixture.most_dof(size))
    return Mixture(
        log_weights=jnp.asarray(log_weights),
        means=jnp.asarray(means),
        roots=jnp.asarray(sds[:, :, None] * axes * lengths[:, None]),
        whiten=jnp.asarray(axes.mT / lengths[:, :, None] / sds[:, None]),
        log_dets=jnp.asarray(2 * np.log(sds * lengths).sum(axis=1)),
        dof=jnp.asarray(np.array(dof, float)),
    )


@compiled
def _relative_to(particles: Particles, log_proposal: Array) -> Particles:
    tilt = particles.base + particles.tilt - log_proposal
    tilt = jnp.where(jnp.isfinite(tilt), tilt, -jnp.inf)
    return particles._replace(base=log_proposal, tilt=tilt)


_unwarp = compiled(Warp.inverse)


@compiled
def _as_warped(particles: Particles, warp: Warp, positions: Array) -> Particles:
    """Particles of free space, with the densities of their warped `positions`."""
    slopes = warp.inverse_slopes(jnp.atleast_2d(positions))
    log_jacobian = jnp.log(slopes).sum(axis=1).reshape(particles.base.shape)
    return particles._replace(position=positions, base=particles.base + log_jacobian)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class FromProposal:
    """The path whose base is a proposal, and whose tilt is the importance weight.

    Attributes:
        target: the posterior.
        proposal: the law at temperature zero.
        warp: the coordinates of the proposal and the particles; None for free space.
    """

    target: Target
    proposal: Mixture
    warp: Warp | None = None

    @property
    def size(self) -> int:
        """The dimension of free space."""
        return self.target.size

    def free(self, positions: Array) -> Array:
        """The points of free space at (particles, size) positions."""
        return positions if self.warp is None else _unwarp(self.warp, positions)

    def __call__(self, position: Array) -> Particles:
        """One particle, differentiably."""
        particle = self.target(self.free(position[None])[0])
        if self.warp is not None:
            particle = _as_warped(particle, self.warp, position)
        return _relative_to(particle, self.proposal.log_prob(position[None])[0])

    def evaluate(self, positions: Array) -> Particles:
        """The particles at (particles, size) positions."""
        particles = self.target.evaluate(self.free(positions))
        if self.warp is not None:
            particles = _as_warped(particles, self.warp, positions)
        return _relative_to(particles, log_prob(self.proposal, positions))

    def draw(self, key: Array, count: int) -> Particles:
        """Independent draws from the proposal."""
        return self.evaluate(sample(self.proposal, key, count))
