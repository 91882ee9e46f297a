"""The switching autoregression, in which the regime S_t is a Markov chain::

y_t = intercept[S_t] + sum_j ar[j] y_{t-1-j} + sqrt(variance[S_t]) e_t
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import jax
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
from bridgejax.families.outlook import Outlook
from bridgejax.families.prior import Params
from bridgejax.families.protocol import Family, Filtered
from bridgejax.families.recipes import built_in
from bridgejax.families.switching.hamilton import filter_regimes, pick
from bridgejax.families.switching.priors import HierarchicalVariances, SortedNormal
from bridgejax.families.terms import Terms
from bridgejax.limits import within_limit
from bridgejax.paths.gaussian import ConditionallyGaussian, LinearGaussian
from bridgejax.statespace.system import Block, Gaussian, System

#: The prior of the intercepts is a sum over the K! labellings of K regimes.
_MOST_REGIMES = 6
#: Samples are padded to a multiple of this, so that growing ones share compiled code.
_PADDING_MULTIPLE = 32


class SwitchingSample(NamedTuple):
    """The regression's rows, padded.

    Attributes:
        values: (dates,) the series, after its first lags.
        lags: (dates, lags) the regressors.
        present: (dates,) false for padding.
        counted: (dates,) false for padding and for the presample.
        last: (max(lags, 1),) the most recent values, the latest first.
    """

    values: Array | np.ndarray
    lags: Array | np.ndarray
    present: Array | np.ndarray
    counted: Array | np.ndarray
    last: Array | np.ndarray

    def without_padding(self) -> "SwitchingSample":
        """Only the rows that are present, on the host."""
        *by_date, last = self
        values, lags, present, counted = (rows[self.present] for rows in by_date)
        return SwitchingSample(values, lags, present, counted, last)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class MarkovSwitching(ConditionallyGaussian):
    """An autoregression whose intercept and sd follow a Markov chain.

    Attributes:
        first: (regimes,) their probabilities at the first date of the forecast.
        transition: (regimes, regimes).
        intercepts, sds: (regimes,).
    """

    first: Array
    transition: Array
    intercepts: Array
    sds: Array

    @property
    def normals_per_date(self) -> int:
        return 1

    def given(
        self, latent: Array, allowed: Array | None = None
    ) -> tuple[LinearGaussian, Array]:
        """Draw each regime among those allowed. The weight is their probability."""
        if allowed is None:
            allowed = jnp.ones((len(latent), len(self.first)))

        def step(
            probabilities: Array, date: tuple[Array, Array]
        ) -> tuple[Array, tuple[Array, Array]]:
            normal, is_allowed = date
            regime = pick(probabilities * is_allowed, ndtr(normal))
            allowed_share = probabilities @ is_allowed / probabilities.sum()
            return self.transition[regime], (regime, jnp.log(allowed_share))

        _, by_date = lax.scan(step, self.first, (latent[:, 0], allowed))
        regimes, log_weights = by_date
        return self._in_regimes(regimes), log_weights.sum()

    def along(self, path: Array) -> LinearGaussian:
        return self._in_regimes(path[:, 1].astype(int))

    def _in_regimes(self, regimes: Array) -> LinearGaussian:
        def dated(system: System) -> System:
            motion = system.motion._replace(
                intercept=self.intercepts[regimes, None],
                impact=self.sds[regimes, None, None],
            )
            named = system.named._replace(intercept=1.0 * regimes[:, None])
            return System(motion, motion, named, None)

        return self.linear.with_system(dated)


class Switching(Family):
    """A model made by `switching_ar`. Its one named state is `regime`, from 0."""

    def __init__(
        self,
        prior: Mapping[str, Any],
        observable: str,
        regimes: int,
        lags: int,
        presample: int,
    ) -> None:
        super().__init__(prior, [observable], ["shock"], ["regime"], presample)
        self.terms = Terms(regimes=regimes)
        self.lags = lags

    def with_prior(self, **priors: Any) -> Self:
        """Only `ar` may change: the evidence needs the regimes treated alike."""
        if set(priors) - {"ar"}:
            raise ModelError(
                "Set the priors of the regimes through the arguments of switching_ar."
            )
        return super().with_prior(**priors)

    def table(self, data: Any) -> pd.DataFrame:
        """The series from its first value on. It may have no gaps."""
        table = super().table(data)
        table = table.loc[table.first_valid_index() :]
        missing = table.isna().any(axis=1)
        if missing.any():
            raise DataError(
                "A switching model takes no gaps, but the value at "
                f"{missing.idxmax()} is missing."
            )
        if len(table) <= max(self.lags, self.presample):
            raise DataError(
                f"The data have {len(table)} values, too few for {self.lags} lags "
                "and the presample."
            )
        return table

    def counted_rows(self, table: pd.DataFrame) -> pd.DataFrame:
        """The rows after the first lags and the presample."""
        return table.iloc[max(self.lags, self.presample) :]

    def prepare(
        self, table: pd.DataFrame, outlook: Outlook | None = None
    ) -> SwitchingSample:
        """Line up the lags. The padding repeats the last row."""
        series = table.iloc[:, 0].to_numpy()
        padding = -(len(series) - self.lags) % _PADDING_MULTIPLE
        dates = np.arange(self.lags, len(series) + padding)
        present = dates < len(series)
        rows = np.minimum(dates, len(series) - 1)
        return SwitchingSample(
            values=series[rows],
            lags=series[rows[:, None] - np.arange(1, self.lags + 1)],
            present=present,
            counted=present & (dates >= self.presample),
            last=series[::-1][: max(self.lags, 1)].copy(),
        )

    def prepare_traced(self, values: Array) -> SwitchingSample:
        """Empty rows at either end are padding. A gap makes the likelihood fail."""
        series = values[:, 0]
        seen = ~jnp.isnan(series)
        since_start = jnp.cumsum(jnp.cumsum(seen) > 0) - 1
        inside = (since_start >= 0) & (jnp.cumsum(seen[::-1])[::-1] > 0)
        series = jnp.where(seen, series, jnp.where(inside, jnp.inf, 0.0))
        present = inside & (since_start >= self.lags)
        rows = np.arange(len(series))
        return SwitchingSample(
            values=series,
            lags=series[rows[:, None] - np.arange(1, self.lags + 1)[None]],
            present=present,
            counted=present & (since_start >= self.presample),
            last=np.zeros(max(self.lags, 1)),
        )

    def log_densities(self, params: Params, sample: SwitchingSample) -> Array:
        """The log density of each date in each regime, as (dates, regimes)."""
        variance = params["variance"]
        unexplained = sample.values - sample.lags @ params["ar"]
        errors = unexplained[:, None] - params["intercept"][None]
        log_scale = LOG_TWO_PI + jnp.log(variance)[None]
        return -(log_scale + errors**2 / variance[None]) / 2

    def filter(
        self, params: Params, sample: SwitchingSample, key: Array | None = None
    ) -> Filtered:
        """The Hamilton filter, from the ergodic distribution, given the first lags."""
        valid = _in_range(params)
        # Harmless values in place of invalid ones keep NaN out of gradients.
        uniform = 1 / self.terms.regimes
        params = params | {
            "variance": jnp.where(valid, params["variance"], 1.0),
            "transition": jnp.where(valid, params["transition"], uniform),
        }
        log_densities = self.log_densities(params, sample)
        regimes = filter_regimes(log_densities, params["transition"], sample.present)
        state = Gaussian(jnp.asarray(sample.last), None)
        law = MarkovSwitching(
            linear=LinearGaussian(self._system(params["ar"]), state),
            first=regimes.following,
            transition=params["transition"],
            intercepts=params["intercept"],
            sds=jnp.sqrt(params["variance"]),
        )
        terms = jnp.where(sample.counted, regimes.log_densities, 0.0)
        return Filtered.checked(jnp.sum(terms), unless(valid, Status.INVALID), law)

    def _system(self, ar: Array) -> System:
        """The autoregression alone. Each regime sets its intercept and its impact."""
        size = max(self.lags, 1)
        motion = Block(
            intercept=jnp.zeros(1),
            lagged=jnp.pad(ar, (0, size - self.lags))[None],
            impact=jnp.ones((1, 1)),
        )
        regime = motion.mapped(jnp.zeros((1, 1)))
        return System(motion, motion, regime, None)


def _in_range(params: Params) -> Array:
    """Whether the variances are positive and the transitions are probabilities."""
    variance = params["variance"]
    transition = params["transition"]
    signs_hold = (variance > 0).all() & (transition >= 0).all()
    row_error = largest(transition.sum(axis=1) - 1)
    return signs_hold & (row_error < epsilon(variance) ** 0.4)


def require_switching(model: Family, what: str) -> Switching:
    """`model`, if it has regimes. Else a `ModelError` says that `what` needs them."""
    if not isinstance(model, Switching):
        name = getattr(model, "name", model)  # the user may have passed anything
        raise ModelError(f"{what} needs a model from switching_ar, not {name}.")
    return model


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

    Estimation numbers the regimes from the lowest intercept to the highest.

    Args:
        observable: the name of the series.
        regimes: their number K, at most 6.
        lags: their number p, which may be zero.
        intercept_mean: the mean of the intercepts' normal prior, for all regimes or
            for each.
        intercept_sd: its standard deviation, likewise.
        ar_mean: the mean of the lag coefficients' normal prior, for all or for each.
        ar_sd: its standard deviation, likewise.
        variance_prior: (c0, g0, G0) in variance ~ InvGamma(c0, C0), C0 ~ Gamma(g0, G0).
        stay: the Dirichlet weight on staying in a regime, against a weight of one on
            each other regime.
        presample: leading rows that are not counted. The first `lags` rows never are.

    Returns:
        A model with the parameters `intercept` (K,), `variance` (K,), `ar` (p,) and
        `transition` (K, K), whose rows sum to one.

    Raises:
        ModelError: if a number is out of range, or a list has the wrong length.

    Examples:
        >>> import bridgejax as bj
        >>> bj.models.switching_ar("gdp_growth", regimes=3, lags=1).prior.shapes
        {'intercept': (3,), 'variance': (3,), 'ar': (1,), 'transition': (3, 3)}
    """
    count = whole_number("regimes", regimes)
    order = within_limit("lags", lags, "horizon", least=0)
    if count > _MOST_REGIMES:
        raise ModelError(
            f"switching_ar takes at most {_MOST_REGIMES} regimes, not {count}."
        )
    (stay_weight,) = _numbers("stay", stay, 1, positive=True)
    means = _numbers("intercept_mean", intercept_mean, count)
    sds = _numbers("intercept_sd", intercept_sd, count, positive=True)
    c0, g0, G0 = _numbers("variance_prior", variance_prior, 3, positive=True)

    # With no lags or with one regime, `ar` or `transition` stays fixed.
    prior: dict[str, Any] = {
        "intercept": SortedNormal(means, sds),
        "variance": HierarchicalVariances(count, c0, g0, G0),
        "ar": np.zeros(0),
        "transition": np.ones((1, 1)),
    }
    if order > 0:
        prior["ar"] = priors.normal(
            _numbers("ar_mean", ar_mean, order),
            _numbers("ar_sd", ar_sd, order, positive=True),
        )
    if count > 1:
        prior["transition"] = dist.Dirichlet(1 + (stay_weight - 1) * np.eye(count))
    return Switching(prior, observable, count, order, presample)


def _numbers(
    name: str, value: ArrayLike, size: int, *, positive: bool = False
) -> np.ndarray:
    """(size,) finite numbers, from one or from that many."""
    try:
        array = np.asarray(value, float)
    except (TypeError, ValueError):
        array = np.asarray(np.nan)  # refused below
    in_range = np.isfinite(array)
    if positive:
        in_range &= array > 0
    if array.shape not in ((), (size,)) or not in_range.all():
        number = "positive number" if positive else "number"
        raise ModelError(
            f"{name} must be one {number} or {size} of them, not {value!r}."
        )
    return np.broadcast_to(array, (size,)).copy()
