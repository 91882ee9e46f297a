"""y_t = intercept[S_t] + sum_j ar[j] y_{t-1-j} + sqrt(variance[S_t]) e_t, with S_t a Markov chain (Moramarco)."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from jax import Array, lax
from jax.scipy.special import ndtr
from numpy.typing import ArrayLike

from bridgejax import priors
from bridgejax.backend.linalg import LOG_TWO_PI, epsilon, largest
from bridgejax.backend.status import Status, unless
from bridgejax.errors import DataError, ModelError, whole_number
from bridgejax.families.dynamics import LinearGivenRegimes, RegimePath
from bridgejax.families.filtered import Filtered
from bridgejax.families.prior import Params
from bridgejax.families.protocol import Family
from bridgejax.families.recipes import built_in
from bridgejax.families.switching.hamilton import filter_regimes, pick
from bridgejax.families.switching.laws import HierarchicalVariances, SortedNormal
from bridgejax.statespace.system import Block, Gaussian, System

_MOST_REGIMES, _ROUNDING = 6, 32


class SwitchingSample(NamedTuple):
    """The regression's rows, padded."""

    values: Any
    lags: Any
    present: Any
    counted: Any
    last: Any  # the most recent values, the latest first


class MarkovChain(LinearGivenRegimes):
    """Regimes that follow the matrix `transition`."""

    def draw_regimes(
        self, filtered: Filtered, noise: Array, allowed: Array
    ) -> RegimePath:
        """Each regime is drawn among those allowed; the weight is the product of their probabilities."""
        params = filtered.extra
        assert params is not None
        first = params["next_regime"]

        def step(
            probabilities: Array, item: tuple[Array, Array]
        ) -> tuple[Array, tuple[Array, Array]]:
            regime = pick(probabilities * item[1], ndtr(item[0]))
            return params["transition"][regime], (
                regime,
                jnp.log(probabilities @ item[1] / probabilities.sum()),
            )

        _, (path, log_weights) = lax.scan(step, first, (noise, allowed))
        return RegimePath(
            path,
            params["intercept"][path, None],
            jnp.sqrt(params["variance"])[path, None],
            log_weights.sum(),
        )


class Switching(Family):
    """A model made by `switching_ar`. Its one named state is `regime`, counted from 0."""

    dynamics: MarkovChain
    lags: int

    def with_prior(self, **priors: Any) -> Self:
        """Only `ar` may be replaced: the other priors must treat the regimes alike, for the evidence to be right."""
        if set(priors) - {"ar"}:
            raise ModelError(
                "Set the priors of the regimes through the arguments of switching_ar."
            )
        return super().with_prior(**priors)

    def table(self, data: Any) -> pd.DataFrame:
        """The series from its first value on. It may have no gaps."""
        table = super().table(data)
        table = table.loc[table.first_valid_index() :]
        if table.isna().any(axis=None):
            raise DataError(
                f"A switching model takes no gaps, but the value at {table.isna().idxmax().iloc[0]} is missing."
            )
        if len(table) <= max(self.lags, self.presample):
            raise DataError(
                f"The data have {len(table)} values, too few for {self.lags} lags and the presample."
            )
        return table

    def counted_rows(self, table: pd.DataFrame) -> pd.DataFrame:
        """The rows after the first lags and the presample."""
        return table.iloc[max(self.lags, self.presample) :]

    def prepare(self, table: pd.DataFrame) -> SwitchingSample:
        """Line up the lags."""
        series = table.iloc[:, 0].to_numpy()
        dates = self.lags + np.arange(
            len(series) - self.lags + -(len(series) - self.lags) % _ROUNDING
        )
        rows = series[
            np.minimum(dates, len(series) - 1)[:, None] - np.arange(self.lags + 1)
        ]
        present = dates < len(series)
        return SwitchingSample(
            rows[:, 0],
            rows[:, 1:],
            present,
            present & (dates >= self.presample),
            series[::-1][: max(self.lags, 1)].copy(),
        )

    def log_densities(self, params: Params, sample: SwitchingSample) -> Array:
        """The log density of each date in each regime."""
        errors = (sample.values - sample.lags @ params["ar"])[:, None] - params[
            "intercept"
        ][None]
        return (
            -(
                LOG_TWO_PI
                + jnp.log(params["variance"])[None]
                + errors**2 / params["variance"][None]
            )
            / 2
        )

    def filter(self, params: Params, sample: SwitchingSample) -> Filtered:
        """The Hamilton filter, started at the ergodic distribution and conditional on the first lags."""
        transition, variance = params["transition"], params["variance"]
        valid = (
            (variance > 0).all()
            & (transition >= 0).all()
            & (largest(transition.sum(axis=1) - 1) < epsilon(variance) ** 0.4)
        )
        params = params | {
            "variance": jnp.where(valid, variance, 1.0),
            "transition": jnp.where(valid, transition, 1 / len(variance)),
        }
        following, _, terms = filter_regimes(
            self.log_densities(params, sample), params["transition"], sample.present
        )
        motion = Block(
            jnp.zeros(1),
            jnp.pad(params["ar"], (0, len(sample.last) - self.lags))[None],
            jnp.ones((1, 1)),
        )
        system = System(motion, motion, motion.mapped(jnp.zeros((1, 1))), None)
        total = jnp.sum(jnp.where(sample.counted, terms, 0.0))
        return Filtered.checked(
            total,
            unless(valid, Status.INVALID),
            system,
            Gaussian(sample.last, None),
            params | {"next_regime": following},
        )


