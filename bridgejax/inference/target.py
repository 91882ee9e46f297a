"""A model's posterior as a density on free space, for the SMC engine.

A point of free space is a flat vector of unbounded numbers, which `Prior.constrain`
maps to the parameters. `size` is its length. A random likelihood is a function of such
a point and of its filter's *seeds*, which are None for any other.
"""

import dataclasses
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from bridgejax.backend.arrays import bookkeeping, xp
from bridgejax.backend.keys import fold_in
from bridgejax.backend.parallel import vectorised
from bridgejax.backend.runtime import concatenate, host_generator, take, to_numpy
from bridgejax.backend.status import Status
from bridgejax.errors import SamplerError, listing, warn
from bridgejax.families.posteriors import ExactPosterior
from bridgejax.families.prior import Params, Prior
from bridgejax.families.protocol import SEEDS, Family
from bridgejax.families.scoring import (
    describe_failures,
    name_the_culprit,
    score,
    scores,
)
from bridgejax.filters.seeds import SEED_COUNT
from bridgejax.priors.marginal import NumpyroMarginal
from bridgejax.smc.particles import Particles

#: Points of free space, on a device or on the host.
Points = Array | np.ndarray

#: Prior draws that measure the valid share of the prior, and supply a search's starts.
PRIOR_DRAWS = 2048
#: The most batches of prior draws in which to look for enough valid ones.
_MOST_BATCHES = 200
#: With fewer prior draws than this, their valid share is not judged.
_FEWEST_TO_GIVE_UP = 4000
#: `Target.terms` pads its points to at least so many.
_LEAST_PADDED = 2048
#: The share of the mass that floats may lose without a warning.
_MOST_LOST = 0.02


class Unpacked(NamedTuple):
    """Parameters, their log prior density, and the log Jacobian from free space."""

    params: Params
    log_prior: Array
    log_jacobian: Array


class PriorDraws(NamedTuple):
    """Draws from the prior at which the model has a likelihood.

    Attributes:
        particles: the draws, on the host.
        tried: the number of all draws.
        computed_share: the share of those that have a likelihood.
        valid_share: the share at which the model is valid. It includes draws whose
            likelihood is zero: those that cannot have given the data, and those so far
            out in a heavy tail that only the arithmetic fails.
        remote_share: the share of the second kind.
    """

    particles: Particles
    tried: int
    computed_share: float
    valid_share: float
    remote_share: float


def _unpack(free: Array, prior: Prior, exact: ExactPosterior | None) -> Unpacked:
    params, log_jacobian = prior.constrain(free)
    log_prior = prior.log_prob(params) if exact is None else exact.log_prior(params)
    return Unpacked(params, log_prior, log_jacobian)


def unpack(free: Points, prior: Prior, exact: ExactPosterior | None = None) -> Unpacked:
    """Map (points, size) to parameters. A closed form supplies their prior density."""
    chex.assert_rank(free, 2)
    return vectorised(_unpack, free, prior, exact)


def _pack(params: Params, prior: Prior) -> Array:
    free = prior.unconstrain(params)
    if (tails := prior.tails) is not None:
        free, _ = tails.hold(free)
    farthest = -jnp.log(jnp.finfo(free.dtype).eps)
    return jnp.where(jnp.isinf(free), jnp.sign(free) * farthest, free)


def pack(params: Params, prior: Prior) -> Array:
    """Undo `unpack`. A value that rounded onto a bound is moved just inside."""
    free = vectorised(_pack, params, prior)
    tails = prior.tails
    return free if tails is None else jnp.asarray(tails.spread(np.asarray(free)))


def with_seeds(params: Params, seeds: Points | None) -> Params:
    """The parameters as a filter takes them."""
    return params if seeds is None else {**params, SEEDS: seeds}


def seeds_for(key: Array, model: Family, count: int) -> np.ndarray | None:
    """(count, seeds) new ones for a model's filter; None unless that is random."""
    if model.state_particles is None:
        return None
    return host_generator(key).integers(2**32, size=(count, SEED_COUNT), dtype="uint32")


