"""The public priors: from the moments that papers report to natural parameters."""

import math

import numpy as np
from numpy.typing import ArrayLike

from bridgejax.errors import ModelError
from bridgejax.priors.marginal import Marginal, as_numbers

#: The range of log(shape - 1) in which `inverse_gamma` looks for its shape.
_LOG_EXCESS_SHAPES = (-40.0, 20.0)
_BISECTIONS = 60
#: Above this shape two log gammas cancel, and Stirling's series takes their place.
_LARGE_SHAPE = 1e3

_log_gamma = np.vectorize(math.lgamma)


def _positive(family: str, **arguments: ArrayLike) -> list[np.ndarray]:
    """The arguments as arrays, in their order, if all their entries are positive."""
    arrays = dict(zip(arguments, as_numbers(family, **arguments), strict=True))
    for name, array in arrays.items():
        if not (array > 0).all():
            raise ModelError(
                f"The {name} of a {family} prior must be positive, not {array}."
            )
    return list(arrays.values())


def normal(
    mean: ArrayLike,
    sd: ArrayLike,
    *,
    lower: ArrayLike = -np.inf,
    upper: ArrayLike = np.inf,
) -> Marginal:
    """A normal prior.

    Args:
        mean: the mean, before any truncation.
        sd: the standard deviation, before any truncation.
        lower: truncates the prior from below.
        upper: truncates the prior from above.

    Returns:
        The prior of one parameter.

    Raises:
        ModelError: if a moment is not finite, `sd` is not positive or the bounds leave
            no room.

    Examples:
        >>> import bridgejax as bj
        >>> bj.priors.normal(1.5, 0.25, lower=1.0)
        <normal prior with natural parameters (1.5, 0.25) on [1.0, inf]>
    """
    mean, sd = as_numbers("normal", mean=mean, sd=sd)
    (sd,) = _positive("normal", sd=sd)
    return Marginal("normal", (mean, sd), lower, upper)


def beta(
    mean: ArrayLike,
    sd: ArrayLike,
    *,
    lower: ArrayLike = -np.inf,
    upper: ArrayLike = np.inf,
) -> Marginal:
    """A beta prior on (0, 1) with the given mean and standard deviation.

    Args:
        mean: the mean, before any truncation.
        sd: the standard deviation, before any truncation.
        lower: truncates the prior from below.
        upper: truncates the prior from above.

    Returns:
        The prior of one parameter.

    Raises:
        ModelError: unless 0 < mean < 1 and 0 < sd < sqrt(mean (1 - mean)), or if the
            bounds leave no room.

    Examples:
        >>> import bridgejax as bj
        >>> bj.priors.beta(0.5, 0.25)
        <beta prior with natural parameters (1.5, 1.5) on [0.0, 1.0]>
    """
    mean, sd = _positive("beta", mean=mean, sd=sd)
    concentration = mean * (1 - mean) / sd**2 - 1
    if not (concentration > 0).all():
        raise ModelError(
            "A beta prior needs a mean below 1 and sd^2 < mean (1 - mean), "
            f"not mean {mean} and sd {sd}."
        )
    successes = mean * concentration
    failures = (1 - mean) * concentration
    return Marginal("beta", (successes, failures), lower, upper)


def gamma(
    mean: ArrayLike,
    sd: ArrayLike,
    *,
    lower: ArrayLike = -np.inf,
    upper: ArrayLike = np.inf,
) -> Marginal:
    """A gamma prior with the given mean and standard deviation.

    Args:
        mean: the mean, before any truncation.
        sd: the standard deviation, before any truncation.
        lower: truncates the prior from below.
        upper: truncates the prior from above.

    Returns:
        The prior of one parameter. Its natural parameters are the shape and the rate.

    Raises:
        ModelError: if a moment is not positive and finite, or the bounds leave no room.

    Examples:
        >>> import bridgejax as bj
        >>> bj.priors.gamma(2.0, 0.5)
        <gamma prior with natural parameters (16., 8.) on [0.0, inf]>
    """
    mean, sd = _positive("gamma", mean=mean, sd=sd)
    shape = (mean / sd) ** 2
    rate = mean / sd**2
    return Marginal("gamma", (shape, rate), lower, upper)


