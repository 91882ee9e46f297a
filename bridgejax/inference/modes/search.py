"""Find the modes that matter, and judge when a further one is unlikely."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
from tqdm.auto import tqdm

from bridgejax.backend.linalg import LOG_TWO_PI
from bridgejax.inference.modes.optimiser import maximise
from bridgejax.inference.modes.surface import Surface
from bridgejax.inference.target import Target
from bridgejax.results import scalar_draws
from bridgejax.smc.particles import Particles

#: Starts that go uphill together. A mode with 7% of the prior in its basin escapes
#: one batch once in a hundred times.
_BATCH = 64
_MOST_STARTS = 4 * _BATCH
#: The starts that go uphill together if they are chosen, and not random.
_FEW = 16
#: The most modes that are followed from one posterior to the next.
_MOST_FOLLOWED = 12
#: The search ends when a further start is less likely than this to find a new mode
#: that matters.
_UNLIKELY = 0.01
#: A mode matters if its Laplace mass is within so many log points of the largest.
_MATTERS = 5.0
#: An end point so far below the highest is no mode, but a start that got stuck.
_HOPELESS = 40.0
#: Points closer than this, in squared standard deviations, are one mode.
_SAME = 1.0
#: A mode is taken to be at most twice as wide as the prior, even along a flat ridge.
_LEAST_CURVATURE = 0.25
#: The degrees of freedom of the laws that divide a cloud among the modes.
_TAIL = 10


@dataclasses.dataclass(frozen=True)
class LocalMode:
    """A local maximum of a density in free space, with its normal approximation.

    Attributes:
        position: (size,) where it lies.
        log_density: the unnormalised log posterior there.
        precision: (size, size) minus the Hessian, made positive definite.
        starts: how many starts ended here.
    """

    position: np.ndarray
    log_density: float
    precision: np.ndarray
    starts: int = 1

    @property
    def log_mass(self) -> float:
        """Laplace's approximation to the integral of the density around the mode."""
        log_det = np.linalg.slogdet(self.precision)[1]
        return self.log_density + (len(self.position) * LOG_TWO_PI - log_det) / 2

    @property
    def covariance(self) -> np.ndarray:
        """(size, size) the covariance of the normal approximation."""
        return np.linalg.inv(self.precision)

    @property
    def axes(self) -> np.ndarray:
        """(size, size) rows along which that has independent coordinates of sd one."""
        return np.linalg.inv(np.linalg.cholesky(self.precision))

    def distances(self, points: np.ndarray) -> np.ndarray:
        """The squared Mahalanobis distances of (..., size) points."""
        gaps = points - self.position
        return np.sum(gaps @ self.precision * gaps, axis=-1)


def approximate(
    surface: Surface,
    position: np.ndarray,
    value: float,
    gradient: np.ndarray,
    curvature: np.ndarray,
) -> LocalMode:
    """The normal approximation at an end point, given the derivatives there.

    Against a region where the model fails, the density falls off at the rate of the
    gradient, which therefore adds to the curvature.
    """
    units = np.outer(surface.scale, surface.scale)
    unitless = (curvature + np.outer(gradient, gradient)) * units
    curvatures, axes = np.linalg.eigh(unitless)
    least = max(_LEAST_CURVATURE, 1e3 * surface.epsilon * np.abs(curvatures).max())
    curvatures = np.maximum(np.abs(curvatures), least)
    return LocalMode(position, value, (axes * curvatures) @ axes.T / units)


def _merge(
    surface: Surface,
    known: Sequence[LocalMode],
    positions: np.ndarray,
    values: np.ndarray,
    starts: int | np.ndarray = 1,
) -> list[LocalMode]:
    """Count each end point, as so many `starts`, towards a known mode or a new one."""
    modes = list(known)
    counts = np.broadcast_to(starts, len(values)).tolist()
    highest = max([*values, *(mode.log_density for mode in modes)], default=0.0)
    for index in np.argsort(-values):
        if not values[index] > highest - _HOPELESS - len(surface.scale):
            break
        distances = [mode.distances(positions[index]) for mode in modes]
        if min(distances, default=math.inf) < _SAME:
            nearest = int(np.argmin(distances))
            count = modes[nearest].starts + counts[index]
            modes[nearest] = dataclasses.replace(modes[nearest], starts=count)
        else:
            end = positions[index]
            slopes = surface.curvature(end, rough=True)
            mode = approximate(surface, end, values[index], *slopes)
            modes.append(dataclasses.replace(mode, starts=counts[index]))
    return sorted(modes, key=lambda mode: -mode.log_density)


def that_matter(
    modes: Sequence[LocalMode], within: float = _MATTERS
) -> list[LocalMode]:
    """The modes whose Laplace mass is `within` so many log points of the largest."""
    largest = max((mode.log_mass for mode in modes), default=0.0)
    return [mode for mode in modes if mode.log_mass > largest - within]


