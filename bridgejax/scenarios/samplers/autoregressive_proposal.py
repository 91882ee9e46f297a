"""The generator of Duan and Zhu (2020), A.1 and A.4: an AR(1) for each conditioned series, made to meet the conditions.

Their (11) bridges to one endpoint. Here the series are `mean + root eta` with standard normal eta, so that
the bridge for any linear conditions, and for any segment given the rest, is a projection of eta. Nothing is
divided by 1 - rho.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from bridgejax.backend.linalg import LOG_TWO_PI
from bridgejax.errors import DataError
from bridgejax.scenarios.bridges.intervals import Box
from bridgejax.scenarios.problem import Bounds, Problem

_SEGMENTS = 128


def _autoregression(series: pd.Series, span: int) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the factor of the next `span` values under (10)."""
    pairs = (
        pd.DataFrame({"now": series, "one": 1.0, "lag": series.shift()})
        .dropna()
        .to_numpy()
    )
    if len(pairs) < 5 or np.ptp(pairs[:, 0]) == 0:
        raise DataError(
            f"The generator of Duan and Zhu needs at least 6 consecutive, varying values of {series.name!r}."
        )
    (intercept, rho), *_ = np.linalg.lstsq(pairs[:, 1:], pairs[:, 0])
    powers = rho ** np.arange(span + 1)
    lags = np.subtract.outer(np.arange(span), np.arange(span))
    mean = intercept * np.cumsum(powers[:-1]) + powers[1:] * series.dropna().iloc[-1]
    return mean, np.tril(powers[np.abs(lags)]) * np.std(
        pairs[:, 0] - pairs[:, 1:] @ [intercept, rho], ddof=2
    )


def _remove(projector: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Take each row's direction out of a subspace. A row that the subspace cannot move gets a direction of zeros."""
    directions = np.zeros_like(rows)
    for i, row in enumerate(rows):
        left = projector @ row
        if np.linalg.norm(left) > 1e-8 * np.linalg.norm(row):
            directions[i] = left / np.linalg.norm(left)
            projector = projector - np.outer(directions[i], directions[i])
    return projector, directions


class Generator(NamedTuple):
    """The first segment is the whole path. Series are stacked one after another, each over all dates."""

    mean: Array
    root: Array
    start: Array  # the shortest eta that meets the hard conditions
    log_hard: Array  # their log density under the generator
    centre: Array  # the intervals' values are centre + loading eta
    loading: Array
    projectors: (
        Array  # for each segment, onto the directions of eta that change nothing else
    )
    directions: Array  # for each segment, those that move the intervals' values

    @classmethod
    def of(
        cls, problem: Problem, table: pd.DataFrame, rng: np.random.Generator
    ) -> "Generator":
        """Fit the autoregressions and draw the segments of A.3."""
        span, count = problem.span, len(problem.columns)
        fits = [
            _autoregression(table.iloc[:, column], span) for column in problem.columns
        ]
        mean = np.concatenate([fit[0] for fit in fits])
        root = sum(
            np.kron(np.diag(np.arange(count) == i), fit[1])
            for i, fit in enumerate(fits)
        )
        weights = (
            np.asarray(problem.weights)
            .swapaxes(1, 2)
            .reshape(len(problem.weights), span * count)
        )
        exact = np.asarray(problem.sd) == 0
        hard, soft = (
            weights[: problem.points][exact],
            weights[problem.points : problem.points + problem.intervals],
        )
        start = np.linalg.pinv(hard @ root) @ (problem.values[exact] - hard @ mean)
        log_det = np.linalg.slogdet((hard @ root) @ np.transpose(hard @ root))[1]
        segments = []
        for number in range(_SEGMENTS):
            endpoint = number == 0 or span == 1 or rng.random() < 0.5
            first, last = sorted(rng.integers(span, size=2))
            first, last = (
                (0 if number == 0 or rng.random() < 0.5 else first),
                (span - 1 if endpoint else last),
            )
            inside = np.tile(
                (np.arange(span) >= first) & (np.arange(span) <= last), count
            )
            basis = np.linalg.qr(np.linalg.inv(root)[:, inside])[0]
            projector, directions = _remove(
                _remove(basis @ basis.T, hard @ root)[0], soft @ root
            )
            segments.append((projector, directions * endpoint))
        log_hard = -(len(hard) * LOG_TWO_PI + log_det + start @ start) / 2
        return cls(
            mean,
            root,
            start,
            log_hard,
            soft @ mean,
            soft @ root,
            *map(np.stack, zip(*segments, strict=True)),
        )

    def log_density(self, eta: Array) -> Array:
        """The log density of the series under the autoregressions alone."""
        return (
            -(len(eta) * LOG_TWO_PI + eta @ eta) / 2
            - jnp.log(jnp.diagonal(self.root)).sum()
        )

    def redraw(
        self, key: Array, problem: Problem, eta: Array, segment: Array, kept: Array
    ) -> tuple[Array, Array, Array]:
        """Redraw a segment, with truncated normal values for the intervals and a correlation `kept` with the old noise.

        Returns eta, and the log weights of the new and the old values; the new one is -inf if they miss an interval.
        """
        keys, directions = jax.random.split(key), self.directions[segment]
        root, old = jnp.tril(self.loading @ directions.T), directions @ eta
        nothing = Bounds(*[jnp.zeros(0)] * 3)
        box = Box(
            self.centre + self.loading @ eta - root @ old,
            root,
            problem.lower,
            problem.upper,
            nothing,
        )
        (noise, old_weight), fresh = box.noise_for(old), jnp.sqrt(1 - kept**2)
        new, log_weight, _ = box.draw(
            kept * noise + fresh * jax.random.normal(keys[0], old.shape)
        )
        step = (kept - 1) * eta + fresh * jax.random.normal(keys[1], eta.shape)
        eta += (new - old) @ directions + self.projectors[segment] @ step
        missed = (
            Bounds(problem.lower, problem.upper, 1.0).violation(
                self.centre + self.loading @ eta
            )
            > 1e-9
        )
        return eta, jnp.where(missed, -jnp.inf, log_weight), old_weight
