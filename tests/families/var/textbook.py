"""A VAR's joint law, written out term by term."""

import numpy as np
from scipy import linalg

from tests.support import condition

#: Two series and two lags.
POINT = {
    "intercept": np.array([0.2, 0.1]),
    "ar": np.array([[[0.6, -0.2], [0.2, 0.7]], [[0.1, 0.05], [-0.1, 0.1]]]),
    "cov": np.array([[0.64, 0.2], [0.2, 0.36]]),
}


def joint_law(params, initial, dates, shifts=0.0, scales=1.0):
    """The normal law of (dates, series) values after the (lags, series) first."""
    lags, n, _ = params["ar"].shape
    total = lags + dates
    operator = np.eye(total * n)
    for lag, matrix in enumerate(params["ar"], start=1):
        operator -= np.kron(np.eye(total, k=-lag), matrix)
    operator = operator[lags * n :]
    known, unknown = operator[:, : lags * n], linalg.inv(operator[:, lags * n :])
    constants = np.broadcast_to(params["intercept"] + shifts, (dates, n)).ravel()
    errors = np.kron(np.diag(np.broadcast_to(scales, dates) ** 2), params["cov"])
    return unknown @ (
        constants - known @ np.ravel(initial)
    ), unknown @ errors @ unknown.T


def given_values(params, values, horizon=0, **options):
    """The law of all rows after the first lags and of `horizon` more, given those
    that are not NaN, and the log density of those.
    """
    lags = len(params["ar"])
    values = np.asarray(values, float)
    later = values[lags:].ravel()
    mean, cov = joint_law(
        params, values[:lags], len(values) - lags + horizon, **options
    )
    seen = np.flatnonzero(~np.isnan(later))
    return condition(mean, cov, np.eye(len(mean))[seen], later[seen])


def simulate(params, initial, errors):
    """(..., dates, series) values, from errors of that shape."""
    rows = [np.broadcast_to(row, errors[..., 0, :].shape) for row in initial]
    for error in np.moveaxis(errors, -2, 0):
        lagged = sum(rows[-1 - lag] @ ar.T for lag, ar in enumerate(params["ar"]))
        rows.append(params["intercept"] + lagged + error)
    return np.stack(rows[len(initial) :], axis=-2)


def errors(rng, *shape, params=POINT):
    return rng.multivariate_normal(np.zeros(len(params["cov"])), params["cov"], shape)
