"""A predictive density as a mixture of normals, and its scores."""

import dataclasses
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np
import pandas as pd
from jax import Array
from numpy.typing import ArrayLike
from scipy.special import log_ndtr, ndtr, ndtri, ndtri_exp

from bridgejax import plots
from bridgejax.backend.runtime import as_key, host_generator
from bridgejax.errors import ModelError
from bridgejax.evaluation.links import Links
from bridgejax.limits import check_array_size, within_limit
from bridgejax.plots import OptionalAxes
from bridgejax.results import QUANTILES, Result, dataset, datatree, describe_draws

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

#: The CRPS pairs every component with every other, if there are no more than this.
_MOST_FOR_ALL_PAIRS = 512
#: Otherwise it pairs each with so many others.
_PARTNERS = 8
#: An entry that is certain gets this variance, so that its scores are not NaN.
_LEAST_VARIANCE = 1e-200
#: The draws behind a summary or a plot, and those that are exported.
_SUMMARY_DRAWS = 100_000
_EXPORTED_DRAWS = 4000
#: Behind a link, the mean and the CRPS are sums over about so many points, which this
#: number staggers between the components.
_SPREAD_POINTS = 2**15
_GOLDEN_RATIO = (5**0.5 - 1) / 2


class Censored(NamedTuple):
    """Several normal laws in place of each one.

    Attributes:
        log_weights: (laws, repeats) whose mean in levels is the probability of the
            floors. It is exact for one floor.
        means: (laws, repeats, other entries).
        covs: (laws, other entries, other entries), which the repeats share.
    """

    log_weights: np.ndarray
    means: np.ndarray
    covs: np.ndarray


def given_floors(
    means: np.ndarray, covs: np.ndarray, floors: np.ndarray, repeats: int
) -> Censored:
    """The laws of the other entries, if the first ones are at or below their floors.

    Each such entry in turn is drawn from its truncated law, `repeats` times in strata,
    and the others are conditioned on it (the GHK construction). The product of the
    probabilities is the weight. `means` is (laws, entries), and `covs` (laws, entries,
    entries).
    """
    generator = np.random.default_rng(0)
    shape = (len(means), repeats)
    strata = np.broadcast_to(np.arange(1, repeats + 1), shape)
    log_weights = np.zeros(shape)
    means = means[:, None].repeat(repeats, axis=1)
    for floor in floors:
        sds = np.sqrt(covs[:, :1, 0])
        log_masses = log_ndtr((floor - means[:, :, 0]) / sds)
        levels = (
            generator.permuted(strata, axis=1) - generator.random(shape)
        ) / repeats
        whitened = ndtri_exp(log_masses + np.log(levels))
        loadings = covs[:, 1:, 0] / sds
        log_weights += log_masses
        means = means[:, :, 1:] + whitened[:, :, None] * loadings[:, None]
        covs = covs[:, 1:, 1:] - loadings[:, :, None] * loadings[:, None]
    return Censored(log_weights, means, covs)


