"""A predictive density as a mixture of normals, and its scores."""

import dataclasses
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd
from jax import Array
from jax.scipy.special import ndtr
from numpy.typing import ArrayLike

from bridgejax import plots
from bridgejax.backend.parallel import compiled
from bridgejax.backend.runtime import as_key, computing, host_generator
from bridgejax.errors import ModelError
from bridgejax.results import QUANTILES, Result, dataset, datatree, describe_draws

if TYPE_CHECKING:
    import xarray as xr

_FEW, _PARTNERS = (
    512,
    8,
)  # in the CRPS, beyond so many components each is paired with so many others


@compiled
def _normal_cdf(x: Array) -> Array:
    return ndtr(x)


def _cdf(x: np.ndarray) -> np.ndarray:
    with computing():
        return np.asarray(_normal_cdf(x))


def _mean_distance(mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """E|X| for a normal X."""
    z = mean / sd
    return mean * (2 * _cdf(z) - 1) + sd * math.sqrt(2 / math.pi) * np.exp(-(z**2) / 2)


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Predictive(Result):
    """A mixture of normal laws over some entries, with one component for each parameter draw (and regime)."""

    labels: tuple[str, ...]
    weights: np.ndarray
    means: np.ndarray  # (components, entries)
    covs: np.ndarray

    @property
    def _sds(self) -> np.ndarray:
        return np.sqrt(np.maximum(np.diagonal(self.covs, axis1=1, axis2=2), 1e-200))

    @property
    def mean(self) -> np.ndarray:
        """The mean of each entry."""
        return self.weights @ self.means

    def _gaps(self, outcome: ArrayLike) -> np.ndarray:
        values = np.ravel(np.asarray(outcome, float))
        if len(values) != len(self.labels):
            raise ModelError(
                f"The outcome has {len(values)} numbers, but the density has {len(self.labels)} entries."
            )
        return values - self.means

    def _log_mean(self, log_values: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.logaddexp.reduce(log_values.T + np.log(self.weights), axis=-1)

    def log_score(self, outcome: ArrayLike) -> float:
        """The joint log density at `outcome`, over its entries that are not NaN."""
        gaps = self._gaps(outcome)
        seen = ~np.isnan(gaps[0])
        try:
            roots = np.linalg.cholesky(self.covs[:, seen][:, :, seen])
        except np.linalg.LinAlgError:
            raise ModelError(
                "These entries have no joint density: one follows from the others or is given."
            ) from None
        squares = np.linalg.solve(roots, gaps[:, seen, None])[..., 0] ** 2 + np.log(
            2 * np.pi * roots.diagonal(0, 1, 2) ** 2
        )
        return (
            float(self._log_mean(-squares.sum(axis=1) / 2)) if seen.any() else math.nan
        )

    def scores(self, outcome: ArrayLike) -> pd.DataFrame:
        """For each entry by itself: the error of the mean, the log score, the PIT and the CRPS (lower is better)."""
        gaps, sds, count = self._gaps(outcome), self._sds, len(self.weights)
        if count <= _FEW:
            partners, shares = np.arange(count)[:, None], self.weights
        else:  # E|X - X'| over all pairs is quadratic in the components, so each meets a few, drawn by weight
            grid = (np.arange(count * _PARTNERS) + 0.5) / (count * _PARTNERS)
            partners = np.minimum(
                np.searchsorted(np.cumsum(self.weights), grid), count - 1
            )
            partners, shares = (
                np.random.default_rng(0)
                .permutation(partners)
                .reshape(_PARTNERS, count),
                np.full(_PARTNERS, 1 / _PARTNERS),
            )
        spread = np.tensordot(
            shares,
            _mean_distance(
                self.means - self.means[partners], np.hypot(sds, sds[partners])
            ),
            1,
        )
        columns = {
            "error": self.weights @ gaps,
            "log_score": self._log_mean(
                -((gaps / sds) ** 2 + np.log(2 * np.pi * sds**2)) / 2
            ),
            "pit": self.weights @ _cdf(gaps / sds),
            "crps": self.weights @ (_mean_distance(gaps, sds) - spread / 2),
        }
        return pd.DataFrame(columns, pd.Index(self.labels, name="entry"))

    def sample(self, key: Array, draws: int = 10_000) -> np.ndarray:
        """Joint draws, (draws, entries)."""
        rng = host_generator(as_key(key))
        chosen = rng.choice(len(self.weights), draws, p=self.weights)
        variances, axes = np.linalg.eigh(self.covs)
        noise = np.sqrt(np.maximum(variances[chosen], 0.0)) * rng.normal(
            size=(draws, len(self.labels))
        )
        return self.means[chosen] + np.einsum("dij,dj->di", axes[chosen], noise)

    def _headline(self) -> str:
        return f"{len(self.labels)} entries, a mixture of {len(self.weights):,} normal laws"

    def summary(self, quantiles: Sequence[float] = QUANTILES) -> pd.DataFrame:
        """The exact mean and sd, and quantiles from 100,000 draws."""
        table = describe_draws(
            self.sample(jax.random.key(0), 100_000),
            pd.Index(self.labels, name="entry"),
            quantiles,
        )
        return table.assign(
            mean=self.mean,
            sd=np.sqrt(self.weights @ (self._sds**2 + (self.means - self.mean) ** 2)),
        )

    def plot(self, *, ax: Any = None) -> Any:
        """The density of each entry."""
        return plots.densities(
            {
                "predictive": pd.DataFrame(
                    self.sample(jax.random.key(0), 100_000), columns=self.labels
                )
            },
            ax=ax,
        )

    def to_datatree(self) -> "xr.DataTree":
        """4,000 draws, in the group `predictions`."""
        return datatree(
            predictions=dataset(
                {"value": self.sample(jax.random.key(0), 4000)}, {"entry": self.labels}
            )
        )
