"""Look for mass that lies along a ridge, beyond a cloud and away from every mode.

An autoregressive and a moving-average root that nearly cancel make such a ridge. It is
low but wide, and it curves, so that neither the search nor importance weights reach it.

The posterior is multiplied by a narrow normal window far out in one coordinate, as in
umbrella sampling (Torrie and Valleau 1977). The product has a mode on the ridge, and
Laplace's approximation there gives the mass of that slice of it.
"""

from typing import NamedTuple

import numpy as np

from bridgejax.inference.modes.optimiser import maximise
from bridgejax.inference.modes.search import LocalMode, ModeSearch, approximate
from bridgejax.inference.modes.surface import Surface

#: A window's width, and its distance from the cloud's median, in the cloud's spreads.
#: A normal law has 0.05% of its mass under such a window.
_WIDTH = 0.85
_DISTANCE = 5.0
#: The distances of the windows that cover a ridge once it is found.
_ALONG_A_RIDGE = np.arange(2.0, 15.0, 1.5)
#: A cloud misses a ridge if it lacks this share of the mass in one slice.
_UNREACHED = 0.02
#: A rough ascent will do: it stops at this gain in log density.
_TOLERANCE = 0.01
#: So many of the highest end points get a Hessian.
_MOST_SLICES = 9


class Windows(NamedTuple):
    """Normal windows of height one, each on one coordinate of free space.

    Attributes:
        axes: (windows, size) that coordinate's unit vector, over the window's width.
        centres: (windows,) in widths.
    """

    axes: np.ndarray
    centres: np.ndarray

    @classmethod
    def beyond(
        cls, cloud: np.ndarray, directions: np.ndarray, distances: np.ndarray | float
    ) -> "Windows":
        """Windows at distances from a cloud, along (windows, size) unit vectors."""
        lower, middle, upper = np.quantile(cloud, [0.16, 0.5, 0.84], axis=0)
        axes = directions / (_WIDTH * (upper - lower) / 2)
        return cls(axes, axes @ middle + distances / _WIDTH)

    def pull(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each window's log and its gradient, at its own row of (windows, size)."""
        gaps = np.sum(points * self.axes, axis=1) - self.centres
        return -(gaps**2) / 2, -gaps[:, None] * self.axes

    def shares(self, cloud: np.ndarray) -> np.ndarray:
        """(windows,) the mean height of each over (particles, size) positions."""
        gaps = cloud @ self.axes.T - self.centres
        return np.exp(-(gaps**2) / 2).mean(axis=0)


def _slices(
    surface: Surface, windows: Windows, start: np.ndarray
) -> dict[int, LocalMode]:
    """The highest modes of the posterior times a window, by the window's number."""
    starts = np.tile(start, (len(windows.centres), 1))
    ends, values = maximise(surface, starts, _TOLERANCE, windows.pull)
    _, pulls = windows.pull(ends)
    slices = {}
    for index in np.argsort(-values)[:_MOST_SLICES]:
        if not np.isfinite(values[index]):
            break
        gradient, curvature = surface.curvature(ends[index])
        gradient = gradient + pulls[index]
        curvature = curvature + np.outer(windows.axes[index], windows.axes[index])
        slices[int(index)] = approximate(
            surface, ends[index], values[index], gradient, curvature
        )
    return slices


def missed_ridge(
    surface: Surface, search: ModeSearch, cloud: np.ndarray, log_mass: float
) -> list[LocalMode]:
    """Look on both sides of every coordinate, and follow the ridge that is missed most.

    A slice's share of the posterior is its mass over exp(`log_mass`).

    Returns:
        Normal approximations to slices of that ridge, or none if the cloud misses none.
    """
    cloud = np.asarray(cloud, float)
    heaviest = max(search.modes, key=lambda mode: mode.log_mass)
    unit_vectors = np.eye(cloud.shape[1])
    directions = np.vstack([unit_vectors, -unit_vectors])
    windows = Windows.beyond(cloud, directions, _DISTANCE)
    slices = _slices(surface, windows, heaviest.position)

    in_cloud = windows.shares(cloud)
    lacking = {
        index: np.exp(part.log_mass - log_mass) - in_cloud[index]
        for index, part in slices.items()
    }
    if max(lacking.values(), default=0.0) < _UNREACHED:
        return []

    worst = max(lacking, key=lambda index: lacking[index])
    outwards = np.tile(directions[worst], (len(_ALONG_A_RIDGE), 1))
    windows = Windows.beyond(cloud, outwards, _ALONG_A_RIDGE)
    return list(_slices(surface, windows, slices[worst].position).values())
