"""Priors on what a model implies: Andrle and Bruha (2017), equations (30) and (31)."""

import functools
from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
from jax import Array

from bridgejax.backend.constants import isolated
from bridgejax.backend.fingerprints import fingerprint
from bridgejax.errors import ModelError
from bridgejax.families.extensions.derived import (
    Derived,
    Remeasured,
    extendable,
    layers,
)
from bridgejax.families.extensions.properties import STATISTICS, Properties
from bridgejax.families.linear import LinearModel
from bridgejax.families.prior import Params, Prior
from bridgejax.families.protocol import Family
from bridgejax.families.recipes import built_in
from bridgejax.paths.gaussian import LinearGaussian
from bridgejax.paths.law import PathLaw
from bridgejax.priors.marginal import Marginal
from bridgejax.priors.numpyro_laws import NumpyroMarginal
from bridgejax.statespace.system import System
from bridgejax.system_priors import SystemPrior


class Composite(Derived):
    """A model whose prior is multiplied by the densities of some of its properties.

    Attributes:
        system_priors: those that it adds to any that its base has.
    """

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
    return STATISTICS[entry["kind"]](solved, *entry["arguments"])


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