def uniform(lower: ArrayLike, upper: ArrayLike) -> Marginal:
    """A uniform prior.

    Args:
        lower: the lower end.
        upper: the upper end.

    Returns:
        The prior of one parameter.

    Raises:
        ModelError: unless both ends are finite and `lower < upper`.

    Examples:
        >>> import bridgejax as bj
        >>> bj.priors.uniform(0.0, 1.0)
        <uniform prior with natural parameters (0., 1.) on [0.0, 1.0]>
    """
    return Marginal("uniform", (lower, upper), lower, upper)


def root_inverse_gamma(
    s: ArrayLike,
    dof: ArrayLike,
    *,
    lower: ArrayLike = -np.inf,
    upper: ArrayLike = np.inf,
) -> Marginal:
    """A prior on a standard deviation whose square is InvGamma(dof/2, dof s^2/2).

    This is the form of Cai et al. (2020).

    Args:
        s: the scale, in the units of the standard deviation.
        dof: the degrees of freedom.
        lower: truncates the prior from below.
        upper: truncates the prior from above.

    Returns:
        The prior of one parameter. Its natural parameters are the shape and the rate
        of the precision's gamma distribution.

    Raises:
        ModelError: if `s` or `dof` is not positive and finite, or the bounds leave no
            room.

    Examples:
        >>> import bridgejax as bj
        >>> bj.priors.root_inverse_gamma(0.5, 4)
        <root_inverse_gamma prior with natural parameters (2., 0.5) on [0.0, inf]>
    """
    s, dof = _positive("root_inverse_gamma", s=s, dof=dof)
    shape = dof / 2
    rate = dof * s**2 / 2
    return Marginal("root_inverse_gamma", (shape, rate), lower, upper)


def _log_mean_at_rate_one(shape: np.ndarray) -> np.ndarray:
    """The log of the mean of a root inverse gamma variable with rate one."""
    excess = np.maximum(shape, _LARGE_SHAPE) - 1
    stirling = -np.log(excess) / 2 - 1 / (8 * excess)
    exact = _log_gamma(shape - 0.5) - _log_gamma(shape)
    return np.where(shape > _LARGE_SHAPE, stirling, exact)


def _matching_shape(mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """The shape at which a root inverse gamma variable has this ratio of sd to mean.

    With m the mean at rate one, mean^2 / (mean^2 + sd^2) = (shape - 1) m^2. That rises
    with the shape, so bisect on log(shape - 1).
    """
    wanted = -np.log1p((sd / mean) ** 2)
    low, high = (np.full(wanted.shape, end) for end in _LOG_EXCESS_SHAPES)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        log_mean = _log_mean_at_rate_one(1 + np.exp(middle))
        too_high = middle + 2 * log_mean > wanted
        low = np.where(too_high, low, middle)
        high = np.where(too_high, middle, high)
    stirling = 1 - 1 / (4 * wanted)
    return np.where(stirling > _LARGE_SHAPE, stirling, 1 + np.exp(low))


def inverse_gamma(
    mean: ArrayLike,
    sd: ArrayLike,
    *,
    lower: ArrayLike = -np.inf,
    upper: ArrayLike = np.inf,
) -> Marginal:
    """Dynare's form of `root_inverse_gamma`, by the moments of the standard deviation.

    Args:
        mean: its mean, before any truncation.
        sd: its standard deviation, before any truncation; may be infinite.
        lower: truncates the prior from below.
        upper: truncates the prior from above.

    Returns:
        The prior of one parameter, as from `root_inverse_gamma`.

    Raises:
        ModelError: if a moment is not positive, or the bounds leave no room.

    Examples:
        >>> import bridgejax as bj
        >>> bj.priors.inverse_gamma(1.0, float("inf"))
        <root_inverse_gamma prior with natural parameters (1., 0.3183) on [0.0, inf]>
    """
    mean, sd = _positive("inverse_gamma", mean=mean, sd=sd)
    shape = _matching_shape(mean, sd)
    rate = mean**2 * np.exp(-2 * _log_mean_at_rate_one(shape))
    return Marginal("root_inverse_gamma", (shape, rate), lower, upper)
