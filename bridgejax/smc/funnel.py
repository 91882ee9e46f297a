"""A change of coordinates that opens the neck of a funnel.

In a hierarchical model one parameter sets the spread of many others (Neal 2003).
Ellipses fit such a posterior only as far into its neck as the draws have gone, and so
the draws go no further. A spread that is log-linear in that parameter carries on.
"""

import math
from typing import NamedTuple

import numpy as np
from jax import Array

from bridgejax.backend.arrays import xp

_MOST_POINTS = 4096
_ITERATIONS = 10
#: A funnel is kept if it raises the draws' mean log density by so much.
_LEAST_GAIN = 0.5
#: The spreads change up to so many standard deviations beyond the draws.
_REACH = 3.0


class Funnel(NamedTuple):
    """Each coordinate's residual from those before it, over a spread that one sets.

    That one is the `driver`. It comes first, and is only centred. The map is
    triangular. Its methods take and give (points, size) arrays.

    Attributes:
        driver: (size, 1) one at its place.
        limits: (2,) of the centred driver, beyond which the spreads stay as they are.
        rates: (1, size) the slopes of the log spreads in the driver.
        centre: (1, size) where all residuals are zero.
        to_residuals, from_residuals: (size, size) inverses, to multiply on the right.
    """

    driver: np.ndarray
    limits: np.ndarray
    rates: np.ndarray
    centre: np.ndarray
    to_residuals: np.ndarray
    from_residuals: np.ndarray

    def forward(self, points: Array | np.ndarray) -> Array:
        """The opened points."""
        residuals = (points - self.centre) @ self.to_residuals
        return residuals / self.spreads(residuals)

    def inverse(self, opened: Array) -> Array:
        """Undo `forward`."""
        return self.centre + (opened * self.spreads(opened)) @ self.from_residuals

    def spreads(self, opened: Array | np.ndarray) -> Array:
        """The diagonal of the Jacobian of `inverse`."""
        return xp.exp(self.rates * xp.clip(opened @ self.driver, *self.limits))


def _likeliest_driver(scores: np.ndarray) -> int:
    """The coordinate that best predicts the sizes of the others' residuals."""
    size = scores.shape[1]
    residuals = scores @ np.linalg.pinv(scores.T @ scores, hermitian=True)
    log_sizes = np.log(np.abs(residuals) + 1e-12 * residuals.std(axis=0))
    correlations = np.corrcoef(scores.T, log_sizes.T)[:size, size:]
    np.fill_diagonal(correlations, 0.0)
    return int(np.argmax(np.sum(correlations**2, axis=1)))


def _regress(
    values: np.ndarray, regressors: np.ndarray, driver: np.ndarray
) -> tuple[np.ndarray, float, float]:
    """Normal regression with a log sd that is linear in a standardised `driver`.

    Returns:
        The coefficients, that slope, and the gain in mean log density from it.
    """
    rate, variances = 0.0, []
    for _ in range(_ITERATIONS):
        weights = np.exp(-rate * driver)
        x, y = regressors * weights[:, None], values * weights
        coefficients = np.linalg.lstsq(x.T @ x, x.T @ y)[0]
        squares = (y - x @ coefficients) ** 2
        variances.append(squares.mean())
        # A step of Newton's method on the log of that variance, kept short.
        centre = np.average(driver, weights=squares)
        spread = np.average((driver - centre) ** 2, weights=squares)
        rate += np.clip(centre / (2 * spread), -0.5, 0.5)
    return coefficients, rate, math.log(variances[0] / variances[-1]) / 2


def fit(draws: np.ndarray) -> Funnel | None:
    """The likeliest funnel for (draws, size) points; None if they show none."""
    points = np.asarray(draws[:: math.ceil(len(draws) / _MOST_POINTS)], float)
    size = points.shape[1]
    means, sds = points.mean(axis=0), points.std(axis=0)
    scores = (points - means) / sds
    first = _likeliest_driver(scores)
    driver = scores[:, first]

    to_residuals = np.eye(size)
    intercepts, rates = np.zeros((2, size))
    earlier, gain = [first], 0.0
    for place in np.delete(np.arange(size), first).tolist():
        regressors = np.column_stack([np.ones(len(scores)), scores[:, earlier]])
        coefficients, rates[place], own = _regress(scores[:, place], regressors, driver)
        intercepts[place] = coefficients[0]
        to_residuals[earlier, place] = -coefficients[1:]
        earlier.append(place)
        gain += own
    if not gain > _LEAST_GAIN:
        return None

    from_residuals = np.linalg.inv(to_residuals)
    units = sds[None] / sds[:, None]
    funnel = Funnel(
        driver=np.eye(size)[:, [first]],
        limits=sds[first] * np.array([driver.min() - _REACH, driver.max() + _REACH]),
        rates=rates[None] / sds[first],
        centre=means + sds * (intercepts[None] @ from_residuals),
        to_residuals=to_residuals * units,
        from_residuals=from_residuals * units,
    )
    return Funnel(*(part.astype(draws.dtype) for part in funnel))