def _mean_absolute(mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """E|X| for a normal X."""
    z = mean / sd
    from_mean = mean * (2 * ndtr(z) - 1)
    from_spread = sd * math.sqrt(2 / math.pi) * np.exp(-(z**2) / 2)
    return from_mean + from_spread


def _pairings(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The pairs of components over which the CRPS averages E|X - X'|.

    All pairs are quadratic in the components, so in a large mixture each meets only a
    few others, drawn by weight.

    Returns:
        Each component's partners, which broadcast to (pairings, components), and the
        share of each pairing, (pairings,).
    """
    count = len(weights)
    if count <= _MOST_FOR_ALL_PAIRS:
        return np.arange(count)[:, None], weights
    pairs = count * _PARTNERS
    levels = (np.arange(pairs) + 0.5) / pairs
    partners = np.searchsorted(np.cumsum(weights), levels)
    partners = np.minimum(partners, count - 1)
    shuffled = np.random.default_rng(0).permutation(partners)
    return shuffled.reshape(_PARTNERS, count), np.full(_PARTNERS, 1 / _PARTNERS)


def _log_probability_of_floors(roots: np.ndarray, whitened: np.ndarray) -> np.ndarray:
    """(components,) log P(roots @ z <= roots @ whitened), for a standard normal z."""
    count, size = whitened.shape
    means = -(roots @ whitened[:, :, None]).squeeze(-1)
    repeats = math.ceil(_SPREAD_POINTS / count) if size > 1 else 1
    drawn = given_floors(means, roots @ roots.swapaxes(1, 2), np.zeros(size), repeats)
    return np.logaddexp.reduce(drawn.log_weights, axis=1) - math.log(repeats)


def _crps_of_points(values: np.ndarray, shares: np.ndarray, outcome: float) -> float:
    """That of a law on (points,) values with these probabilities."""
    order = np.argsort(values)
    errors = values[order] - outcome
    shares = shares[order]
    middles = np.cumsum(shares) - shares / 2
    return float(2 * np.sum(shares * errors * ((errors > 0) - middles)))


class _Outcome(NamedTuple):
    """An outcome, beside a mixture's normal laws.

    Attributes:
        values: (entries,) as the user gave them.
        errors: (components, entries) the normal variables less each component's mean.
        log_slopes: (entries,) of those variables in the values.
        censored: (entries,) whether a value is at its floor.
    """

    values: np.ndarray
    errors: np.ndarray
    log_slopes: np.ndarray
    censored: np.ndarray


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Predictive(Result):
    """A mixture of normal laws, with a component for each parameter draw (and regime).

    Attributes:
        labels: the names of the entries.
        weights: (components,) which sum to one.
        means: (components, entries).
        covs: (components, entries, entries).
        links: for logged series, growth rates and floors, how the entries follow from
            those normal laws. The scores are then of the user's values. At a floor, a
            probability takes the place of the density.
    """

    labels: tuple[str, ...]
    weights: np.ndarray
    means: np.ndarray
    covs: np.ndarray
    links: Links | None = None

    @property
    def mean(self) -> np.ndarray:
        """(entries,) the mean of the mixture."""
        mean = self.weights @ self.means
        if self.links is None:
            return mean
        values, shares = self._spread_values()
        return np.where(self.links.bent, shares @ values, mean)

    def _spread_values(self) -> tuple[np.ndarray, np.ndarray]:
        """(points, entries) values spread over each marginal law, and their weights."""
        assert self.links is not None
        count = len(self.weights)
        half = math.ceil(_SPREAD_POINTS / count / 2)
        within = (np.arange(count) * _GOLDEN_RATIO + 0.5) % 1
        scores = ndtri((np.arange(half) + within[:, None]) / (2 * half))
        scores = np.hstack([scores, -scores])
        normals = self.means[:, None] + self._sds[:, None] * scores[:, :, None]
        values = self.links.to_user(normals).reshape(-1, len(self.labels))
        return values, np.repeat(self.weights, 2 * half) / (2 * half)

    @property
    def _sds(self) -> np.ndarray:
        variances = np.diagonal(self.covs, axis1=1, axis2=2)
        return np.sqrt(np.maximum(variances, _LEAST_VARIANCE))

    @property
    def _index(self) -> pd.Index:
        return pd.Index(self.labels, name="entry")

    def _read(self, outcome: ArrayLike) -> _Outcome:
        """The user's outcome, checked."""
        try:
            values = np.ravel(np.asarray(outcome, float))
        except (TypeError, ValueError):
            raise ModelError(
                f"The outcome must be numbers, not {outcome!r:.80}."
            ) from None
        if len(values) != len(self.labels):
            raise ModelError(
                f"The outcome has {len(values)} numbers, "
                f"but the density has {len(self.labels)} entries."
            )
        if self.links is None:
            plain = np.zeros(len(values))
            return _Outcome(values, values - self.means, plain, plain > 0)
        normals, log_slopes = self.links.to_normal(values)
        censored = normals <= self.links.floor
        return _Outcome(values, normals - self.means, log_slopes, censored)

    def _log_mean(self, log_values: np.ndarray) -> np.ndarray:
        """The log of the weighted mean over the leading axis, the components."""
        with np.errstate(divide="ignore", invalid="ignore"):
            weighted = log_values.T + np.log(self.weights)
            return np.logaddexp.reduce(weighted, axis=-1)

    def log_score(self, outcome: ArrayLike) -> float:
        """The joint log density of an outcome.

        Args:
            outcome: a number for each entry. Those that are NaN are left out.

        Returns:
            The log density; NaN if all entries are left out. The probability that
            several entries are at their floors is simulated.

        Raises:
            ModelError: if the outcome has the wrong length, or its entries have no
                joint density.
        """
        values, errors, log_slopes, censored = self._read(outcome)
        seen = np.flatnonzero(~np.isnan(values))
        if not len(seen):
            return math.nan
        seen = seen[np.argsort(censored[seen], kind="stable")]  # those come last
        try:
            roots = np.linalg.cholesky(self.covs[:, seen][:, :, seen])
        except np.linalg.LinAlgError:
            raise ModelError(
                "These entries have no joint density: "
                "one follows from the others or is given."
            ) from None
        whitened = np.linalg.solve(roots, errors[:, seen, None]).squeeze(-1)
        variances = np.diagonal(roots, axis1=1, axis2=2) ** 2
        terms = whitened**2 + np.log(2 * np.pi * variances)
        free = len(seen) - censored.sum()
        log_densities = -terms[:, :free].sum(axis=1) / 2
        if censored.any():
            own_roots = roots[:, free:, free:]
            log_densities += _log_probability_of_floors(own_roots, whitened[:, free:])
        return float(self._log_mean(log_densities) + log_slopes[seen].sum())

    def _crps(self, errors: np.ndarray) -> np.ndarray:
        """(entries,) E|X - y| - E|X - X'| / 2, for independent X and X'."""
        sds = self._sds
        partners, shares = _pairings(self.weights)
        pair_means = self.means - self.means[partners]
        pair_sds = np.hypot(sds, sds[partners])
        spread = np.tensordot(shares, _mean_absolute(pair_means, pair_sds), 1)
        return self.weights @ (_mean_absolute(errors, sds) - spread / 2)

    def scores(self, outcome: ArrayLike) -> pd.DataFrame:
        """Score each entry by itself.

        Args:
            outcome: a number for each entry.

        Returns:
            A row for each entry, with the `error` of the mean, the `log_score`, the
            probability integral transform `pit`, and the continuous ranked probability
            score `crps`, of which less is better. At a floor, `pit` is half of the
            floor's probability.

        Raises:
            ModelError: if the outcome has the wrong length.
        """
        values, errors, log_slopes, censored = self._read(outcome)
        sds = self._sds
        standardised = errors / sds
        log_densities = -(standardised**2 + np.log(2 * np.pi * sds**2)) / 2
        if censored.any():
            log_densities[:, censored] = log_ndtr(standardised[:, censored])
        pit = self.weights @ ndtr(standardised) / (1 + censored)
        crps = self._crps(errors)
        if self.links is not None:
            pit = np.where(self.links.scale < 0, 1 - pit, pit)
            points, shares = self._spread_values()
            for entry in np.flatnonzero(self.links.bent):
                crps[entry] = _crps_of_points(points[:, entry], shares, values[entry])
        columns = {
            "error": values - self.mean,
            "log_score": self._log_mean(log_densities) + log_slopes,
            "pit": pit,
            "crps": crps,
        }
        return pd.DataFrame(columns, self._index)

    def sample(self, key: Array, draws: int = 10_000) -> np.ndarray:
        """Joint draws from the mixture.

        Args:
            key: a JAX random key.
            draws: their number.

        Returns:
            An array (draws, entries).

        Raises:
            ModelError: if `key` is not a random key, or `draws` is invalid.
        """
        count = within_limit("draws", draws, "draws")
        size = len(self.labels)
        check_array_size("draws x entries", count * size)
        generator = host_generator(as_key(key))
        chosen = generator.choice(len(self.weights), count, p=self.weights)

        # Eigenvalues of a covariance would lose the entries that are in small units.
        sds = self._sds
        correlations = self.covs / sds[:, :, None] / sds[:, None, :]
        variances, axes = np.linalg.eigh(correlations)
        roots = sds[:, :, None] * axes * np.sqrt(np.maximum(variances, 0.0))[:, None]
        values = self.means[chosen]
        for column in range(size):
            values += roots[chosen, :, column] * generator.normal(size=(count, 1))
        return values if self.links is None else self.links.to_user(values)

    def _headline(self) -> str:
        return (
            f"{len(self.labels)} entries, "
            f"a mixture of {len(self.weights):,} normal laws"
        )

    def summary(self, quantiles: Sequence[float] = QUANTILES) -> pd.DataFrame:
        """The exact mean and sd, and quantiles from 100,000 draws.

        Args:
            quantiles: their levels.

        Returns:
            A table with a row for each entry.

        Raises:
            ModelError: if a level is not between 0 and 1.
        """
        draws = self.sample(jax.random.key(0), _SUMMARY_DRAWS)
        table = describe_draws(draws, self._index, quantiles)
        variance = self.weights @ (self._sds**2 + (self.means - self.mean) ** 2)
        sds = np.sqrt(variance)
        if self.links is not None:
            sds = np.where(self.links.bent, table["sd"], sds)
        return table.assign(mean=self.mean, sd=sds)

    def plot(self, *, ax: OptionalAxes = None) -> "Figure":
        """Draw the density of each entry.

        Args:
            ax: one axis for each entry; by default a new figure is made.

        Returns:
            The figure.

        Raises:
            ModelError: if there are too few axes.
        """
        draws = self.sample(jax.random.key(0), _SUMMARY_DRAWS)
        table = pd.DataFrame(draws, columns=self.labels)
        return plots.densities({"predictive": table}, ax=ax)

    def to_datatree(self) -> "xr.DataTree":
        """Draws for ArviZ.

        Returns:
            A tree whose group `predictions` holds 4,000 draws.
        """
        draws = self.sample(jax.random.key(0), _EXPORTED_DRAWS)
        return datatree(predictions=dataset({"value": draws}, {"entry": self.labels}))