@dataclasses.dataclass(frozen=True)
class ModeSearch:
    """The modes found so far, the highest first, and the number of starts."""

    modes: list[LocalMode]
    starts: int

    @property
    def complete(self) -> bool:
        """Whether one more start is unlikely to find a new mode that matters.

        Good (1953) estimates that chance by the share of the starts that were alone in
        their mode.
        """
        if not self.modes or self.starts < _BATCH:
            return False
        alone = sum(mode.starts == 1 for mode in that_matter(self.modes))
        return alone / self.starts < _UNLIKELY

    @property
    def is_over(self) -> bool:
        """Whether it is complete, or has used all its starts."""
        return self.complete or self.starts >= _MOST_STARTS

    @property
    def log_mass(self) -> float:
        """The log of the sum of the modes' Laplace masses."""
        return float(np.logaddexp.reduce([mode.log_mass for mode in self.modes]))

    def nearest(self, points: np.ndarray) -> np.ndarray:
        """The number of the mode that explains each of (points, size) best.

        The modes are compared as Student-t laws, because a normal law would give every
        draw on a long ridge to the widest mode.
        """
        exponent = (_TAIL + points.shape[1]) / 2
        scores = [
            mode.log_density - exponent * np.log1p(mode.distances(points) / _TAIL)
            for mode in self.modes
        ]
        return np.argmax(scores, axis=0)

    def tables(self, target: Target, cloud: np.ndarray) -> dict[str, pd.DataFrame]:
        """The diagnostics `modes` and `mode_params`, with a row for each mode."""
        index = pd.RangeIndex(1, len(self.modes) + 1, name="mode")
        nearest = self.nearest(cloud) if self.modes else np.zeros(0, int)
        columns = {
            "log_density": [mode.log_density for mode in self.modes],
            "share": np.bincount(nearest, minlength=len(index)) / len(cloud),
            "starts": [mode.starts for mode in self.modes],
            "log_mass": [mode.log_mass for mode in self.modes],
        }
        # Padded to the cloud's shape, for which the map to parameters is compiled.
        positions = np.vstack([*(mode.position for mode in self.modes), cloud])
        params = target.params(
            positions[: max(len(cloud), len(index))].astype(cloud.dtype)
        )
        places = scalar_draws(target.model.for_display(params))[: len(index)]
        return {
            "modes": pd.DataFrame(columns, index),
            "mode_params": places.set_axis(index),
        }


def search_further(
    surface: Surface,
    found: ModeSearch,
    starts: np.ndarray,
    progress: bool = False,
    powers: Sequence[float] = (1.0,),
) -> ModeSearch:
    """Go uphill from the next batch of (starts, size) valid draws from the prior.

    Any valid draw reaches a narrow mode more often than the best draws do. Each ascent
    passes through the `powers` of the likelihood, of which the last must be one.
    """
    positions = starts[found.starts : found.starts + _BATCH]
    total = found.starts + len(positions)
    layout = f"modes: {total} starts, {len(found.modes)} found"
    with tqdm(disable=not progress, bar_format=layout, leave=False):
        for power in powers:
            surface.power = power
            positions, values = maximise(surface, positions)
        return ModeSearch(_merge(surface, found.modes, positions, values), total)


def follow(
    surface: Surface, old_modes: Sequence[LocalMode], starts: np.ndarray
) -> ModeSearch:
    """Where the modes of a similar posterior now lie, and any that some starts reach.

    Each keeps its count of starts. The search has yet to make a batch of its own.
    """
    old_modes = sorted(old_modes, key=lambda mode: -mode.log_mass)[:_MOST_FOLLOWED]
    positions = np.vstack([*(mode.position for mode in old_modes), starts])
    axes = [mode.axes for mode in old_modes] + [np.diag(surface.scale)] * len(starts)
    counts = [mode.starts for mode in old_modes] + [1] * len(starts)
    ends, values = maximise(surface, positions, axes=np.array(axes))
    return ModeSearch(_merge(surface, [], ends, values, np.array(counts)), 0)


def search_unexplained(
    surface: Surface, found: ModeSearch, draws: Particles
) -> ModeSearch:
    """Go uphill from the draws whose density most exceeds what the modes imply.

    A narrow mode on the slope of a wide one has too small a basin for random starts.
    These starts are not random, so they are not counted.
    """
    modes = found.modes
    for _ in range(_MOST_STARTS // _FEW):
        implied = [x.log_density - x.distances(draws.position) / 2 for x in modes]
        excess = draws.base + draws.tilt - np.max(implied, axis=0)
        ends = maximise(surface, draws.position[np.argsort(-excess)[:_FEW]])
        known, modes = modes, _merge(surface, modes, *ends, starts=0)
        if len(that_matter(modes)) <= len(that_matter(known)):
            break
    return ModeSearch(modes, found.starts)


def single_peak(draws: Particles) -> float | None:
    """The highest log density among prior draws that make a search needless, or None.

    The draws of one parameter trace its whole posterior density. If they rise to one
    peak and fall, every start would reach that peak.
    """
    if draws.position.shape[1] > 1:
        return None
    values = (draws.base + draws.tilt)[np.argsort(draws.position[:, 0])]
    top = int(np.argmax(values))
    rounding = 1e3 * np.finfo(values.dtype).eps * (1 + np.abs(values[1:]))
    rises = np.diff(values) * np.where(np.arange(len(values) - 1) < top, 1, -1)
    return float(values[top]) if (rises > -rounding).all() else None
