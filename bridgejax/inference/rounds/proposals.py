"""The mixtures that a run tempers from, and draws from to check a cloud.

Every proposal holds a component at each mode and one as wide as the prior, whatever
else it is given. What a run learns is thus added to it and never replaces it. Clouds
are (particles, size) arrays of equally weighted draws.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jax import Array

from bridgejax.backend.arrays import softmax
from bridgejax.backend.platforms import by_device
from bridgejax.backend.runtime import host_generator, to_device, to_numpy
from bridgejax.inference.modes.search import LocalMode, that_matter
from bridgejax.smc import mixture
from bridgejax.smc.importance import clipped, normalised
from bridgejax.smc.mixture import Mixture
from bridgejax.smc.particles import Particles
from bridgejax.smc.warp import Warp

#: The degrees of freedom of a proposal that is fitted to clouds.
HEAVY_DOF = 10
#: A mode's scale matrix, over the covariance of its normal approximation.
_MODE_INFLATION = 1.2
#: Modes get a component down to so many log points below the largest mass.
_MODE_RANGE = 10.0
_MOST_MODES = 40
_PRIOR_SHARE = 0.02
#: The modes' share of a proposal that also has components fitted to draws.
_MODES_SHARE = 0.1
#: That of the slices of ridges, if no components were learnt from them.
_SLICES_SHARE = 0.3
#: So much of the learnt components' weight follows the square roots of their masses.
_EVEN_SHARE = 0.25
#: In learning, a component counts as so many draws beyond the numbers that it holds.
_TRUST = 20
#: A draw with less than this share of the mean weight is left out.
_NEGLIGIBLE = 0.02
#: So many of the longest tails get a component, each with this weight.
_TAILS = 3
_TAIL_WEIGHT = 0.05
#: The share of the draws that make up a tail.
_TAIL_SHARE = 0.03
#: On an accelerator the components are padded to a multiple of this, to reuse code.
_PADDING = 8


class Component(NamedTuple):
    """A Student-t law with its weight: a (size,) mean and a (size, size) scale."""

    weight: float
    mean: np.ndarray
    scale: np.ndarray


def light_dof(size: int) -> int:
    """The degrees of freedom of a proposal whose slices reach into the tails."""
    return max(HEAVY_DOF, size)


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


def around(
    learnt: Sequence[Component], modes: Sequence[LocalMode], wide: Component
) -> list[Component]:
    """A proposal from components whose weights are their shares of the posterior."""
    return [*_evened(learnt), *at_modes(modes, _MODES_SHARE if learnt else 1.0), wide]


def _evened(components: Sequence[Component]) -> list[Component]:
    """The same with more weight on the light ones, whose mass is known least."""
    masses = np.array([component.weight for component in components])
    roots = np.sqrt(masses)
    weights = (1 - _EVEN_SHARE) * masses / masses.sum()
    weights += _EVEN_SHARE * roots / roots.sum()
    return [x._replace(weight=w) for x, w in zip(components, weights, strict=True)]


def adapted(
    components: Sequence[Component],
    anchors: Sequence[Component],
    batches: Sequence[Particles],
    trust: float = 1.0,
) -> list[Component]:
    """One step of expectation-maximisation on draws whose tilts are their log weights.

    Each component is shrunk to its anchor, the more the higher the `trust`. A normal
    approximation has about the right shape, which takes many draws to learn, but lies
    off centre if the posterior is skewed. Each batch counts by the effective size of
    its clipped weights.
    """
    points, weights = map(np.concatenate, zip(*map(_training, batches), strict=True))
    size = points.shape[1]
    law = to_numpy(as_mixture(_evened(components), light_dof(size)))
    log_joint = law.log_joint(law.distances(points.T.copy()))
    all_shares = softmax(log_joint[: len(components)].astype(float), axis=0) * weights

    learnt = []
    for shares, anchor in zip(all_shares + 1e-100, anchors, strict=True):
        mass = shares.sum()
        own = shares / mass
        worth = min(1 / (own @ own), mass / _NEGLIGIBLE) / trust
        mean = own @ points
        counted = own > _NEGLIGIBLE / len(own)
        gaps = (points[counted] - mean) * np.sqrt(own[counted])[:, None]
        to_mean = worth / (worth + _TRUST + size)
        to_scale = worth / (worth + _TRUST + size**2 / 2)
        mean = to_mean * mean + (1 - to_mean) * anchor.mean
        scale = to_scale * gaps.T @ gaps + (1 - to_scale) * anchor.scale
        learnt.append(Component(mass / weights.sum(), mean, scale))
    return learnt


def _training(draws: Particles) -> tuple[np.ndarray, np.ndarray]:
    """The positions that count, and weights that add up to their effective size."""
    weights = normalised(clipped(draws.tilt))
    counted = weights > _NEGLIGIBLE / len(weights)
    return draws.position[counted], weights[counted] / (weights @ weights)


def _fitted_to(
    key: Array, clouds: Sequence[np.ndarray], count: int, points: int, share: float
) -> list[Component]:
    """`count` components fitted to at most `points` draws, a size that is compiled."""
    draws = host_generator(key).permutation(np.concatenate(clouds))[:points]
    size = draws.shape[1]
    log_weights = np.where(np.arange(points) < len(draws), 0.0, -np.inf)
    padded = np.resize(draws, (points, size))
    start = mixture.blank(count, size)
    fit = to_numpy(mixture.fit(padded, log_weights, start, count + 15))
    weights = share * np.exp(fit.log_weights)
    return list(map(Component, weights, fit.means, fit.roots @ fit.roots.mT))


def _in_the_tails(clouds: Sequence[np.ndarray]) -> list[Component]:
    """Components that reach beyond the draws, along their longest tails.

    Near a bound, such as a unit root, free space has a thin tail that can hold some
    percent of the mass. A fit to the draws stops where they do.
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
    scouts: np.ndarray | None,
    slices: Sequence[LocalMode],
    learnt: Sequence[Component],
    wide: Component,
    warp: Warp | None,
    *,
    count: int,
    points: int,
) -> list[Component]:
    """A proposal that covers some clouds and their tails, the modes and the ridges.

    The cloud of any `scouts` takes the place of the modes, and any `learnt` components
    that of the ridges' `slices`.
    The arguments are in free space, and the result is in the coordinates of `warp`.
    """
    fixed = [*at_modes(modes, _MODES_SHARE), wide]
    fixed += _evened(learnt) if learnt else at_modes(slices, _SLICES_SHARE)
    if scouts is not None:
        fixed += _fitted_to(key, [scouts], count, points, _MODES_SHARE)
    if warp is not None:
        clouds = [np.asarray(warp.forward(cloud)) for cloud in clouds]
        fixed = [_warped(component, warp) for component in fixed]
    fitted = _fitted_to(key, clouds, count, points, 1 - _MODES_SHARE)
    return fitted + _in_the_tails(clouds) + fixed


