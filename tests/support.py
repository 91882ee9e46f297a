"""Small models with closed forms, textbook versions of the algorithms, and Monte Carlo
assertions.
"""

import functools
import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import bridgejax as bj

ROOT = Path(__file__).parents[1]
SHARED = ROOT.parent / "shared"
key = jax.random.key
SIGMAS = (
    4.5  # a chance of 7e-6 for each comparison, of which the suite makes a few thousand
)


only_on_the_cpu = pytest.mark.skipif(
    jax.default_backend() != "cpu", reason="it tests what only the CPU does"
)


def shared(name):
    if not (SHARED / name).exists():
        pytest.skip(f"../shared/{name} is absent")
    return SHARED / name


def shared_data(name):
    table = pd.read_csv(shared(f"data/{name}.csv"), index_col=0)
    return table.set_axis(pd.PeriodIndex(table.index, freq="Q"))


def quarterly(values, columns, start="1990Q1"):
    values = np.asarray(values, float).reshape(len(values), -1)
    return pd.DataFrame(
        values, pd.period_range(start, periods=len(values), freq="Q"), list(columns)
    )


def run_python(code, *arguments, env=None, timeout=240, cwd=ROOT):
    done = subprocess.run(
        [sys.executable, "-c", code, *map(str, arguments)],
        capture_output=True,
        text=True,
        env=env,
        timeout=timeout,
        cwd=cwd,
    )
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stdout


def with_the_cache():
    """The environment for a process that shares the tests' compiled programs."""
    return os.environ | {
        "JAX_COMPILATION_CACHE_DIR": jax.config.jax_compilation_cache_dir,
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0.2",
        "JAX_TRACEBACK_IN_LOCATIONS_LIMIT": "0",
    }


def assert_moments(draws, mean, cov=None, effective=None):
    """Means, and covariances if given, within the Monte Carlo error of `effective`
    independent draws.
    """
    draws = np.asarray(draws).reshape(len(draws), -1)
    root = np.sqrt(effective or len(draws))
    centred = draws - draws.mean(axis=0)
    assert (
        np.abs(draws.mean(axis=0) - np.ravel(mean))
        <= SIGMAS * draws.std(axis=0) / root + 1e-7
    ).all(), (
        draws.mean(axis=0),
        mean,
    )
    if cov is not None:
        estimate = centred.T @ centred / len(draws)
        error = (
            np.sqrt(
                np.maximum((centred**2).T @ centred**2 / len(draws) - estimate**2, 0)
            )
            / root
        )
        assert (
            np.abs(estimate - np.atleast_2d(cov)) <= (SIGMAS + 0.5) * error + 1e-7
        ).all(), (estimate, cov)


def assert_same_law(one, other, effective):
    """Equal marginals, by the Kolmogorov-Smirnov distance at the two samples'
    `effective` sizes.
    """
    one, other = (np.asarray(x).reshape(len(x), -1).round(7) for x in (one, other))
    limit = np.sqrt(-np.log(7e-6 / 2) / 2 * sum(1 / size for size in effective))
    distances = [
        stats.ks_2samp(a, b, method="asymp").statistic
        for a, b in zip(one.T, other.T, strict=True)
    ]
    assert max(distances) < limit, (np.argmax(distances), max(distances), limit)


def assert_estimate(estimate, error, truth, truth_error=0.0, *, largest_error=0.1):
    """A log estimate is within its stated error of the truth, and that error is small.

    Without the cap, a run could pass by stating a wide error.
    """
    error = np.hypot(error, truth_error)
    assert error < largest_error, f"an error of {error} is too wide to test anything"
    assert abs(estimate - truth) <= SIGMAS * error + 1e-7, (estimate, truth, error)


def assert_probability(forecast, truth, truth_error=0.0, **cap):
    stated = (forecast.log_probability, forecast.log_probability_error)
    assert_estimate(*stated, truth, truth_error, **cap)


def assert_evidence(posterior, truth, truth_error=0.0, **cap):
    stated = (posterior.log_evidence, posterior.log_evidence_error)
    assert_estimate(*stated, truth, truth_error, **cap)


