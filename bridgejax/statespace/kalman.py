"""The ordinary Kalman filter, one date at a time, with the exact diffuse start of de Jong (1991)."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bridgejax.backend.linalg import LOG_TWO_PI, inverse, symmetric, whitener
from bridgejax.statespace.system import Gaussian, System


class Joint(NamedTuple):
    """(y_t, x_t) = intercept + lagged x_{t-1} + noise, with the noise's covariance."""

    intercept: Array
    lagged: Array
    noise: Array


class Gain(NamedTuple):
    """The part of a filter step that does not depend on the values of the data."""

    whiten: Array  # W with W F W' = I; zero rows and columns for missing values
    gain: Array  # the loading of x_t on the whitened forecast error
    cov: Array  # Var(x_t | y up to t)
    log_norm: Array  # the log density of a forecast error of zero; NaN if F is singular
    variances: Array  # the diagonal of F


class Steps(NamedTuple):
    """Dates to filter one at a time. Rows from `length` on are padding."""

    values: Array  # zero where missing
    observed: Array  # one where present, zero where missing
    counted: Array  # whether the row's density is part of the likelihood
    length: Array


def join(system: System, *, copies: bool = True) -> Joint:
    """Stack the measurement and transition equations. `gain` is faster without the rows that only copy a lag."""
    motion, observed = (system.dense() if copies else system).motion, system.observed
    impact = jnp.concatenate([observed.impact, motion.impact])
    noise = impact @ impact.T
    if system.obs_cov is not None:
        noise += jnp.pad(system.obs_cov, (0, len(motion.intercept)))
    return Joint(
        jnp.concatenate([observed.intercept, motion.intercept]),
        jnp.concatenate([observed.lagged, motion.lagged]),
        noise,
    )


def gain(joint: Joint, cov: Array, observed: Array) -> Gain:
    """Propagate the state's covariance through one date with the given pattern of missing values."""
    n = len(observed)
    cross, copied = joint.lagged @ cov, n + len(cov) - len(joint.lagged)
    both = cross @ joint.lagged.T + joint.noise
    if copied:
        both = jnp.block(
            [
                [symmetric(both), cross[:, :copied]],
                [cross[:, :copied].T, cov[:copied, :copied]],
            ]
        )
    whiten, log_det = whitener(
        both[:n, :n] * jnp.outer(observed, observed) + jnp.diag(1 - observed)
    )
    whiten = whiten * observed[None, :]
    loading = both[n:, :n] @ whiten.T
    log_norm = -(log_det + LOG_TWO_PI * observed.sum()) / 2
    cov = both[n:, n:] - loading @ loading.T
    return Gain(
        whiten,
        loading,
        cov if copied else symmetric(cov),
        log_norm,
        jnp.diagonal(both)[:n],
    )


def step(
    joint: Joint, state: Gaussian, values: Array, observed: Array
) -> tuple[Gaussian, Array]:
    """Filter one date: the new state and the log density of the date's values."""
    assert state.cov is not None
    n = len(observed)
    update = gain(joint, state.cov, observed)
    predicted = joint.intercept + joint.lagged @ state.mean
    error = update.whiten @ (values - predicted[:n])
    return Gaussian(
        predicted[n:] + update.gain @ error, update.cov
    ), update.log_norm - error @ error / 2


def filter_steps(joint: Joint, state: Gaussian, steps: Steps) -> tuple[Gaussian, Array]:
    """Filter a stretch of dates: the last state and the log-likelihood of the counted rows."""

    def advance(state: Gaussian, row: tuple[Array, ...]) -> tuple[Gaussian, Array]:
        date, values, observed = row
        skip = (state, jnp.zeros((), state.mean.dtype))
        return lax.cond(
            date < steps.length,
            lambda: step(joint, state, values, observed),
            lambda: skip,
        )

    state, terms = lax.scan(
        advance, state, (jnp.arange(len(steps.values)), steps.values, steps.observed)
    )
    return state, terms @ steps.counted


class Augmented(NamedTuple):
    """One date of a filter whose mean has a column for the data and one for each diffuse state."""

    mean: Array  # of x_{t-1}
    cov: Array
    update: Gain
    error: Array  # whitened


def filter_augmented(
    joint: Joint,
    start: Gaussian,
    diffuse: Sequence[int],
    values: Array,
    observed: Array,
) -> tuple[Array, Array, Augmented]:
    """Filter with the diffuse states as unknown constants: the last mean and covariance, and every date."""
    n, size = values.shape[1], len(start.mean)
    first = jnp.eye(1 + len(diffuse))[0]

    def advance(
        state: tuple[Array, Array], row: tuple[Array, Array]
    ) -> tuple[tuple[Array, Array], Augmented]:
        mean, cov = state
        update = gain(joint, cov, row[1])
        predicted = jnp.outer(joint.intercept, first) + joint.lagged @ mean
        error = update.whiten @ (jnp.outer(row[0], first) - predicted[:n])
        return (predicted[n:] + update.gain @ error, update.cov), Augmented(
            mean, cov, update, error
        )

    mean = jnp.concatenate(
        [start.mean[:, None], jnp.eye(size)[:, np.asarray(diffuse, int)]], axis=1
    )
    cov = jnp.zeros((size, size)) if start.cov is None else start.cov
    (mean, cov), dates = lax.scan(advance, (mean, cov), (values, observed))
    return mean, cov, dates


def diffuse_posterior(errors: Array) -> tuple[Array, Array, Array]:
    """Solve for the diffuse states given the whitened errors of `filter_augmented`.

    Returns the weights that collapse the mean's columns, a factor of those weights' covariance,
    and the log of the integral over the diffuse states.
    """
    errors = errors.reshape(-1, errors.shape[-1])
    slopes = errors[:, 1:]
    whiten, log_det = whitener(slopes.T @ slopes)
    weights = jnp.concatenate(
        [jnp.ones(1), -whiten.T @ (whiten @ (slopes.T @ errors[:, 0]))]
    )
    residual = errors @ weights
    return (
        weights,
        jnp.pad(whiten.T, ((1, 0), (0, 0))),
        -(log_det + residual @ residual) / 2,
    )


def filter_diffuse(
    joint: Joint, start: Gaussian, diffuse: Sequence[int], steps: Steps
) -> tuple[Gaussian, Array]:
    """Filter the first dates, which pin down the diffuse states, and return a proper law of the state.

    The likelihood is the limit of log L + q/2 log k for q diffuse states of variance k at the first date.
    """
    mean, cov, dates = filter_augmented(
        joint, start, diffuse, steps.values, steps.observed
    )
    weights, root, log_integral = diffuse_posterior(dates.error)
    spread = mean @ root
    among = joint.lagged[steps.values.shape[1] :][np.ix_(diffuse, diffuse)]
    total = dates.update.log_norm.sum() + log_integral + inverse(among)[1]
    return Gaussian(mean @ weights, cov + spread @ spread.T), total * steps.counted[-1]