def as_mixture(components: Sequence[Component], dof: int) -> Mixture:
    """The components as one law, in the precision in use."""
    spare = components[0]._replace(weight=0.0)
    multiple = by_device(cpu=1, accelerator=_PADDING)
    padded = [*components, *[spare] * (-len(components) % multiple)]
    weights, means, scales = (
        np.array(part, float) for part in zip(*padded, strict=True)
    )
    size = means.shape[1]

    # Factorise the correlations, so that the coordinates' units cannot matter. The
    # roots are symmetric, because rounding can turn an eigenvector round.
    sds = np.sqrt(np.diagonal(scales, axis1=1, axis2=2))
    variances, axes = np.linalg.eigh(scales / sds[:, :, None] / sds[:, None])
    lengths = np.sqrt(np.maximum(variances, 1e-14))
    with np.errstate(divide="ignore"):
        log_weights = np.log(weights / weights.sum())
    dof = min(dof, mixture.most_dof(size))
    return Mixture(
        log_weights=to_device(log_weights),
        means=to_device(means),
        roots=to_device(sds[:, :, None] * (axes * lengths[:, None] @ axes.mT)),
        whiten=to_device(axes / lengths[:, None] @ axes.mT / sds[:, None]),
        log_dets=to_device(2 * np.log(sds * lengths).sum(axis=1)),
        dof=to_device(np.array(dof, float)),
    )
