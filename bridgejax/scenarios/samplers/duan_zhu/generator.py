"""The generator of Duan and Zhu (2020), A.1 and A.4, which proposes paths.

It is an AR(1) for each conditioned series, made to meet the conditions. Their (11)
bridges to one endpoint. Here the series are `mean + root eta` with standard normal eta,
so that the bridge for any linear conditions, and for any segment given the rest, is a
projection of eta. Nothing is divided by 1 - rho.
"""

from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from bridgejax.backend.linalg import LOG_TWO_PI
from bridgejax.errors import DataError, ScenarioError
from bridgejax.limits import check_array_size
from bridgejax.scenarios.intervals import Bounds, Box
from bridgejax.scenarios.problem import Problem

#: The segments of dates among which a move chooses one to redraw.
_SEGMENTS = 128
#: The fewest pairs of consecutive values to which an AR(1) is fitted.
_FEWEST_PAIRS = 5
#: A row cannot be moved if less than this share of it lies in the directions on offer.
_NEGLIGIBLE = 1e-8
#: The distance from the intervals, relative to their size, that is only rounding.
_ROUNDING = 1e-9


def _autoregression(series: pd.Series, span: int) -> tuple[np.ndarray, np.ndarray]:
    """The mean and covariance factor of the next values: Duan and Zhu (2020), (10)."""
    table = pd.DataFrame({"now": series, "one": 1.0, "lag": series.shift()}).dropna()
    values = table["now"].to_numpy()
    regressors = table[["one", "lag"]].to_numpy()
    if len(values) < _FEWEST_PAIRS or np.ptp(values) == 0:
        raise DataError(
            f"The generator of Duan and Zhu needs at least {_FEWEST_PAIRS + 1} "
            f"consecutive, varying values of {series.name!r}."
        )
    units = np.array([1.0, np.abs(values).max()])
    coefficients = np.linalg.lstsq(regressors / units, values)[0] / units
    sd = np.std(values - regressors @ coefficients, ddof=2)
    intercept, rho = coefficients

    powers = rho ** np.arange(span + 1)
    last_value = series.dropna().iloc[-1]
    mean = intercept * np.cumsum(powers[:-1]) + powers[1:] * last_value
    lags = np.subtract.outer(np.arange(span), np.arange(span))
    return mean, np.tril(powers[np.abs(lags)]) * sd