def _matrices(space):
    """T, R, Z, c, d and H, with zeros for what is left out."""
    T, R, Z = (
        np.asarray(x, float)
        for x in (space.transition, space.shock_loading, space.design)
    )
    m, n = len(T), len(Z)
    optional = (space.state_intercept, space.obs_intercept, space.obs_cov)
    c, d, H = (
        np.zeros(shape) if x is None else np.asarray(x)
        for x, shape in zip(optional, (m, n, (n, n)), strict=True)
    )
    return T, R, Z, c, d, H


def stacked_law(space, dates, mean=None, cov=None):
    """The joint normal law of (y_t, s_t, e_t) over `dates` dates, by writing out every
    term. `space` is a `StateSpace`, or a list with one for each date.
    """
    spaces = space if isinstance(space, list) else [space] * dates
    T, R, Z, c, _, _ = _matrices(spaces[0])
    (m, k), n = R.shape, len(Z)
    mean = spaces[0].initial_mean if mean is None else mean
    cov = spaces[0].initial_cov if cov is None else cov
    mean = np.linalg.solve(np.eye(m) - T, c) if mean is None else np.asarray(mean)
    cov = linalg.solve_discrete_lyapunov(T, R @ R.T) if cov is None else np.asarray(cov)
    size = m + dates * (k + n)
    state, means, loadings, covs = np.eye(m, size), [], [], [cov]
    for t in range(dates):
        T, R, Z, c, d, H = _matrices(spaces[t])
        shock = np.eye(k, size, m + t * (k + n))
        error = np.eye(n, size, m + t * (k + n) + k)
        mean, state = c + T @ mean, T @ state + R @ shock
        means.append(np.r_[d + Z @ mean, mean, np.zeros(k)])
        loadings.append(np.vstack([Z @ state + error, state, shock]))
        covs += [np.eye(k), H]
    loading = np.vstack(loadings)
    return np.concatenate(means), loading @ linalg.block_diag(*covs) @ loading.T


def condition(mean, cov, rows, values, noise=0.0):
    """The normal law given rows @ x + noise = values, and the log density of those
    values.
    """
    rows, values = np.atleast_2d(rows), np.atleast_1d(values)
    spread = rows @ cov @ rows.T + np.diag(np.broadcast_to(noise, values.shape))
    gain = np.linalg.solve(spread, rows @ cov).T
    gap = values - rows @ mean
    log_density = (
        -(np.linalg.slogdet(2 * np.pi * spread)[1] + gap @ np.linalg.solve(spread, gap))
        / 2
    )
    return mean + gain @ gap, cov - gain @ rows @ cov, log_density


def given_data(space, data, horizon=0):
    """The law of all outputs over the sample and `horizon` more dates, given the data,
    and their log density.
    """
    values = np.asarray(data, float)
    mean, cov = stacked_law(space, len(values) + horizon)
    width = len(mean) // (len(values) + horizon)
    dates, columns = np.nonzero(~np.isnan(values))
    return condition(
        mean, cov, np.eye(len(mean))[dates * width + columns], values[dates, columns]
    )


def future_law(space, data, horizon):
    mean, cov, _ = given_data(space, data, horizon)
    start = len(mean) // (len(data) + horizon) * len(data)
    return mean[start:], cov[start:, start:]


def all_outputs(forecast):
    return np.concatenate([forecast.paths, forecast.states, forecast.shocks], axis=2)


def small_space(p):
    """Three states, two shocks, two observables, one of them with measurement error."""
    return bj.StateSpace(
        transition=jnp.array([[p["rho"], 0.2, 0.0], [-0.1, 0.5, 0.1], [0.3, 0.0, 0.4]]),
        shock_loading=p["sigma"] * jnp.array([[1.0, 0.0], [0.4, 0.8], [0.0, 0.5]]),
        design=jnp.array([[1.0, 0.0, 0.5], [0.0, 1.0, 0.0]]),
        state_intercept=jnp.array([0.1, 0.0, -0.2]),
        obs_intercept=jnp.array([1.0, 2.0]),
        obs_cov=jnp.diag(jnp.array([0.3, 0.0])),
    )