@built_in
def switching_ar(
    observable: str,
    regimes: int,
    lags: int,
    *,
    intercept_mean: ArrayLike = 0.0,
    intercept_sd: ArrayLike = 2.0,
    ar_mean: ArrayLike = 0.0,
    ar_sd: ArrayLike = 0.5,
    variance_prior: Sequence[float] = (3.0, 0.5, 0.5),
    stay: float = 8.0,
    presample: int = 0,
) -> Switching:
    """An autoregression whose intercept and variance switch between regimes.

    The parameters are `intercept` (K), `variance` (K), `ar` (p) and `transition` (K, K; rows sum to one).
    Estimation numbers the regimes from the lowest intercept to the highest.

    Args:
        observable: the name of the series.
        regimes, lags: K, at most 6, and p.
        intercept_mean, intercept_sd: the normal prior of the intercepts, for all regimes or for each.
        ar_mean, ar_sd: that of the lag coefficients.
        variance_prior: (c0, g0, G0) in variance ~ InvGamma(c0, C0), C0 ~ Gamma(g0, G0).
        stay: the Dirichlet weight on staying in a regime, against a weight of one on each other regime.
        presample: leading rows that are not counted. The first `lags` rows never are.
    """
    count, order = whole_number("regimes", regimes), whole_number("lags", lags, 0)
    if count > _MOST_REGIMES:
        raise ModelError(
            f"switching_ar takes at most {_MOST_REGIMES} regimes, not {count}."
        )

    def each(
        name: str, value: ArrayLike, size: int, least: float = -np.inf
    ) -> np.ndarray:
        array = np.asarray(value, float)
        if (
            array.shape not in ((), (size,))
            or not (np.isfinite(array) & (array > least)).all()
        ):
            raise ModelError(
                f"{name} must be one {'positive ' * (least == 0)}number or {size} of them, not {value!r}."
            )
        return np.broadcast_to(array, (size,)).copy()

    weights = 1 + (each("stay", stay, 1, 0)[0] - 1) * np.eye(count)
    prior = {
        "intercept": SortedNormal(
            each("intercept_mean", intercept_mean, count),
            each("intercept_sd", intercept_sd, count, 0),
        ),
        "variance": HierarchicalVariances(
            count, *each("variance_prior", variance_prior, 3, 0)
        ),
        "ar": priors.normal(
            each("ar_mean", ar_mean, order), each("ar_sd", ar_sd, order, 0)
        )
        if order
        else np.zeros(0),
        "transition": dist.Dirichlet(weights) if count > 1 else np.ones((1, 1)),
    }
    model = Switching(prior, [observable], ["shock"], ["regime"], presample)
    model.dynamics, model.lags = MarkovChain(count), order
    return model
