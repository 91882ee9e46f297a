"""Variances, spectra and filter gains of a linear system.

Frequencies are in radians per period. `diffuse` lists the entries of x that have no
stationary law.
"""

from collections.abc import Sequence

import chex
import jax.numpy as jnp
import numpy as np
from jax import Array

from bridgejax.backend.linalg import epsilon, inverse
from bridgejax.statespace.responses import loadings
from bridgejax.statespace.system import Block, System, stack, stationary_start

#: The number of autocovariances behind a band's variance: a power of two.
_LAGS = 1024


def _stationary_cov(motion: Block, diffuse: Sequence[int]) -> Array:
    # Giving any mean saves solving for the stationary one.
    start, _ = stationary_start(motion, diffuse, mean=motion.intercept)
    return start.dense_cov


def variances(
    system: System, diffuse: Sequence[int], variables: Block, differences: int = 0
) -> Array:
    """(variables,) after so many differences; infinite where a trend remains."""
    chex.assert_shape(variables.lagged, (None, system.size))
    motion = system.dense().motion
    cov = _stationary_cov(motion, diffuse)

    # A difference loads on the shocks of its last few dates, and on the state before.
    on_shocks = loadings(system, variables, differences + 1).on_shocks
    on_state = variables.lagged
    for _ in range(differences):
        on_shocks = jnp.diff(on_shocks, axis=0, prepend=0.0)
        on_state = on_state @ motion.lagged - on_state

    on_trends = on_state[:, np.asarray(diffuse, int)]
    trending = jnp.abs(on_trends).sum(axis=1) > epsilon(on_state) ** 0.5
    from_shocks = jnp.sum(on_shocks**2, axis=(0, 2))
    from_state = jnp.sum((on_state @ cov) * on_state, axis=1)
    return jnp.where(trending, jnp.inf, from_shocks + from_state)


def band_variances(
    system: System, diffuse: Sequence[int], variables: Block, low: float, high: float
) -> Array:
    """The (variables,) variances between two frequencies, from the autocovariances.

    Unlike quadrature of the spectrum, this cannot miss a sharp peak.
    """
    chex.assert_shape(variables.lagged, (None, system.size))
    motion = system.dense().motion
    cov = _stationary_cov(motion, diffuse)
    through_lag = variables.lagged @ cov @ motion.lagged.T
    with_state = through_lag + variables.impact @ motion.impact.T

    # The loadings on x_t of the variables 1 to _LAGS periods later, by doubling.
    on_state = variables.lagged[None]
    power = motion.lagged
    while len(on_state) < _LAGS:
        on_state = jnp.concatenate([on_state, on_state @ power])
        power = power @ power

    from_state = jnp.sum(variables.lagged @ cov * variables.lagged, axis=1)
    variance = from_state + jnp.sum(variables.impact**2, axis=1)
    at_lag_zero = (high - low) * variance
    autocovariances = jnp.sum(on_state * with_state[None], axis=2)
    return (at_lag_zero + _band_weights(low, high) @ autocovariances) / np.pi


def _band_weights(low: float, high: float) -> np.ndarray:
    """The integral of 2 cos(lag frequency) over the band, tapered in the later half."""
    lags = np.arange(1, _LAGS + 1)
    taper = np.sin(np.pi * np.maximum(lags / _LAGS, 0.5)) ** 2
    return 2 * taper * (np.sin(lags * high) - np.sin(lags * low)) / lags


def transfer(system: System, variables: Block, frequency: Array) -> tuple[Array, Array]:
    """The sum of the impulse responses, with weights z^period, z = exp(-i frequency).

    For the transition matrix T,

        (I - zT)^-1 = (I - T conj z) (I - 2 cos(frequency) T + T^2)^-1,

    which keeps the algebra real and allows unit roots.

    Returns:
        The real and the imaginary part, each (variables, shocks).
    """
    chex.assert_shape(variables.lagged, (None, system.size))
    motion = system.dense().motion
    T = motion.lagged
    cos = jnp.cos(frequency)
    sin = jnp.sin(frequency)
    inverted, _ = inverse(jnp.eye(len(T)) - 2 * cos * T + T @ T)
    solved = inverted @ motion.impact
    real = variables.impact + variables.lagged @ (cos * solved - T @ solved)
    imaginary = -sin * variables.lagged @ solved
    return real, imaginary


def spectrum(system: System, variables: Block, frequency: Array) -> Array:
    """The (variables,) spectral densities at one frequency.

    The integral of each from -pi to pi is the variance.
    """
    real, imaginary = transfer(system, variables, frequency)
    return jnp.sum(real**2 + imaginary**2, axis=1) / (2 * jnp.pi)


def _as_real(real: Array, imaginary: Array) -> Array:
    """A complex matrix as a real one of twice the size."""
    return jnp.block([[real, -imaginary], [imaginary, real]])


def filter_gains(system: System, variables: Block, frequency: Array) -> Array:
    """How much of a wave in each observable the two-sided smoother passes on.

    Returns:
        (variables, observables), the modulus of the smoother's frequency response.
    """
    count = len(system.observed.intercept)
    real, imaginary = transfer(system, stack(system.observed, variables), frequency)
    observed = _as_real(real[:count], imaginary[:count])
    wanted = _as_real(real[count:], imaginary[count:])
    noise = 0.0 if system.obs_cov is None else jnp.kron(jnp.eye(2), system.obs_cov)

    cross_spectrum = wanted[: len(wanted) // 2] @ observed.T
    precision, _ = inverse(observed @ observed.T + noise)
    response = cross_spectrum @ precision
    squared = response[:, :count] ** 2 + response[:, count:] ** 2
    # The smallest number keeps the derivative finite at a gain of zero.
    return jnp.sqrt(squared + jnp.finfo(response.dtype).tiny)