SMALL_PARAMS = {"rho": 0.7, "sigma": 0.9}
SMALL = bj.Model(
    small_space,
    {"rho": bj.priors.beta(0.6, 0.1), "sigma": bj.priors.gamma(1.0, 0.3)},
    observables=["output", "rate"],
    shocks=["demand", "policy"],
    states=["a", "b", "c"],
)
SMALL_DATA = quarterly(
    np.random.default_rng(1).normal(size=(12, 2)) + np.array([1.0, 2.0]),
    SMALL.observables,
)


def small_known():
    return bj.Posterior.at(SMALL, SMALL_PARAMS, SMALL_DATA)


def noise_space(p):
    return bj.StateSpace([[0.0]], [[p["sd"]]], [[1.0]], obs_intercept=[p["mean"]])


NOISE = bj.Model(
    noise_space,
    {"mean": bj.priors.normal(0.0, 2.0), "sd": bj.priors.root_inverse_gamma(1.0, 6)},
    observables=["y"],
)
NOISE_DATA = quarterly(np.random.default_rng(2).normal(0.5, 1.2, size=10), ["y"])


def noise_grid(data=NOISE_DATA, prior_mean=0.0):
    """Quadrature for NOISE: grids of its two parameters, their posterior weights, and
    the log evidence.
    """
    mean, log_sd = np.meshgrid(
        np.linspace(-8, 8, 801), np.linspace(-2.5, 3.5, 601), indexing="ij"
    )
    sd, y = np.exp(log_sd), data["y"].dropna().to_numpy()
    log_prior = (
        stats.norm.logpdf(mean, prior_mean, 2)
        + stats.invgamma.logpdf(sd**2, 3, scale=3)
        + np.log(2 * sd**2)
    )
    log_joint = (
        log_prior
        - len(y) * np.log(2 * np.pi * sd**2) / 2
        - len(y) * (y.var() + (y.mean() - mean) ** 2) / (2 * sd**2)
    )
    weights = np.exp(log_joint - log_joint.max())
    return (
        mean,
        sd,
        weights / weights.sum(),
        log_joint.max() + np.log(weights.sum() * 0.02 * 0.01),
    )


def grid_moments(weights, *grids):
    points = np.stack([grid.ravel() for grid in grids])
    return points @ weights.ravel() / weights.sum(), np.cov(
        points, aweights=weights.ravel(), bias=True
    )


@functools.cache
def noise_posterior():
    return bj.estimate(key(0), NOISE, NOISE_DATA, progress=False)


def simulate_var(dates, seed=0, names=("y", "p", "r")):
    rng = np.random.default_rng(seed)
    lag = np.array([[0.6, 0.0, -0.2], [0.2, 0.5, 0.0], [0.2, 0.3, 0.7]])
    impact = np.array([[0.8, -0.4, -0.3], [0.3, 0.5, -0.2], [0.3, 0.2, 0.5]])
    rows = [np.zeros(3)]
    for _ in range(dates):
        rows.append(0.2 + lag @ rows[-1] + impact @ rng.normal(size=3))
    return quarterly(rows[1:], names)


VAR_DATA = simulate_var(60)


@functools.cache
def var_posterior():
    return bj.estimate(key(0), bj.models.var(list(VAR_DATA), 1), VAR_DATA)


def reference_point(column):
    return pd.read_csv(shared("reference/sw_parameters.csv"), index_col=0)[
        column
    ].to_dict()


AS_POINT = {
    "tau": 3.513,
    "kappa": 0.663,
    "psi1": 1.462,
    "psi2": 0.502,
    "rA": 0.177,
    "piA": 4.757,
    "gammaQ": 0.446,
}
AS_POINT |= {
    "rho_R": 0.803,
    "rho_g": 0.995,
    "rho_z": 0.978,
    "sigma_R": 0.257,
    "sigma_g": 0.943,
    "sigma_z": 0.154,
}