def _stacked_autoregressions(
    problem: Problem, table: pd.DataFrame
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the block-diagonal factor of all conditioned series."""
    span = problem.span
    size = span * len(problem.columns)
    mean = np.zeros(size)
    root = np.zeros((size, size))
    for place, column in enumerate(problem.columns):
        own = slice(place * span, (place + 1) * span)
        mean[own], root[own, own] = _autoregression(table.iloc[:, column], span)
    return mean, root


def _remove(projector: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Take each row's direction out of a subspace.

    Returns:
        The projector onto what is left, and the direction taken out for each row. A row
        that the subspace cannot move gets a direction of zeros.
    """
    directions = np.zeros_like(rows)
    for number, row in enumerate(rows):
        within = projector @ row
        length = np.linalg.norm(within)
        if length > _NEGLIGIBLE * np.linalg.norm(row):
            direction = within / length
            directions[number] = direction
            projector = projector - np.outer(direction, direction)
    return projector, directions


def _draw_segment(
    rng: np.random.Generator, span: int, *, whole: bool
) -> tuple[np.ndarray, bool]:
    """A (span,) mask of consecutive dates, and whether the endpoint is redrawn too."""
    with_endpoint = whole or span == 1 or rng.random() < 0.5
    first, last = sorted(rng.integers(span, size=2))
    if whole or rng.random() < 0.5:
        first = 0
    if with_endpoint:
        last = span - 1
    dates = np.arange(span)
    return (dates >= first) & (dates <= last), with_endpoint


def _segments(
    rng: np.random.Generator,
    span: int,
    root: np.ndarray,
    hard_loading: np.ndarray,
    interval_loading: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """`Generator.projectors` and `Generator.directions`: Duan and Zhu (2020), A.3."""
    whiten = np.linalg.inv(root)
    projectors = []
    directions = []
    for number in range(_SEGMENTS):
        dates, with_endpoint = _draw_segment(rng, span, whole=number == 0)
        inside = np.tile(dates, len(root) // span)
        basis, _ = np.linalg.qr(whiten[:, inside])
        keeping_points, _ = _remove(basis @ basis.T, hard_loading)
        keeping_all, moving_intervals = _remove(keeping_points, interval_loading)
        projectors.append(keeping_all)
        directions.append(moving_intervals * with_endpoint)
    return np.stack(projectors), np.stack(directions)


class Generator(NamedTuple):
    """The conditioned series as `mean + root @ eta`, and ways to redraw part of them.

    The series are stacked one after another, each over all dates up to the last
    condition. The first segment is the whole path.

    Attributes:
        mean, root: (size,) and (size, size).
        start: (size,) the shortest eta that meets the hard conditions.
        log_hard: their log density under the generator.
        centre, loading: the intervals' values are `centre + loading @ eta`.
        projectors: (segments, size, size) onto the directions of eta that change
            nothing outside the segment, no hard condition and no interval's value.
        directions: (segments, intervals, size) those that move the intervals' values.
    """

    mean: Array
    root: Array
    start: Array
    log_hard: Array
    centre: Array
    loading: Array
    projectors: Array
    directions: Array

    @classmethod
    def of(
        cls, problem: Problem, table: pd.DataFrame, rng: np.random.Generator
    ) -> "Generator":
        """Fit the autoregressions and draw the segments.

        Args:
            problem: a scenario on observables.
            table: the data.
            rng: for the segments.

        Raises:
            DataError: if a conditioned series is too short, or constant.
            ScenarioError: if the conditioned paths are too long.
        """
        entries = _SEGMENTS * (problem.span * len(problem.columns)) ** 2
        what = f"For the sampler of Duan and Zhu, {_SEGMENTS} x (dates x series)^2"
        check_array_size(what, entries, ScenarioError)
        mean, root = _stacked_autoregressions(problem, table)
        by_series = np.asarray(problem.weights).swapaxes(1, 2)
        weights = by_series.reshape(len(by_series), len(mean))
        is_hard = np.asarray(problem.sd) == 0
        hard = weights[: problem.points][is_hard]
        intervals = weights[problem.points : problem.points + problem.intervals]

        hard_loading = hard @ root
        gaps = problem.values[is_hard] - hard @ mean
        sds = np.linalg.norm(hard_loading, axis=1)
        unit_free = hard_loading / sds[:, None]
        start = np.linalg.pinv(unit_free) @ (gaps / sds)
        _, log_det = np.linalg.slogdet(unit_free @ unit_free.T)
        log_det += 2 * np.log(sds).sum()
        log_hard = -(len(hard) * LOG_TWO_PI + log_det + start @ start) / 2

        centre = intervals @ mean
        loading = intervals @ root
        segments = _segments(rng, problem.span, root, hard_loading, loading)
        fields = (mean, root, start, log_hard, centre, loading, *segments)
        return cls(*jax.device_put(fields))

    def series(self, eta: Array, span: int) -> Array:
        """The (dates, conditioned series) that (size,) `eta` stands for."""
        return (self.mean + self.root @ eta).reshape(-1, span).T

    def log_density(self, eta: Array) -> Array:
        """The log density of those series under the autoregressions alone."""
        log_normal = -(len(eta) * LOG_TWO_PI + eta @ eta) / 2
        return log_normal - jnp.log(jnp.diagonal(self.root)).sum()

    def redraw(
        self,
        key: Array,
        problem: Problem,
        eta: Array,
        segment: Array,
        correlation: Array,
    ) -> tuple[Array, Array, Array]:
        """Redraw a segment, with truncated normal values for the intervals.

        Args:
            key: a JAX random key.
            problem: the scenario.
            eta: (size,) the present noise.
            segment: the number of the segment.
            correlation: of the new noise with the old; zero redraws it outright.

        Returns:
            The new eta, and the log weights of the intervals' new and old values. The
            new one is -inf if they miss an interval.
        """
        chex.assert_equal_shape([eta, self.mean])
        interval_key, rest_key = jax.random.split(key)
        fresh_share = jnp.sqrt(1 - correlation**2)
        directions = self.directions[segment]
        old = directions @ eta
        root = jnp.tril(self.loading @ directions.T)
        nothing = jnp.zeros(0)
        box = Box(
            mean=self.centre + self.loading @ eta - root @ old,
            root=root,
            lower=problem.lower,
            upper=problem.upper,
            checked=Bounds(nothing, nothing, nothing),
        )
        old_noise, old_log_weight = box.noise_for(old)
        fresh = jax.random.normal(interval_key, old.shape)
        new = box.draw(correlation * old_noise + fresh_share * fresh)

        fresh = jax.random.normal(rest_key, eta.shape)
        step = (correlation - 1) * eta + fresh_share * fresh
        eta += (new.whitened - old) @ directions + self.projectors[segment] @ step

        sizes = jnp.abs(self.centre) + jnp.linalg.norm(self.loading, axis=1)
        bounds = Bounds(problem.lower, problem.upper, sizes)
        missed = bounds.violation(self.centre + self.loading @ eta) > _ROUNDING
        return eta, jnp.where(missed, -jnp.inf, new.log_weight), old_log_weight
