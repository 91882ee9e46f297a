"""The Gibbs sampler's step for the parameters, given the data and a future path.

An update reads nothing back to the host.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bridgejax.backend.compilation import compiled
from bridgejax.backend.parallel import map_particles
from bridgejax.backend.status import Status
from bridgejax.errors import ScenarioError
from bridgejax.families.exact import ExactPosterior
from bridgejax.families.filtered import Filtered
from bridgejax.families.prior import Params
from bridgejax.families.shocks import Identification
from bridgejax.inference.identification.rotations import Rotator, candidate
from bridgejax.scenarios.samplers.draws import ParameterDraws
from bridgejax.smc.particles import select
from bridgejax.statespace.forcing import Forcing, filter_forced
from bridgejax.statespace.kalman import Steps
from bridgejax.statespace.likelihood import filter_sample
from bridgejax.statespace.sample import Sample


class Chains(NamedTuple):
    """The state of all chains, along a leading axis.

    Attributes:
        params, filtered: the parameters, and what they make of the data.
        log_weights: (chains,) -inf until a chain first accepts a proposal. From then on
            it is the weight of its rotation, or zero if the model has none.
    """

    params: Params
    filtered: Filtered
    log_weights: Array


_where = compiled(select)


@compiled
def _metropolis(key: Array, new: Array, old: Array) -> Array:
    """Which chains accept their proposals, given both log weights."""
    return -jax.random.exponential(key, new.shape) < new - old


def _redraw(
    item: tuple[Array, Params, Array], key: Array, exact: ExactPosterior
) -> Params:
    number, params, path = item
    return exact.redraw(jax.random.fold_in(key, number), params, path)


@dataclasses.dataclass(frozen=True)
class _Conjugate:
    """A draw in closed form, and a Metropolis decision on a new rotation of the shocks.

    Attributes:
        exact: the posterior of a VAR, or of the reduced form of an identified one.
        rotator: the restrictions, if it is identified.
        batches: how many batches of rotations `identify` tried for each draw.
    """

    exact: ExactPosterior
    rotator: Rotator | None
    batches: int

    def __call__(
        self, key: Array, chains: Chains, paths: Array
    ) -> tuple[Params, Array]:
        params_key, rotation_key, accept_key = jax.random.split(key, 3)
        numbers = np.arange(len(paths))
        items = (numbers, chains.params, paths)
        proposed = map_particles(_redraw, items, params_key, self.exact)
        if self.rotator is None:
            return proposed, jnp.zeros(len(paths))

        found = map_particles(
            candidate, (numbers, proposed), rotation_key, self.rotator, self.batches
        )
        accepted = _metropolis(accept_key, found.log_weight, chains.log_weights)
        new = (proposed | {"rotation": found.rotation}, found.log_weight)
        return _where(accepted, new, (chains.params, chains.log_weights))


def _log_path_density(item: tuple[Filtered, Array]) -> Array:
    """The log density of (dates, observables) values that follow the data."""
    filtered, path = item
    steps = Steps(path, jnp.ones_like(path), jnp.ones(len(path)), jnp.int32(len(path)))
    system = filtered.linear_system
    if filtered.ahead is None:
        return filter_sample(system, filtered.state, Sample(body=steps))[1]
    offset, scale = (part[: len(path)] for part in filtered.ahead)
    steps = steps._replace(values=path - offset[:, : path.shape[1]])
    forcing = Forcing.none(len(path), system.shock_count)._replace(scale=scale)
    return filter_forced(system, filtered.state, steps, forcing)[1]


@dataclasses.dataclass(frozen=True)
class _FromPosterior:
    """Draws from the posterior as proposals, accepted by the density of the path."""

    parameter_draws: ParameterDraws

    def __call__(
        self, key: Array, chains: Chains, paths: Array
    ) -> tuple[Params, Array]:
        proposal_key, accept_key = jax.random.split(key)
        proposed, filtered = self.parameter_draws.draw(proposal_key, len(paths))
        new = map_particles(_log_path_density, (filtered, paths))
        old = map_particles(_log_path_density, (chains.filtered, paths))
        accepted = _metropolis(accept_key, new, old)
        moved = (proposed, jnp.zeros(len(paths)))
        return _where(accepted, moved, (chains.params, chains.log_weights))


@dataclasses.dataclass(frozen=True)
class ParameterUpdate:
    """New parameters for every chain, given the data and that chain's path.

    Attributes:
        parameter_draws: the posterior given the data alone.
        step: from a key, the chains and their paths to new parameters and log weights.
    """

    parameter_draws: ParameterDraws
    step: _Conjugate | _FromPosterior

    @classmethod
    def of(cls, parameter_draws: ParameterDraws) -> "ParameterUpdate":
        """The conjugate step for a VAR, identified or not, and else the general one."""
        posterior = parameter_draws.posterior
        exact = parameter_draws.exact
        rotator = None
        reduced_form = posterior.reduced_form_provenance
        if reduced_form is not None and reduced_form.has_closed_form:
            identification = posterior.model.shock_meaning
            assert isinstance(identification, Identification)
            outlook = parameter_draws.origin.future.outlook
            exact = identification.reduced.exact(posterior.data, outlook)
            rotator = Rotator.of(posterior.model, posterior.data, posterior.diagnostics)

        if exact is None or not exact.conjugate:
            return cls(parameter_draws, _FromPosterior(parameter_draws))
        batches = posterior.diagnostics.get("batches", 1)
        return cls(parameter_draws, _Conjugate(exact, rotator, batches))

    def check(self, chains: Chains, paths: Array) -> None:
        """Refuse, before the first update, paths that the step cannot weigh."""
        if isinstance(self.step, _Conjugate):
            return
        log_densities = map_particles(_log_path_density, (chains.filtered, paths))
        if np.isnan(log_densities).all():
            raise ScenarioError(
                "The Gibbs sampler needs as many shocks and measurement errors as "
                "observables."
            )

    def __call__(self, key: Array, chains: Chains, paths: Array) -> Chains:
        """Update the chains. One stays where it is if the model fails at its proposal.

        Args:
            key: a JAX random key.
            chains: their present state.
            paths: (chains, dates, observables) the future of each.
        """
        params, log_weights = self.step(key, chains, paths)
        filtered = self.parameter_draws.filter(params)
        valid = filtered.status == Status.OK.value
        return _where(valid, Chains(params, filtered, log_weights), chains)
