"""A change of each coordinate that makes its marginal law close to normal.

A parameter that piles up against a bound has one steep and one long tail in free space.
A mixture of ellipses needs several components for one such coordinate, and the number
multiplies with each further one. The sinh-arcsinh map (Jones and Pewsey 2009) removes
skewness and long tails one coordinate at a time, which leaves the mixture only their
dependence to describe.
"""

import math
from typing import NamedTuple

import numpy as np
from jax import Array

from bridgejax.backend.arrays import xp
from bridgejax.smc import funnel
from bridgejax.smc.funnel import Funnel

#: Bounds on the centre, the log width, the skew and the log power, for a coordinate
#: with a median of zero and a standard deviation of one.
_BOUNDS = ((-3.0, 3.0), (-2.0, 2.0), (-2.0, 2.0), (-0.9, 0.4))
_MOST_POINTS = 8192


class Warp(NamedTuple):
    """The map z = sinh(power asinh((x - centre) / width) - skew).

    Each attribute is (1, size). The methods take and give (points, size) arrays.

    Attributes:
        centre, width: where the map bends, and over what distance.
        skew: a positive one shortens the upper tail.
        power: one below 1 shortens both tails.
        opening: a map that comes before this one, if there is any.
    """

    centre: np.ndarray
    width: np.ndarray
    skew: np.ndarray
    power: np.ndarray
    opening: Funnel | None = None

    @classmethod
    def restored(cls, saved: list) -> "Warp":
        """From its fields as a file holds them, which may lack the last."""
        *own, opening = [*saved, None][: len(cls._fields)]
        return cls._make([*own, opening and Funnel(*opening)])

    def forward(self, points: Array | np.ndarray) -> Array:
        """The warped points."""
        if self.opening is not None:
            points = self.opening.forward(points)
        standard = (points - self.centre) / self.width
        return xp.sinh(self.power * xp.arcsinh(standard) - self.skew)

    def inverse(self, warped: Array | np.ndarray) -> Array:
        """Undo `forward`."""
        points = self._unbent(warped)
        return points if self.opening is None else self.opening.inverse(points)

    def inverse_slopes(self, warped: Array | np.ndarray) -> Array:
        """The diagonal of the Jacobian of `inverse`, which is triangular."""
        outer = self.width * xp.cosh(self._angle(warped))
        if self.opening is not None:
            outer *= self.opening.spreads(self._unbent(warped))
        return outer / (self.power * xp.sqrt(1 + warped**2))

    def _unbent(self, warped: Array | np.ndarray) -> Array:
        return self.centre + self.width * xp.sinh(self._angle(warped))

    def _angle(self, warped: Array | np.ndarray) -> Array:
        return (xp.arcsinh(warped) + self.skew) / self.power


def _misfit(settings: np.ndarray, values: np.ndarray) -> float:
    """Minus the mean log density of `values`, if they are normal once warped."""
    centre, log_width, skew, log_power = settings
    standard = (values - centre) / np.exp(log_width)
    angle = np.exp(log_power) * np.arcsinh(standard) - skew
    log_slope = np.log(np.cosh(angle) / np.hypot(1, standard)) + log_power - log_width
    return float(np.mean(np.sinh(angle) ** 2 / 2 - log_slope))


def fit(draws: np.ndarray) -> Warp:
    """The warp of maximum likelihood for (draws, size) equally weighted points."""
    from scipy.optimize import minimize  # it is slow to import

    stride = math.ceil(len(draws) / _MOST_POINTS)
    thinned = np.asarray(draws[::stride], float)
    medians = np.median(thinned, axis=0)
    sds = thinned.std(axis=0)
    best = [
        minimize(_misfit, np.zeros(4), (values,), bounds=_BOUNDS).x
        for values in ((thinned - medians) / sds).T
    ]
    centre, log_width, skew, log_power = np.transpose(best)[:, None]
    settings = medians + sds * centre, sds * np.exp(log_width), skew, np.exp(log_power)
    return Warp(*(setting.astype(draws.dtype) for setting in settings))


def fit_with_funnel(draws: np.ndarray) -> Warp:
    """`fit`, after opening any funnel that the draws show."""
    opening = funnel.fit(draws)
    if opening is None:
        return fit(draws)
    return fit(np.asarray(opening.forward(draws)))._replace(opening=opening)
