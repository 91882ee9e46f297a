"""The laws that a user gives to the shocks, and to the values of some conditions.

Shocks that are not normal are reached by reweighting a Student-t proposal. That is
normal given its scale, so a Gaussian bridge still meets the conditions exactly.
"""

import dataclasses
import math
from typing import Any, NamedTuple, cast

import chex
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import log_ndtr, ndtr, ndtri
from jax.scipy.stats import t as student
from numpy.typing import ArrayLike

from bridgejax.errors import ScenarioError
from bridgejax.families.terms import PERCENT
from bridgejax.priors.marginal import (
    NumpyroMarginal,
    in_current_precision,
    log_prob_on_support,
)
from bridgejax.scenarios.intervals import Bounds

#: Of Student's t, by degrees of freedom.
_NINTH_DECILE = {1: 3.078, 2: 1.886, 4: 1.533}
#: Draws from which the deciles of the user's law are estimated.
_DECILE_DRAWS = 8192
#: A shock outside the support is weighed inside it, by the spread over this number.
_INSET_DIVISOR = 20


def host_array(values: ArrayLike, dtype: type = float) -> Array:
    """Numbers for a field of a `Problem`, typed as the bridges will see them.

    They stay in NumPy until they enter compiled code, so that they take the precision
    of the call that uses them.
    """
    return cast(Array, np.asarray(values, dtype))


def _one_for_each_shock(law: dist.Distribution | str, count: int) -> dist.Distribution:
    """The user's law, checked and given the batch shape (count,)."""
    if isinstance(law, str):
        raise ScenarioError(
            f"The shock law ({law}) of a loaded scenario was not saved. "
            "Write the scenario again."
        )
    copy = in_current_precision(law)
    if copy.event_shape != () or copy.batch_shape not in ((), (1,), (count,)):
        raise ScenarioError(
            "shock_law must be univariate, for all shocks or for each of the "
            f"{count}; not {copy.shape()}."
        )
    return copy.expand((count,))


def _degrees_of_freedom(
    law: dist.Distribution, centre: np.ndarray, width: np.ndarray
) -> int:
    """4, 2 or 1: the most that leave the tails as heavy as the heaviest of `law`.

    The density of Student's t falls by a factor 10^(dof + 1) with each tenfold step far
    out in a tail. That fall is measured on both sides of the law.
    """
    distances = np.array([-1e3, 1e3, -1e4, 1e4])
    points = centre + width * distances[:, None]
    log_densities = np.asarray(log_prob_on_support(law, jnp.asarray(points)))
    far, farther = np.split(log_densities, 2)
    with np.errstate(invalid="ignore"):
        tail_indices = (far - farther) / math.log(10) - 1
    heaviest = np.nan_to_num(tail_indices, nan=np.inf).min()  # NaN: no tail there
    if heaviest > 3.9:
        return 4
    return 2 if heaviest > 1.9 else 1


def _support(law: dist.Distribution, unit: np.ndarray) -> Bounds:
    lower = getattr(law.support, "lower_bound", -np.inf)
    upper = getattr(law.support, "upper_bound", np.inf)
    return Bounds(
        lower=host_array(np.broadcast_to(lower, unit.shape)),
        upper=host_array(np.broadcast_to(upper, unit.shape)),
        unit=host_array(unit),
    )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ShockLaw:
    """The user's law of the shocks, and the proposal `centre + spread * t(dof)`.

    Attributes:
        law: the user's, with one entry for each shock.
        centre, spread: (shocks,) matched to the law's median and outer deciles.
        support: the law's, with the spread as the unit of distance.
        dof: chosen for tails at least as heavy as the law's, down to Cauchy's.
    """

    law: dist.Distribution
    centre: Array
    spread: Array
    support: Bounds
    dof: int = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, law: dist.Distribution | str, count: int) -> "ShockLaw":
        """Fit the proposal to a law for all of `count` shocks, or for each."""
        law = _one_for_each_shock(law, count)
        draws = NumpyroMarginal(law).sample(jax.random.key(0), _DECILE_DRAWS)
        low, centre, high = np.quantile(draws, [0.1, 0.5, 0.9], axis=0)
        dof = _degrees_of_freedom(law, centre, high - low)
        spread = (high - low) / (2 * _NINTH_DECILE[dof])
        return cls(law, centre, spread, _support(law, spread), dof)

    @property
    def normals_per_scale(self) -> int:
        """The number of normal variables behind each scale."""
        return 2 if self.dof == 4 else 1

    def scales(self, noise: Array) -> Array:
        """The proposal's (dates, shocks) standard deviations.

        Args:
            noise: (normals for each scale, dates, shocks) standard normal.
        """
        chex.assert_shape(noise, (self.normals_per_scale, None, len(self.spread)))
        if self.dof == 1:
            (normal,) = noise
            chi_square = ndtri(ndtr(normal) / 2) ** 2
        else:
            # Minus twice the log of a uniform variable has two degrees of freedom.
            chi_square = -2 * log_ndtr(noise).sum(axis=0)
        return self.spread[None] * jnp.sqrt(self.dof / chi_square)

    def log_density(self, shocks: Array) -> tuple[Array, Array]:
        """The log density of (dates, shocks), and their distance from the support.

        A shock outside the support is moved just inside for the density, so that
        tempering can pull it in by that distance.
        """
        chex.assert_shape(shocks, (None, len(self.spread)))
        lower, upper, unit = (part[None] for part in self.support)
        inset = unit / _INSET_DIVISOR
        inside = jnp.where(shocks >= upper, upper - inset, shocks)
        inside = jnp.where(shocks <= lower, lower + inset, inside)
        by_date = jax.vmap(lambda shock: log_prob_on_support(self.law, shock))(inside)
        return by_date.sum(), Bounds(lower, upper, unit).violation(shocks)

    def weigh(self, shocks: Array) -> tuple[Array, Array]:
        """As `log_density`, less the log density of the proposal."""
        log_density, distance = self.log_density(shocks)
        log_proposal = student.logpdf(
            shocks, self.dof, self.centre[None], self.spread[None]
        )
        return log_density - log_proposal.sum(), distance

    def sample(self, key: Array, dates: int) -> Array:
        """(dates, shocks) from the law itself."""
        return jnp.asarray(self.law.sample(key, (dates,)), float)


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


class Distributed(NamedTuple):
    """How the values of a problem's points vary around `Problem.values`.

    Attributes:
        root: (points, points) a factor of their covariance, or its (points,) diagonal.
        unconditional: (points,) one where a value has the model's own covariance; None
            if none has.
        laws: those that are not normal. `root` then holds only their moments.
    """

    root: Array
    unconditional: Array | None
    laws: tuple[ValueLaw, ...]