@bookkeeping
def _as_particles(
    free: Array,
    log_prior: Array,
    log_jacobian: Array,
    log_likelihood: Array,
    log_system_prior: Array,
) -> Particles:
    return Particles(
        position=free,
        base=log_prior + log_jacobian,
        tilt=log_likelihood + log_system_prior,
        violation=xp.zeros_like(log_system_prior),
        cache=log_likelihood,
    )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Target:
    """The tempering path from a model's prior to its posterior.

    Its particles' base is the prior, their tilt is the likelihood times any system
    prior, and their cache is the log-likelihood.

    Attributes:
        model: the model.
        sample: the data, from `model.prepare`.
        exact: the closed form, if any. It supplies a prior that depends on the data.
    """

    model: Family
    sample: Any
    exact: ExactPosterior | None = None

    @classmethod
    def of(cls, model: Family, table: pd.DataFrame) -> "Target":
        """The posterior of `model` given `table`, which is from `model.table`."""
        sample = jax.device_put(model.prepare(table))
        return cls(model, sample, model.exact(table))

    @property
    def prior(self) -> Prior:
        """The prior of the parameters, which defines free space."""
        return self.model.prior

    @property
    def size(self) -> int:
        """The dimension of free space."""
        return self.prior.size

    @property
    def is_smooth(self) -> bool:
        """Whether the likelihood has gradients: it is not random, and has no jumps."""
        return self.model.is_smooth and self.state_particles is None

    @property
    def state_particles(self) -> int | None:
        """Those of the filter, if the likelihood is random."""
        return self.model.state_particles

    def with_state_particles(self, count: int) -> "Target":
        """The same posterior, with another estimate of a random likelihood."""
        if count == self.state_particles:
            return self
        return dataclasses.replace(self, model=self.model.with_filter(particles=count))

    def draw_seeds(self, key: Array, count: int) -> np.ndarray | None:
        """New seeds for `count` points."""
        return seeds_for(key, self.model, count)

    def __call__(self, free: Array) -> Particles:
        """The particle at one (size,) point, differentiably."""
        chex.assert_rank(free, 1)
        params, log_prior, log_jacobian = _unpack(free, self.prior, self.exact)
        log_likelihood, log_system_prior, _ = score(params, self.model, self.sample)
        return _as_particles(
            free, log_prior, log_jacobian, log_likelihood, log_system_prior
        )

    def evaluate_with_status(
        self, free: Points, seeds: Points | None = None
    ) -> tuple[Particles, Array]:
        """The particles at (points, size), and their (points,) status codes."""
        params, log_prior, log_jacobian = unpack(free, self.prior, self.exact)
        log_likelihood, log_system_prior, status = scores(
            with_seeds(params, seeds), self.model, self.sample
        )
        particles = _as_particles(
            free, log_prior, log_jacobian, log_likelihood, log_system_prior
        )
        return particles._replace(seeds=seeds), status

    def evaluate(self, free: Points, seeds: Points | None = None) -> Particles:
        """The particles at (points, size), on every core or device."""
        particles, _ = self.evaluate_with_status(free, seeds)
        return particles

    def terms(
        self, free: np.ndarray, seeds: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The log prior, log Jacobian and tilt at any number of (points, size).

        The cheap map to parameters is padded to a power of two, so that it rarely
        compiles.
        """
        count = len(free)
        power_of_two = 1 << (count - 1).bit_length()
        padded = np.resize(free, (max(power_of_two, _LEAST_PADDED), self.size))
        unpacked = to_numpy(unpack(padded, self.prior, self.exact))
        params, log_prior, log_jacobian = take(unpacked, slice(count))
        scored = scores(with_seeds(params, seeds), self.model, self.sample)
        log_likelihood, log_system_prior, _ = to_numpy(scored)
        return log_prior, log_jacobian, log_likelihood + log_system_prior

    def log_density(self, free: Points, seeds: Points | None = None) -> Array:
        """The unnormalised log posterior at (points, size)."""
        particles = self.evaluate(free, seeds)
        return particles.base + particles.tilt

    def params(self, free: Points) -> Params:
        """The parameters at (points, size), on the host and in the prior's order."""
        params = unpack(free, self.prior, self.exact).params
        return {name: to_numpy(params[name]) for name in self.prior}

    def from_prior(self, key: Array, count: int) -> PriorDraws:
        """Draw `count` points at a time from the prior, until `count` are valid."""
        kept: list[Particles] = []
        statuses: list[Array] = []
        found = remote = impossible = 0
        for batch in range(_MOST_BATCHES):
            batch_key = fold_in(key, batch)
            params = self.prior.sample(batch_key, count)
            seeds = self.draw_seeds(batch_key, count)
            free = pack(params, self.prior)
            particles, status = self.evaluate_with_status(free, seeds)
            particles = to_numpy(particles)
            valid = np.isfinite(particles.base + particles.tilt)
            kept.append(take(particles, valid))
            statuses.append(status)
            if batch == 0:
                self._warn_if_unresolved(params, particles.position)
            is_impossible = np.asarray(status) == Status.IMPOSSIBLE
            impossible += int(is_impossible.sum())
            failed = ~valid & ~is_impossible
            if (tails := self.prior.tails) is not None and failed.any():
                nearer = np.clip(particles.position, *tails.remote).astype(free.dtype)
                log_density = self.log_density(nearer, seeds)
                remote += int(np.sum(failed & np.isfinite(log_density)))

            found += int(valid.sum())
            tried = (batch + 1) * count
            if found >= count:
                enough = take(concatenate(kept), slice(count))
                valid_share = (found + remote + impossible) / tried
                return PriorDraws(
                    enough, tried, found / tried, valid_share, remote / tried
                )
            at_best = found + 3 * found**0.5 + 3  # an upper bound for a Poisson mean
            if tried >= _FEWEST_TO_GIVE_UP and at_best * _MOST_BATCHES < tried:
                break

        if remote > found:
            raise SamplerError(
                f"Only {found} of {tried} prior draws have a likelihood: the priors of "
                f"{listing(self.prior.heavy_tailed)} are so vague that the model's "
                "arithmetic fails at most of their values. Make them tighter, or give "
                "them bounds."
            )
        failures = describe_failures(np.concatenate(statuses))
        reasons = failures or "the system priors exclude the others"
        culprit = name_the_culprit(self.model, params, np.asarray(status))
        raise SamplerError(
            f"Only {found} of {tried} prior draws are valid: {reasons}. Change the "
            f"model, or move the prior to where the model is valid.{culprit}"
        )

    def _warn_if_unresolved(self, params: Params, free: np.ndarray) -> None:
        """Warn about a numpyro prior whose draws do not come back from free space.

        Dependent entries, such as a Dirichlet's, have no `Tails` to hold their mass.
        """
        names = [
            name
            for name, marginal in self.prior.free.items()
            if isinstance(marginal, NumpyroMarginal)
            and name not in self.prior.heavy_tailed
        ]
        params = self.prior.flatten(params)
        returned = self.prior.flatten(self.params(free)) if names else {}
        for name in names:
            agrees = np.isclose(returned[name], params[name], rtol=0.01, atol=0.0)
            share = 1 - agrees.reshape(len(free), -1).all(axis=1).mean()
            if share > _MOST_LOST:
                warn(
                    f"The prior of {name!r} has {share:.0%} of its mass nearer to a "
                    "bound than floats can tell. The posterior and the evidence may "
                    "leave that out. Make the prior tighter."
                )

    def check_tails(self, cloud: np.ndarray, seeds: Points | None = None) -> None:
        """Warn if the likelihood still matters where a heavy tail's floats give out.

        It may fail one step beyond some of the posterior's (particles, size) draws, and
        so cut the tail off. Or it may still vary at the edge, where it is held.
        """
        tails = self.prior.tails
        if tails is None:
            return
        held = np.clip(cloud, *tails.edges).astype(cloud.dtype)
        tilt = np.asarray(self.evaluate(held, seeds).tilt)
        for side, place in np.argwhere(np.isfinite(tails.remote)):
            outward = 2 * side - 1
            is_remote = outward * (cloud[:, place] - tails.remote[side, place]) > 0
            if not is_remote.any():
                continue
            is_held = held[:, place] != cloud[:, place]
            stepped = held.copy()
            stepped[:, place] += np.where(is_held, -outward, outward)
            change = np.abs(np.asarray(self.evaluate(stepped, seeds).tilt) - tilt)
            varies = is_remote & is_held & (change > _MOST_LOST)
            fails = is_remote & ~is_held & np.isinf(change)
            cut_off = fails.mean() / tails.rates[side, place] if fails.sum() > 2 else 0
            if varies.mean() + cut_off > _MOST_LOST:
                places = self.prior.places
                (name,) = (name for name in places if np.any(places[name] == place))
                warn(
                    f"The prior of {name!r} reaches values so extreme that the model "
                    "cannot be computed, and the data do not rule them out. The "
                    "posterior and the evidence miss that part. Make the prior "
                    "tighter, or give it bounds."
                )
