"""Variances, spectra and filter gains of a linear system. Frequencies are in radians per period."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from bridgejax.backend.linalg import epsilon, inverse
from bridgejax.statespace.responses import loadings
from bridgejax.statespace.system import Block, System, stack, stationary_start

_LAGS = 1024


def variances(
    system: System, diffuse: Sequence[int], variables: Block, differences: int = 0
) -> Array:
    """The stationary variance of the variables, differenced so many times; infinite if a trend remains."""
    motion = system.dense().motion
    cov = stationary_start(motion, diffuse, motion.intercept)[0].cov
    first, rows = loadings(system, variables, differences + 1)[1], variables.lagged
    for _ in range(differences):
        first, rows = jnp.diff(first, axis=0, prepend=0.0), rows @ motion.lagged - rows
    trending = (
        jnp.abs(rows[:, np.asarray(diffuse, int)]).sum(axis=1) > epsilon(rows) ** 0.5
    )
    return jnp.where(
        trending,
        jnp.inf,
        jnp.sum(first**2, axis=(0, 2)) + jnp.sum((rows @ cov) * rows, axis=1),
    )


def band_variances(
    system: System, diffuse: Sequence[int], variables: Block, low: float, high: float
) -> Array:
    """The variance at frequencies between `low` and `high`, from the autocovariances.

    Unlike quadrature of the spectrum, this cannot miss a sharp peak. The later half of the lags is tapered.
    """
    motion = system.dense().motion
    cov = stationary_start(motion, diffuse, motion.intercept)[0].cov
    with_state = (
        variables.lagged @ cov @ motion.lagged.T + variables.impact @ motion.impact.T
    )
    rows, power = variables.lagged[None], motion.lagged
    while len(rows) < _LAGS:
        rows, power = jnp.concatenate([rows, rows @ power]), power @ power
    lags = np.arange(1, _LAGS + 1)
    taper = np.sin(np.pi * np.maximum(lags / _LAGS, 0.5)) ** 2
    weights = 2 * taper * (np.sin(lags * high) - np.sin(lags * low)) / lags
    variance = jnp.sum(variables.lagged @ cov * variables.lagged, axis=1) + jnp.sum(
        variables.impact**2, axis=1
    )
    return (
        (high - low) * variance + weights @ jnp.sum(rows * with_state[None], axis=2)
    ) / np.pi


def transfer(system: System, variables: Block, frequency: Array) -> tuple[Array, Array]:
    """The real and imaginary parts of the responses summed with weights exp(-i frequency period).

    (I - zT)^-1 = (I - T conj z)(I - 2 cos(frequency) T + T^2)^-1 keeps the algebra real, and allows unit roots.
    """
    T, R = system.dense().motion[1:]
    cos, sin = jnp.cos(frequency), jnp.sin(frequency)
    solved = inverse(jnp.eye(len(T)) - 2 * cos * T + T @ T)[0] @ R
    return variables.impact + variables.lagged @ (
        cos * solved - T @ solved
    ), -sin * variables.lagged @ solved


def spectrum(system: System, variables: Block, frequency: Array) -> Array:
    """The spectral density of each variable; its integral from -pi to pi is the variance."""
    real, imaginary = transfer(system, variables, frequency)
    return jnp.sum(real**2 + imaginary**2, axis=1) / (2 * jnp.pi)


def filter_gains(system: System, variables: Block, frequency: Array) -> Array:
    """The modulus of the two-sided smoother's response, as (variables, observables)."""
    n = len(system.observed.intercept)
    real, imaginary = transfer(system, stack(system.observed, variables), frequency)
    # A complex matrix as a real one of twice the size.
    seen, wanted = (
        jnp.block([[real[rows], -imaginary[rows]], [imaginary[rows], real[rows]]])
        for rows in (slice(n), slice(n, None))
    )
    noise = 0.0 if system.obs_cov is None else jnp.kron(jnp.eye(2), system.obs_cov)
    response = wanted[: len(wanted) // 2] @ seen.T @ inverse(seen @ seen.T + noise)[0]
    return jnp.sqrt(
        response[:, :n] ** 2 + response[:, n:] ** 2 + jnp.finfo(response.dtype).tiny
    )
