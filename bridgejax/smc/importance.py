"""What a set of importance weights is worth, and how heavy its tail is.

Everything here runs on the host and takes (draws,) unnormalised log weights.
"""

import math

import numpy as np

_FEWEST_FOR_A_TAIL = 50
#: Above this Pareto shape an average of weights converges too slowly to be of use.
_WORST_SHAPE = 0.7
#: The search for a power bisects its logarithm, from this lower bound.
_LOWEST_POWER = 1e-12
_BISECTIONS = 30


def normalised(log_weights: np.ndarray) -> np.ndarray:
    """Weights that sum to one, from (draws,) log weights."""
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def log_mean(log_weights: np.ndarray) -> float:
    """The log of the average weight."""
    return float(np.logaddexp.reduce(log_weights)) - math.log(len(log_weights))


def effective_size(log_weights: np.ndarray) -> float:
    """The number of equally weighted draws that (draws,) weights are worth."""
    return float(1 / np.sum(normalised(log_weights) ** 2))


def clipped(log_weights: np.ndarray) -> np.ndarray:
    """(draws,) log weights whose largest few are cut to the next, so that none rules.

    They are biased, and serve to learn a proposal.
    """
    finite = np.sort(log_weights[np.isfinite(log_weights)])
    count = min(math.isqrt(len(log_weights)) // 2, len(finite))
    return np.minimum(log_weights, finite[-count]).astype(float)


def highest_power(log_weights: np.ndarray, worth: float) -> float:
    """The highest power, up to one, at which the weights are `worth` so many draws."""
    if effective_size(log_weights) >= worth:
        return 1.0
    low = _LOWEST_POWER
    high = 1.0
    for _ in range(_BISECTIONS):
        middle = math.sqrt(low * high)
        if effective_size(middle * log_weights) >= worth:
            low = middle
        else:
            high = middle
    return low


def pareto_shape(log_weights: np.ndarray) -> float:
    """The shape of a generalised Pareto law fitted to the largest weights.

    The weights have a variance below 0.5, and above 0.7 their average converges too
    slowly to be of use (Vehtari et al. 2024). The estimator is the posterior mean of
    Zhang and Stephens (2009). It is -inf if the largest weights are all equal.
    """
    draws = len(log_weights)
    count = math.ceil(min(draws / 5, 3 * math.sqrt(draws)))  # in the tail
    largest = np.sort(normalised(log_weights))[-count - 1 :]
    threshold = largest[0]
    excesses = largest[1:] - threshold
    quartile = excesses[count // 4]
    if not quartile > 0:
        return math.inf if threshold == 0 else -math.inf

    # With theta = -shape / scale, the likelihood can be maximised over the shape.
    points = 30 + math.isqrt(count)
    quantiles = (np.arange(points) + 0.5) / points
    thetas = 1 / excesses[-1] + (1 - quantiles**-0.5) / (3 * quartile)
    shapes = np.log1p(-np.outer(thetas, excesses)).mean(axis=1)
    log_likelihoods = count * (np.log(-thetas / shapes) - shapes - 1)
    theta = normalised(log_likelihoods) @ thetas
    return float(np.log1p(-theta * excesses).mean())


def unseen_share(log_weights: np.ndarray) -> float:
    """The share of the total that is likely to lie in weights too rare to be drawn.

    Beyond the largest weight, a Pareto tail of shape k holds k / (1 - k) times that
    weight. No sample variance can show this.
    """
    if len(log_weights) < _FEWEST_FOR_A_TAIL:
        return 0.0
    shape = np.clip(pareto_shape(log_weights), 0.0, _WORST_SHAPE)
    excess = normalised(log_weights).max() - 1 / len(log_weights)
    return float(excess * shape / (1 - shape))


def log_mean_error(log_weights: np.ndarray) -> float:
    """The standard error of `log_mean` for independent draws, with the unseen share."""
    variance = np.sum(normalised(log_weights) ** 2) - 1 / len(log_weights)
    return math.hypot(math.sqrt(max(variance, 0.0)), unseen_share(log_weights))
