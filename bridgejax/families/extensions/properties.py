"""The properties of a solved model on which system priors can be put."""

import dataclasses
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from bridgejax.backend.constants import constant
from bridgejax.errors import ModelError, distinct_names, unknown
from bridgejax.families.protocol import Family
from bridgejax.statespace import spectra
from bridgejax.statespace.responses import loadings, outputs
from bridgejax.statespace.system import Block, System

#: The periods between which a cutoff is interpolated, evenly spaced in logs.
_CUTOFF_PERIODS = np.geomspace(2.0, 400.0, 24)
#: Gains are clipped to this range, so that their logits are finite.
_GAIN_RANGE = (1e-9, 1 - 1e-6)
#: The largest root is read from the transition matrix to the power 2^_SQUARINGS.
_SQUARINGS = 20
#: Keeps a power that has vanished from being divided by zero.
_SMALLEST_NORM = 1e-30


@dataclasses.dataclass(frozen=True)
class Properties:
    """The solved model, by name: what the function of `system_priors.on` is given.

    Periods are those of the data. Measurement error counts only in `gain`. Every method
    is traceable, and raises a `ModelError` for a name that the model lacks.

    Attributes:
        _model: gives the names.
        _system: the model at one parameter draw.
        _diffuse: the entries of the state that have a flat start.
    """

    _model: Family
    _system: System
    _diffuse: tuple[int, ...]

    def responses(self, variables: str | Sequence[str], periods: int) -> Array:
        """Responses to shocks of one standard deviation.

        Args:
            variables: observables or states.
            periods: how many, of which the first is the impact.

        Returns:
            (periods, variables, shocks).
        """
        _, on_shocks = loadings(self._system, self._block(variables), periods)
        return on_shocks

    def variance(self, variable: str, differences: int = 0) -> Array:
        """The stationary variance.

        Args:
            variable: an observable or a state.
            differences: how many times it is differenced first.

        Returns:
            A scalar, which is infinite if a trend remains.
        """
        block = self._block(variable)
        return spectra.variances(self._system, self._diffuse, block, differences)[0]

    def spectrum(self, variable: str, frequencies: ArrayLike) -> Array:
        """The spectral density, whose integral from -pi to pi is the variance.

        Args:
            variable: an observable or a state.
            frequencies: one or several, in radians.

        Returns:
            (frequencies,).
        """

        def density(frequency: Array) -> Array:
            return spectra.spectrum(self._system, self._block(variable), frequency)[0]

        return jax.vmap(density)(jnp.atleast_1d(frequencies))

    def gain(self, state: str, observable: str, period: Array | float) -> Array:
        """The share of a wave in an observable that the smoother passes on to a state.

        Args:
            state: a state.
            observable: an observable.
            period: the wave's length.

        Returns:
            A scalar.
        """
        observables = self._model.observables
        if observable not in observables:
            raise ModelError(unknown("observable", observable, observables))
        block = self._block(state)
        frequency = jnp.asarray(2 * jnp.pi / period)
        gains = spectra.filter_gains(self._system, block, frequency)
        return gains[0, observables.index(observable)]

    def largest_root(self) -> Array:
        """The largest modulus among the roots of the states that are not diffuse.

        It is the limit of |T^n|^(1/n), for the transition T. Repeated squaring gives
        the power, which is rescaled each time so that it stays finite.

        Returns:
            A scalar.
        """
        stable = 1.0 - np.isin(np.arange(self._system.size), self._diffuse)
        transition = self._system.dense().motion.lagged * np.outer(stable, stable)

        def square(power: Array, _: None) -> tuple[Array, Array]:
            norm = jnp.maximum(jnp.abs(power).max(), _SMALLEST_NORM)
            return (power / norm) @ (power / norm), jnp.log(norm)

        _, log_norms = jax.lax.scan(square, transition, length=_SQUARINGS)
        return jnp.exp(log_norms @ 0.5 ** np.arange(_SQUARINGS))

    def _block(self, variables: str | Sequence[str]) -> Block:
        """The equations of some observables or states."""
        known = self._model.observables + self._model.states
        rows = []
        for name in distinct_names("variables", variables):
            if name not in known:
                raise ModelError(unknown("variable", name, known))
            rows.append(known.index(name))
        return outputs(self._system).rows(np.array(rows))


def _settling(
    solved: Properties, variables: Sequence[str], periods: int, total: int
) -> Array:
    """For each variable, the share of its absolute responses that come early."""
    sizes = jnp.abs(solved.responses(variables, total)).sum(axis=2)
    return sizes[:periods].sum(axis=0) / sizes.sum(axis=0)


def _band_share(
    solved: Properties, variable: str, shortest: float, longest: float
) -> Array:
    """The share of the variance in waves between these two periods."""
    low = 2 * np.pi / longest
    high = 2 * np.pi / shortest
    block = solved._block(variable)
    inside = spectra.band_variances(solved._system, solved._diffuse, block, low, high)
    return inside[0] / solved.variance(variable)


def _cutoff(solved: Properties, state: str, observable: str) -> Array:
    """The period at which the gain first crosses one half; NaN if it never does.

    The logit of the gain is interpolated linearly in the log of the period.
    """

    def gain(period: Array) -> Array:
        return solved.gain(state, observable, period)

    gains = jnp.clip(jax.vmap(gain)(constant(_CUTOFF_PERIODS)), *_GAIN_RANGE)
    logits = jnp.log(gains / (1 - gains))
    crosses = logits[1:] * logits[:-1] <= 0
    before = jnp.argmax(crosses)
    fraction = logits[before] / (logits[before] - logits[before + 1])
    shortest, second = _CUTOFF_PERIODS[:2]
    found = crosses.any()
    period = shortest * (second / shortest) ** (before + fraction)
    return jnp.where(found, period, jnp.nan)


def _variance_ratio(
    solved: Properties, numerator: str, denominator: str, differences: Sequence[int]
) -> Array:
    """The ratio of two variances, each after its own number of differences."""
    above = solved.variance(numerator, differences[0])
    below = solved.variance(denominator, differences[1])
    return above / below


#: For each `kind` of `bridgejax.system_priors`, the function of the solved model and
#: the prior's `arguments`.
STATISTICS: dict[str, Callable[..., Array]] = {
    "stationary": Properties.largest_root,
    "settling": _settling,
    "band_share": _band_share,
    "gain": Properties.gain,
    "cutoff": _cutoff,
    "variance_ratio": _variance_ratio,
}
