"""The laws of `distributed` values that are not normal in the model's units."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bridgejax.families.terms import PERCENT

#: A quantile function is tabulated at so many normal scores between its given ones,
_POINTS = 257
#: and at this score on each side, which no draw reaches.
_FAR = 40.0


class NormalValues(NamedTuple):
    """A normal law whose covariance may be singular.

    Attributes:
        mean: (entries,).
        root: (entries, entries).
    """

    mean: Any
    root: Any

    def sample(self, key: Array) -> Array:
        """(entries,) one draw."""
        return self.mean + self.root @ jax.random.normal(key, self.mean.shape)


class QuantileValues(NamedTuple):
    """Independent values, each an increasing function of a standard normal score.

    Attributes:
        scores: (points,) increasing.
        values: (entries, points) the functions at those scores.
    """

    scores: Any
    values: Any

    @classmethod
    def through(cls, probabilities: np.ndarray, values: np.ndarray) -> "QuantileValues":
        """Smooth functions through (quantiles, entries) values, with normal tails."""
        from scipy.interpolate import PchipInterpolator  # here: slow to import
        from scipy.special import ndtri

        given = ndtri(probabilities)
        scores = np.union1d(np.linspace(given[0], given[-1], _POINTS), given)
        inside = PchipInterpolator(given, values)(scores)
        slopes = np.diff(values, axis=0) / np.diff(given)[:, None]
        lowest = values[0] - slopes[0] * (_FAR + given[0])
        highest = values[-1] + slopes[-1] * (_FAR - given[-1])
        table = np.vstack([lowest, inside, highest])
        return cls(np.concatenate([[-_FAR], scores, [_FAR]]), table.T)

    def sample(self, key: Array) -> Array:
        """(entries,) one draw."""
        noise = jax.random.normal(key, (len(self.values),))
        return jax.vmap(jnp.interp, (0, None, 0))(noise, self.scores, self.values)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ValueLaw:
    """The law of one condition's points.

    Attributes:
        source: in the user's units: one of the laws above, or a numpyro distribution.
        places: (entries,) among the problem's points.
        constant: (entries,) the part of each that the data give.
        link: the (entries,) scale and shift of an exponential link, if there is one.
    """

    source: Any
    places: Any
    constant: Any
    link: tuple[Any, Any] | None

    def draw(self, key: Array) -> Array:
        """(entries,) values for the points; NaN for a level that has no log."""
        with jax.numpy_rank_promotion("allow"):  # numpyro relies on it
            values = jnp.asarray(self.source.sample(key), float).reshape(-1)
        if self.link is not None:
            scale, shift = self.link
            values = PERCENT * jnp.log((values - shift) / scale)
        return values - self.constant
