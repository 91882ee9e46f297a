"""Priors in the forms that macroeconomists use.

Arguments may be arrays, for a parameter that is an array. `lower=` and `upper=` truncate a prior.
Any numpyro distribution is a prior too, and a plain number fixes a parameter.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from bridgejax.errors import ModelError
from bridgejax.priors.marginal import Marginal

__all__ = ["beta", "gamma", "inverse_gamma", "normal", "root_inverse_gamma", "uniform"]


def _positive(family: str, **arguments: ArrayLike) -> list[np.ndarray]:
    values = [np.asarray(value, float) for value in arguments.values()]
    for name, value in zip(arguments, values, strict=True):
        if not (value > 0).all():
            raise ModelError(
                f"The {name} of a {family} prior must be positive, not {value}."
            )
    return values


def normal(
    mean: ArrayLike,
    sd: ArrayLike,
    *,
    lower: ArrayLike = -np.inf,
    upper: ArrayLike = np.inf,
) -> Marginal:
    """A normal prior."""
    return Marginal("normal", (mean, *_positive("normal", sd=sd)), lower, upper)


def beta(
    mean: ArrayLike,
    sd: ArrayLike,
    *,
    lower: ArrayLike = -np.inf,
    upper: ArrayLike = np.inf,
) -> Marginal:
    """A beta prior on (0, 1) with the given mean and standard deviation."""
    mean, sd = _positive("beta", mean=mean, sd=sd)
    size = mean * (1 - mean) / sd**2 - 1
    if not (size > 0).all():
        raise ModelError(
            f"A beta prior needs a mean below 1 and sd^2 < mean (1 - mean), not mean {mean} and sd {sd}."
        )
    return Marginal("beta", (mean * size, (1 - mean) * size), lower, upper)


def gamma(
    mean: ArrayLike,
    sd: ArrayLike,
    *,
    lower: ArrayLike = -np.inf,
    upper: ArrayLike = np.inf,
) -> Marginal:
    """A gamma prior with the given mean and standard deviation."""
    mean, sd = _positive("gamma", mean=mean, sd=sd)
    return Marginal("gamma", ((mean / sd) ** 2, mean / sd**2), lower, upper)


def uniform(lower: ArrayLike, upper: ArrayLike) -> Marginal:
    """A uniform prior."""
    return Marginal("uniform", (lower, upper), lower, upper)


def root_inverse_gamma(
    s: ArrayLike,
    dof: ArrayLike,
    *,
    lower: ArrayLike = -np.inf,
    upper: ArrayLike = np.inf,
) -> Marginal:
    """A prior on a standard deviation whose square is InvGamma(dof/2, dof s^2/2), as in Cai et al. (2020)."""
    s, dof = _positive("root_inverse_gamma", s=s, dof=dof)
    return Marginal("root_inverse_gamma", (dof / 2, dof * s**2 / 2), lower, upper)


def inverse_gamma(
    mean: ArrayLike,
    sd: ArrayLike,
    *,
    lower: ArrayLike = -np.inf,
    upper: ArrayLike = np.inf,
) -> Marginal:
    """Dynare's form of `root_inverse_gamma`: the mean and sd, which may be infinite, of the standard deviation."""
    mean, sd = _positive("inverse_gamma", mean=mean, sd=sd)
    lgamma = np.vectorize(math.lgamma)

    def log_mean(shape: np.ndarray) -> np.ndarray:
        return lgamma(shape - 0.5) - lgamma(
            shape
        )  # of the standard deviation, at rate one

    # mean^2 / (mean^2 + sd^2) = (shape - 1) exp(2 log_mean) rises with the shape: bisect on log(shape - 1).
    low, high = (
        np.full(np.broadcast(mean, sd).shape, -40.0),
        np.full(np.broadcast(mean, sd).shape, 20.0),
    )
    for _ in range(60):
        middle = (low + high) / 2
        above = middle + 2 * log_mean(1 + np.exp(middle)) > -np.log1p((sd / mean) ** 2)
        low, high = np.where(above, low, middle), np.where(above, middle, high)
    shape = 1 + np.exp(low)
    return Marginal(
        "root_inverse_gamma",
        (shape, mean**2 * np.exp(-2 * log_mean(shape))),
        lower,
        upper,
    )
