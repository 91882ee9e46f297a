"""Normal approximations along the ridges and tails that lead away from the modes.

An autoregressive and a moving-average root that nearly cancel make a ridge. It is low
but wide, and it curves, so that draws around a mode do not reach it. Nor do they reach
the end of a thin tail, such as that of a root near one.

The posterior is multiplied by a narrow normal window out along one coordinate, as in
umbrella sampling (Torrie and Valleau 1977). The product has a mode on the ridge, and
Laplace's approximation there gives the shape and the mass of that *slice* of it.
"""

from typing import NamedTuple

import numpy as np

from bridgejax.inference.modes.optimiser import maximise
from bridgejax.inference.modes.search import (
    LocalMode,
    ModeSearch,
    approximate,
    that_matter,
)
from bridgejax.inference.modes.surface import Surface

#: The distance and the width of each ring of windows, in a mode's standard deviations,
#: and the most slices that it gets. A normal law has 5% of its mass under a window of
#: the first ring, and 0.02% under one of the second.
_RINGS = (
    (3.0, 0.85, 14),
    (5.25, 0.85, 8),
    (8.0, 1.3, 4),
    (12.0, 1.8, 3),
    (18.0, 2.6, 2),
)
#: So many rings are whole. Further ones only go on where the last had a slice.
_WHOLE_RINGS = 2
#: Rings are laid around so many modes, within so many log points of the largest mass.
_MOST_MODES = 3
_MODE_RANGE = 2.5
#: A slice needs this share of the modes' mass, and a log density that exceeds their
#: normal approximations by so much.
_LEAST_SHARE = 0.001
_LEAST_EXCESS = 0.1
#: Points closer than this, in squared standard deviations, are one slice.
_SAME = 3.0
#: A rough ascent will do: it stops at this gain in log density.
_TOLERANCE = 0.03


class _Windows(NamedTuple):
    """Normal windows of height one, each on one coordinate of free space.

    Attributes:
        axes: (windows, size) that coordinate's unit vector, over the window's width.
        centres: (windows,) in widths.
    """

    axes: np.ndarray
    centres: np.ndarray

    def pull(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each window's log and its gradient, at its own row of (windows, size)."""
        gaps = np.sum(points * self.axes, axis=1) - self.centres
        return -(gaps**2) / 2, -gaps[:, None] * self.axes


def slice_ridges(surface: Surface, search: ModeSearch) -> list[LocalMode]:
    """Look on both sides of every coordinate, and go on while there is mass."""
    modes = sorted(that_matter(search.modes, _MODE_RANGE), key=lambda x: -x.log_mass)
    modes = modes[:_MOST_MODES]
    if not modes:
        return []
    size = len(surface.scale)
    origins = np.repeat([mode.position for mode in modes], 2 * size, axis=0)
    directions = np.vstack([_outwards(mode) for mode in modes])
    owners = np.repeat(np.arange(len(modes)), 2 * size)
    # Where a normal law has its top under the first window.
    distance, width, _ = _RINGS[0]
    steps = np.vstack([_outwards(mode) @ mode.covariance for mode in modes])
    points = origins + distance / (1 + width**2) * steps
    axes = np.array([mode.axes for mode in modes])

    slices: list[LocalMode] = []
    going = np.arange(len(points))
    for ring, (distance, width, most) in enumerate(_RINGS, start=1):
        centres = np.sum(directions * origins, axis=1) + distance
        windows = _Windows(directions[going] / width, centres[going] / width)
        values = np.empty(len(going))
        for owner, own_axes in enumerate(axes):
            own = owners[going] == owner
            pull = _Windows(windows.axes[own], windows.centres[own]).pull
            points[going[own]], values[own] = maximise(
                surface, points[going[own]], _TOLERANCE, pull, own_axes
            )
        found = _least_explained(
            surface, search, slices, windows, points[going], values, most
        )
        slices += found.values()
        if ring >= _WHOLE_RINGS:
            going = going[list(found)]
    return slices


def _outwards(mode: LocalMode) -> np.ndarray:
    """(2 size, size) each coordinate and its negative, in standard deviations."""
    rows = np.diag(np.diag(mode.covariance) ** -0.5)
    return np.vstack([rows, -rows])


def _least_explained(
    surface: Surface,
    search: ModeSearch,
    known: list[LocalMode],
    windows: _Windows,
    ends: np.ndarray,
    values: np.ndarray,
    most: int,
) -> dict[int, LocalMode]:
    """The slices at up to `most` of the windows' tops, by the window's number.

    Each costs a Hessian. They are ranked by their height, times the log of the factor
    by which the modes' normal approximations fall short there.
    """
    log_windows, pulls = windows.pull(ends)
    implied = [mode.log_density - mode.distances(ends) / 2 for mode in search.modes]
    excess = values - log_windows - np.max(implied, axis=0)
    candidates = np.flatnonzero(excess > _LEAST_EXCESS)
    merits = values[candidates] + np.log(excess[candidates])

    tried: dict[int, LocalMode] = {}
    for index in candidates[np.argsort(-merits)].tolist():
        end, axis = ends[index], windows.axes[index]
        if len(tried) == most:
            break
        if any(part.distances(end) < _SAME for part in (*known, *tried.values())):
            continue
        gradient, curvature = surface.curvature(end, rough=True)
        slopes = gradient + pulls[index], curvature + np.outer(axis, axis)
        tried[index] = approximate(surface, end, values[index], *slopes)
    least = search.log_mass + np.log(_LEAST_SHARE)
    return {index: part for index, part in tried.items() if part.log_mass > least}
