"""Priors on what a model implies: Andrle and Bruha (2017), equations (30) and (31)."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from bridgejax.backend.constants import constant, isolated
from bridgejax.backend.fingerprints import fingerprint
from bridgejax.backend.parallel import map_particles
from bridgejax.backend.runtime import to_numpy
from bridgejax.errors import ModelError, distinct_names, unknown
from bridgejax.families.extensions.derived import (
    Derived,
    Remeasured,
    extendable,
    layers,
)
from bridgejax.families.linear import LinearModel
from bridgejax.families.prior import Params, Prior
from bridgejax.families.protocol import Family
from bridgejax.families.recipes import built_in
from bridgejax.paths.gaussian import LinearGaussian
from bridgejax.paths.law import PathLaw
from bridgejax.priors.marginal import Marginal, NumpyroMarginal
from bridgejax.statespace import spectra
from bridgejax.statespace.responses import loadings, outputs
from bridgejax.statespace.system import Block, System
from bridgejax.system_priors import SystemPrior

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

    Variables are observables or states, and periods are those of the data. Measurement
    error counts only in `gain`. Every method is traceable, and raises a `ModelError`
    for a name that the model lacks.
    """

    _model: Family
    _system: System
    _diffuse: tuple[int, ...]

    def responses(self, variables: str | Sequence[str], periods: int) -> Array:
        """(periods, variables, shocks) responses to one sd, from the impact on."""
        _, on_shocks = loadings(self._system, self._block(variables), periods)
        return on_shocks

    def variance(self, variable: str, differences: int = 0) -> Array:
        """The variance after so many differences; infinite if a trend remains."""
        block = self._block(variable)
        return spectra.variances(self._system, self._diffuse, block, differences)[0]

    def spectrum(self, variable: str, frequencies: ArrayLike) -> Array:
        """(frequencies,) the spectral density at one or several, in radians.

        Its integral from -pi to pi is the variance.
        """

        def density(frequency: Array) -> Array:
            return spectra.spectrum(self._system, self._block(variable), frequency)[0]

        return jax.vmap(density)(jnp.atleast_1d(frequencies))

    def gain(self, state: str, observable: str, period: Array | float) -> Array:
        """The share of an observable's waves that the smoother passes on to a state."""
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
_STATISTICS: dict[str, Callable[..., Array]] = {
    "stationary": Properties.largest_root,
    "settling": _settling,
    "band_share": _band_share,
    "gain": Properties.gain,
    "cutoff": _cutoff,
    "variance_ratio": _variance_ratio,
}


class Composite(Derived):
    """A model whose prior is multiplied by the densities of some of its properties."""

    # The names and the laws describe the rest of each entry.
    _function_attributes = ("system_priors",)

    def __init__(self, base: LinearModel, system_priors: Sequence[SystemPrior]) -> None:
        super().__init__(base)
        self.system_priors = tuple(entry.copy() for entry in system_priors)
        self._laws = [_law(entry) for entry in system_priors]
        for entry in system_priors:
            arguments = list(entry.get("arguments", ()))
            self.system_prior_names += (f"{entry['kind']}{arguments}",)
        self.system_prior_names += tuple(str(law.describe()) for law in self._laws)

        def statistics(params: Params) -> list[Array]:
            return self.statistics(params, base.solve(params).system)

        # Tracing once reports an unknown name now, rather than during estimation.
        jax.eval_shape(statistics, base.prior.placeholders())

    @functools.cached_property
    def _system_shapes(self) -> System:
        def system(params: Params) -> System:
            return self.base.solve(params).system

        return jax.eval_shape(system, self.prior.placeholders())

    def _fingerprints(self) -> tuple[str | None, ...]:
        own = [entry for entry in self.system_priors if "function" in entry]
        if not own:
            return ()

        def statistics(params: Params, system: System) -> list[Array]:
            solved = self._properties(system)
            return [entry["function"](params, solved) for entry in own]

        params = self.prior.placeholders()
        return (fingerprint(statistics, params, self._system_shapes),)

    def _properties(self, system: System) -> Properties:
        return Properties(self.base, system, self.trend_entries)

    def statistics(self, params: Params, system: System) -> list[Array]:
        """One array for each of `system_priors`, at one draw. Traceable."""
        solved = self._properties(system)
        return [_statistic(entry, params, solved) for entry in self.system_priors]

    def _own_system(self, params: Params, law: PathLaw) -> System:
        """The law's, unless it has dates, kept values or other observables."""
        assert isinstance(law, LinearGaussian)
        shapes, own = (
            jax.tree.map(jnp.shape, x) for x in (law.system, self._system_shapes)
        )
        return law.system if shapes == own else self.solve(params).system

    def log_system_prior(self, params: Params, law: PathLaw) -> Array:
        """The sum of the log densities. An array's entries count independently."""
        total = self.base.log_system_prior(params, law)
        statistics = self.statistics(params, self._own_system(params, law))
        for prior, statistic in zip(self._laws, statistics, strict=True):
            entries = jnp.asarray(statistic, float).reshape(-1, *prior.shape)
            total += jax.vmap(prior.log_prob)(entries).sum()
        return total


