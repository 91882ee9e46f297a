"""The standard deviations and correlations of shocks or of measurement errors."""

import dataclasses
import numbers
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bridgejax.backend.linalg import rounding_error
from bridgejax.backend.scalars import Scalar, array_module, as_vector
from bridgejax.errors import ModelError, dictionary, unknown
from bridgejax.families.prior import Params

#: A number, or the name of the parameter that holds it.
Entry = float | str
Pair = tuple[int, int]


class Spread(NamedTuple):
    """A `Covariance` at one draw: sds that are not negative, and any correlations."""

    sds: Array
    correlations: Array | None

    def loading(self) -> tuple[Array, Array]:
        """The lower Cholesky factor of the covariance, and whether it is one."""
        if self.correlations is None:
            return jnp.diag(self.sds), jnp.asarray(True)
        factor, valid = _lower_factor(jnp.asarray(self.correlations))
        return self.sds[:, None] * factor, valid


@dataclasses.dataclass(frozen=True)
class Covariance:
    """A covariance matrix of numbers and parameters. A pair left out has none."""

    sds: tuple[Entry, ...]
    correlations: Mapping[Pair, Entry] = dataclasses.field(default_factory=dict)
    covariances: Mapping[Pair, Entry] = dataclasses.field(default_factory=dict)

    def at(self, params: Params) -> Spread:
        """The values at one draw. Traceable."""

        def value(entry: Entry) -> Scalar:
            return params[entry] if isinstance(entry, str) else entry

        sds = abs(as_vector([value(sd) for sd in self.sds]))
        pairs = {**self.correlations, **self.covariances}
        if not pairs:
            return Spread(sds, None)
        given = as_vector([0.0, *map(value, pairs.values())])
        size = len(self.sds)
        places = np.zeros((size, size), int)
        for place, (i, j) in enumerate(pairs, start=1):
            places[i, j] = places[j, i] = place
        is_covariance = places > len(self.correlations)

        xp = array_module((sds, given))
        products = sds[:, None] * sds[None]
        moving = products > 0
        scaled = given[places] / xp.where(is_covariance & moving, products, 1.0)
        # What never moves has no correlation, and to give it a covariance is an error.
        impossible = xp.where(is_covariance & (scaled != 0), 2.0, 0.0)
        return Spread(sds, xp.where(moving, scaled, impossible) + np.eye(size))

    def matrix(self, params: Params) -> Array:
        """(size, size) at one draw. Traceable."""
        sds, correlations = self.at(params)
        if correlations is None:
            correlations = array_module(sds).eye(len(sds))
        return sds[:, None] * correlations * sds[None]


def _lower_factor(correlations: Array) -> tuple[Array, Array]:
    """Cholesky's method without pivots, so that the order of the shocks decides.

    A shock that the earlier ones determine gets a zero column.
    """
    size = len(correlations)
    rounding = rounding_error(jnp.ones(()), size)

    def eliminate(remainder: Array, step: Array) -> tuple[Array, Array]:
        pivot = remainder[step, step]
        column = remainder[step] * lax.rsqrt(jnp.where(pivot > rounding, pivot, 1.0))
        column = jnp.where((pivot > rounding) & (jnp.arange(size) >= step), column, 0.0)
        return remainder - jnp.outer(column, column), column

    remainder, columns = lax.scan(eliminate, correlations, jnp.arange(size))
    return columns.T, jnp.abs(remainder).max() <= jnp.sqrt(rounding)


def _entry(argument: str, value: object, parameters: Collection[str]) -> Entry:
    if isinstance(value, str):
        if value not in parameters:
            raise ModelError(unknown(f"parameter in {argument}", value, parameters))
        return value
    if not (isinstance(value, numbers.Real) and np.isfinite(float(value))):
        raise ModelError(
            f"{argument} takes a number or the name of a parameter in the prior, not "
            f"{value!r}."
        )
    return float(value)


def of_measurement_errors(
    given: object, observables: Sequence[str], parameters: Collection[str]
) -> Covariance | None:
    """Read the argument `measurement_error` of `dsge`."""
    sds = dictionary("measurement_error", given or None, '{"ffr": 0.1}')
    for name, sd in sds.items():
        if name not in observables:
            kind = "observable in measurement_error"
            raise ModelError(unknown(kind, name, observables))
        sds[name] = _entry("measurement_error", sd, parameters)
    if not sds:
        return None
    return Covariance(tuple(sds.get(name, 0.0) for name in observables))


def of_shocks(
    given: object, shocks: Sequence[str], parameters: Collection[str]
) -> Covariance | None:
    """Read the argument `correlation` of `dsge`."""
    example = '{("demand", "supply"): 0.3}'
    correlations: dict[Pair, Entry] = {}
    for pair, value in dictionary("correlation", given, example).items():
        if not (isinstance(pair, tuple) and len(pair) == len(set(pair)) == 2):
            raise ModelError(f"correlation needs pairs of shocks, as in {example}.")
        for name in pair:
            if name not in shocks:
                raise ModelError(unknown("shock in correlation", name, shocks))
        first, second = sorted(map(shocks.index, pair))
        if (first, second) in correlations:
            raise ModelError(f"correlation gives the pair {pair} twice.")
        entry = correlations[first, second] = _entry("correlation", value, parameters)
        if isinstance(entry, float) and abs(entry) > 1:
            raise ModelError(f"The correlation of {pair} is {entry}, outside [-1, 1].")
    return Covariance((1.0,) * len(shocks), correlations) if correlations else None
