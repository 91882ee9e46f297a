"""System priors: priors on what a model implies, equations (30) and (31) of Andrle and Bruha (2017)."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bridgejax.backend.constants import constant, isolated
from bridgejax.errors import ModelError, distinct_names, unknown
from bridgejax.families.extensions.derived import Derived, extendable, layers
from bridgejax.families.extensions.measurement import Remeasured
from bridgejax.families.filtered import Filtered
from bridgejax.families.linear import LinearModel
from bridgejax.families.prior import Params, Prior
from bridgejax.families.protocol import Family
from bridgejax.families.recipes import built_in
from bridgejax.statespace import spectra
from bridgejax.statespace.responses import loadings, outputs
from bridgejax.statespace.system import Block, System

_CUTOFF_PERIODS = np.geomspace(2.0, 400.0, 24)


@dataclasses.dataclass(frozen=True)
class Properties:
    """The solved model, by name. Periods are those of the data; measurement error counts only in `gain`."""

    _model: Family
    _system: System
    _diffuse: tuple[int, ...]

    def _block(self, names: str | Sequence[str]) -> Block:
        known = self._model.observables + self._model.states
        for name in distinct_names("variables", names):
            if name not in known:
                raise ModelError(unknown("variable", name, known))
        return outputs(self._system).rows(
            np.array([known.index(name) for name in distinct_names("variables", names)])
        )

    def responses(self, variables: str | Sequence[str], periods: int) -> Array:
        """Responses to one standard deviation, as (period from 0, variable, shock)."""
        return loadings(self._system, self._block(variables), periods)[1]

    def variance(self, variable: str, differences: int = 0) -> Array:
        """The stationary variance, after differencing so many times."""
        return spectra.variances(
            self._system, self._diffuse, self._block(variable), differences
        )[0]

    def spectrum(self, variable: str, frequencies: Any) -> Array:
        """The spectral density at frequencies in radians."""
        return jax.vmap(
            lambda at: spectra.spectrum(self._system, self._block(variable), at)[0]
        )(jnp.atleast_1d(frequencies))

    def gain(self, state: str, observable: str, period: Any) -> Array:
        """The share of a wave of this period in `observable` that the smoother passes on to `state`."""
        if observable not in self._model.observables:
            raise ModelError(unknown("observable", observable, self._model.observables))
        gains = spectra.filter_gains(
            self._system, self._block(state), 2 * jnp.pi / period
        )
        return gains[0, self._model.observables.index(observable)]

    def largest_root(self) -> Array:
        """The largest modulus among the roots of the states that are not diffuse, by repeated squaring."""
        stable = 1.0 - np.isin(np.arange(self._system.size), self._diffuse)

        def square(power: Array, _: None) -> tuple[Array, Array]:
            size = jnp.maximum(jnp.abs(power).max(), 1e-30)
            return (power / size) @ (power / size), jnp.log(size)

        logs = jax.lax.scan(
            square,
            self._system.dense().motion.lagged * np.outer(stable, stable),
            length=20,
        )[1]
        return jnp.exp(logs @ 0.5 ** np.arange(20))


def _settling(
    solved: Properties, variables: Sequence[str], periods: int, total: int
) -> Array:
    sizes = jnp.abs(solved.responses(variables, total)).sum(axis=2)
    return sizes[:periods].sum(axis=0) / sizes.sum(axis=0)


def _band_share(
    solved: Properties, variable: str, shortest: float, longest: float
) -> Array:
    band = (2 * np.pi / longest, 2 * np.pi / shortest)
    inside = spectra.band_variances(
        solved._system, solved._diffuse, solved._block(variable), *band
    )[0]
    return inside / solved.variance(variable)


def _cutoff(solved: Properties, state: str, observable: str) -> Array:
    """Where the gain first crosses one half, interpolated on a logit scale; NaN if it never does."""
    gains = jnp.clip(
        jax.vmap(lambda period: solved.gain(state, observable, period))(
            constant(_CUTOFF_PERIODS)
        ),
        1e-9,
        1 - 1e-6,
    )
    logits = jnp.log(gains / (1 - gains))
    crosses = logits[1:] * logits[:-1] <= 0
    at = jnp.argmax(crosses)
    share = logits[at] / (logits[at] - logits[at + 1])
    return jnp.where(
        crosses.any(),
        _CUTOFF_PERIODS[0] * (_CUTOFF_PERIODS[1] / _CUTOFF_PERIODS[0]) ** (at + share),
        jnp.nan,
    )


_STATISTICS: dict[str, Callable[..., Array]] = {
    "stationary": Properties.largest_root,
    "settling": _settling,
    "band_share": _band_share,
    "gain": Properties.gain,
    "cutoff": _cutoff,
    "variance_ratio": lambda solved, top, bottom, d: (
        solved.variance(top, d[0]) / solved.variance(bottom, d[1])
    ),
}


class Composite(Derived):
    """A model whose prior is multiplied by the densities of some of its properties."""

    def __init__(
        self, base: LinearModel, system_priors: Sequence[Mapping[str, Any]]
    ) -> None:
        super().__init__(base)
        self.system_priors = tuple(system_priors)
        self.system_prior_names += tuple(
            f"{entry['kind']}{list(entry.get('arguments', ()))}"
            for entry in system_priors
        )
        self._laws = [
            Prior({"a system prior": entry["prior"]}).free.get("a system prior")
            for entry in system_priors
        ]
        if None in self._laws:
            raise ModelError(
                "A system prior must be a distribution, from bridgejax.priors or numpyro, not a number."
            )
        self.system_prior_names += tuple(
            str(law.describe()) for law in self._laws if law is not None
        )
        jax.eval_shape(
            lambda params: self.statistics(params, base.solve(params).system),
            base.prior.placeholders(),
        )

    def statistics(self, params: Params, system: System) -> list[Array]:
        """The value of each property that has a prior."""
        solved = Properties(self.base, system, self.diffuse_entries)
        return [
            isolated(functools.partial(entry["function"], params, solved))
            if "function" in entry
            else _STATISTICS[entry["kind"]](solved, *entry["arguments"])
            for entry in self.system_priors
        ]

    def log_system_prior(self, params: Params, filtered: Filtered) -> Array:
        """The sum of the log densities; an array's entries count independently."""
        assert filtered.system is not None
        total = self.base.log_system_prior(params, filtered)
        for law, value in zip(
            self._laws, self.statistics(params, filtered.system), strict=True
        ):
            assert law is not None
            total += jax.vmap(law.log_prob)(
                jnp.asarray(value, float).reshape(-1, *law.shape)
            ).sum()
        return total


@built_in
def with_system_priors(model: Family, *system_priors: Mapping[str, Any]) -> LinearModel:
    """`model` with further priors from `bridgejax.system_priors`. The evidence is normalised for them."""
    if not system_priors or not all(
        isinstance(entry, Mapping) and "prior" in entry for entry in system_priors
    ):
        raise ModelError(
            "Give one or more priors from bridgejax.system_priors, one for each argument."
        )
    base = extendable(model, "with_system_priors")
    if any(isinstance(layer, Remeasured) for layer in layers(base)) and any(
        entry["kind"] in ("gain", "cutoff") for entry in system_priors
    ):
        raise ModelError(
            "A gain assumes that every series is seen at every date. Add such priors before judgements and frequencies."
        )
    return Composite(base, system_priors)