def _law(entry: SystemPrior) -> Marginal | NumpyroMarginal:
    """The distribution of a system prior, checked like that of a parameter."""
    name = "a system prior"
    free = Prior({name: entry["prior"]}).free
    if name not in free:
        raise ModelError(
            "A system prior must be a distribution, from bridgejax.priors or numpyro, "
            "not a number."
        )
    return free[name]


def _statistic(entry: SystemPrior, params: Params, solved: Properties) -> Array:
    if "function" in entry:
        return isolated(functools.partial(entry["function"], params, solved))
    return _STATISTICS[entry["kind"]](solved, *entry["arguments"])


def _statistics_at(params: Params, model: Composite) -> list[Array]:
    return model.statistics(params, model.solve(params).system)


def system_prior_properties(model: Family, params: Params) -> dict[str, np.ndarray]:
    """The properties that have system priors, numbered, at each draw."""
    properties: dict[str, np.ndarray] = {}
    for layer in layers(model):
        if not isinstance(layer, Composite):
            continue
        statistics = to_numpy(map_particles(_statistics_at, params, layer))
        for entry, values in zip(layer.system_priors, statistics, strict=True):
            number = len(properties) + 1
            properties[f"{number}. {entry['kind']}"] = values
    return properties


@built_in
def with_system_priors(model: Family, *system_priors: SystemPrior) -> LinearModel:
    """`model`, with further priors on what it implies.

    Args:
        model: a state-space model.
        *system_priors: one or more from `bridgejax.system_priors`.

    Returns:
        A model whose evidence is normalised for them. `bridgejax.sample_prior` shows
        their effect.

    Raises:
        ModelError: if the model cannot be extended, a prior is malformed or names an
            unknown variable, or a gain is asked of a model that has judgements or mixed
            frequencies.

    Examples:
        >>> import bridgejax as bj
        >>> model = bj.models.trend_cycle(["gdp"], {"gdp": bj.trends.random_walk()})
        >>> settles = bj.system_priors.settling("gdp_cycle", periods=12)
        >>> bj.models.with_system_priors(model, settles)
        <trend_cycle of gdp: 2 shocks, 3 parameters>
    """
    well_formed = all(
        isinstance(entry, Mapping) and "prior" in entry for entry in system_priors
    )
    if not system_priors or not well_formed:
        raise ModelError(
            "Give one or more priors from bridgejax.system_priors, one for each "
            "argument."
        )
    base = extendable(model, "with_system_priors")
    remeasured = any(isinstance(layer, Remeasured) for layer in layers(base))
    uses_gain = any(entry["kind"] in ("gain", "cutoff") for entry in system_priors)
    if remeasured and uses_gain:
        raise ModelError(
            "A gain assumes that every series is seen at every date. "
            "Add such priors before judgements and frequencies."
        )
    return Composite(base, system_priors)
