"""Dynare's shapes of prior, from a mean, a standard deviation and two more numbers."""

import math
from collections.abc import Callable
from typing import NamedTuple

from bridgejax import priors
from bridgejax.errors import ModelError
from bridgejax.priors.marginal import Marginal


class Settings(NamedTuple):
    """The numbers that follow a shape. NaN stands for one that is left out."""

    mean: float = math.nan
    sd: float = math.nan
    third: float = math.nan
    fourth: float = math.nan

    @property
    def shift(self) -> float:
        """The lower end of a prior that is positive by default."""
        return 0.0 if math.isnan(self.third) else self.third


def _moved(prior: Marginal, location: float, width: float = 1.0) -> Marginal:
    arguments = tuple(prior.arguments)
    return Marginal(prior.family, arguments, -math.inf, math.inf, location, width)


def _beta(given: Settings) -> Marginal:
    width = (1.0 if math.isnan(given.fourth) else given.fourth) - given.shift
    if not width > 0:
        raise ModelError("The fourth parameter of a beta prior must exceed the third.")
    standard = priors.beta((given.mean - given.shift) / width, given.sd / width)
    return _moved(standard, given.shift, width)


def _gamma(given: Settings) -> Marginal:
    return _moved(priors.gamma(given.mean - given.shift, given.sd), given.shift)


def _normal(given: Settings) -> Marginal:
    return priors.normal(given.mean, given.sd)


def _uniform(given: Settings) -> Marginal:
    if not math.isnan(given.third + given.fourth):
        return priors.uniform(given.third, given.fourth)
    reach = math.sqrt(3) * given.sd
    return priors.uniform(given.mean - reach, given.mean + reach)


def _inverse_gamma_1(given: Settings) -> Marginal:
    """As in Dynare, a shift is added to the stated mean."""
    return _moved(priors.inverse_gamma(given.mean, given.sd), given.shift)


def _inverse_gamma_2(given: Settings) -> Marginal:
    """The value itself is inverse gamma. Here too a shift is added to the mean."""
    _require_positive(given.mean, given.sd)
    shape = 2 + (given.mean / given.sd) ** 2
    arguments = (shape, given.mean * (shape - 1))
    return Marginal("inverse_gamma_2", arguments, -math.inf, math.inf, given.shift)


def _weibull(given: Settings) -> Marginal:
    from scipy.optimize import (
        brentq,
    )  # here, because it slows the import of the package

    mean = given.mean - given.shift
    _require_positive(mean, given.sd)

    def excess_spread(shape: float) -> float:
        log_ratio = math.lgamma(1 + 2 / shape) - 2 * math.lgamma(1 + 1 / shape)
        return log_ratio - math.log1p((given.sd / mean) ** 2)

    shape = brentq(excess_spread, 0.02, 1e4, xtol=1e-14)
    arguments = (mean / math.gamma(1 + 1 / shape), shape)
    return Marginal("weibull", arguments, -math.inf, math.inf, given.shift)


def _require_positive(mean: float, sd: float) -> None:
    if not (mean > 0 and sd > 0):
        raise ModelError("This prior needs a positive mean and standard deviation.")


SHAPES: dict[str, Callable[[Settings], Marginal]] = {
    "beta_pdf": _beta,
    "gamma_pdf": _gamma,
    "normal_pdf": _normal,
    "uniform_pdf": _uniform,
    "inv_gamma_pdf": _inverse_gamma_1,
    "inv_gamma1_pdf": _inverse_gamma_1,
    "inv_gamma2_pdf": _inverse_gamma_2,
    "weibull_pdf": _weibull,
}


def bounded_prior(
    shape: str | None, given: Settings, lower: float, upper: float
) -> Marginal:
    """The prior within its bounds. Without a shape it is flat: maximum likelihood."""
    if shape is None:
        return Marginal("flat", (0.0,), lower, upper)
    prior = SHAPES[shape](given)
    settings = prior.describe()
    bounds = {
        "lower": max(lower, settings["lower"]),
        "upper": min(upper, settings["upper"]),
    }
    return Marginal(**settings | bounds)
