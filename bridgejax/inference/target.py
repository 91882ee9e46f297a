"""A model's posterior as a density on free space, for the SMC engine."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from bridgejax.backend.parallel import compiled, vectorised
from bridgejax.backend.runtime import concatenate, take, to_numpy
from bridgejax.errors import SamplerError
from bridgejax.families.prior import Params, Prior
from bridgejax.families.protocol import Family
from bridgejax.families.scoring import describe_failures, score, scores
from bridgejax.smc.particles import Particles

_MOST_ROUNDS = 200


def _unpack(free: Array, prior: Prior, exact: Any) -> tuple[Params, Array, Array]:
    params, log_jacobian = prior.constrain(free)
    return (
        params,
        prior.log_prob(params) if exact is None else exact.log_prior(params),
        log_jacobian,
    )


def unpack(free: Array, prior: Prior, exact: Any = None) -> tuple[Params, Array, Array]:
    """For each point of free space: the parameters, their log prior and the log Jacobian."""
    return vectorised(_unpack, free, prior, exact)


def _pack(params: Params, prior: Prior) -> Array:
    free = prior.unconstrain(params)
    return jnp.where(
        jnp.isinf(free), jnp.sign(free) * -jnp.log(jnp.finfo(free.dtype).eps), free
    )


def pack(params: Params, prior: Prior) -> Array:
    """The points of free space for a batch of parameters. A value that rounded onto a bound is moved just inside."""
    return vectorised(_pack, params, prior)


@compiled
def _assemble(
    free: Array, prior: list[Array], log_likelihood: Array, factor: Array
) -> Particles:
    return Particles(
        free,
        prior[0] + prior[1],
        log_likelihood + factor,
        jnp.zeros_like(factor),
        log_likelihood,
    )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Target:
    """The base is the prior and the tilt is the likelihood, times any system prior. The cache is the log-likelihood."""

    model: Family
    sample: Any
    exact: Any = None  # supplies a prior that depends on the data

    @classmethod
    def of(cls, model: Family, table: pd.DataFrame) -> "Target":
        """The posterior given `table`."""
        return cls(model, jax.device_put(model.prepare(table)), model.exact(table))

    @property
    def size(self) -> int:
        """The dimension of free space."""
        return self.model.prior.size

    def __call__(self, free: Array) -> Particles:
        """One particle, differentiably."""
        params, *prior = _unpack(free, self.model.prior, self.exact)
        return _assemble(free, prior, *score(params, self.model, self.sample)[:2])

    def evaluate_with_status(self, free: Array) -> tuple[Particles, Array]:
        """All particles on the tuned path, and their status codes."""
        params, *prior = unpack(free, self.model.prior, self.exact)
        log_likelihood, factor, status = scores(params, self.model, self.sample)
        return _assemble(free, prior, log_likelihood, factor), status

    def evaluate(self, free: Array) -> Particles:
        """All particles on the tuned path."""
        return self.evaluate_with_status(free)[0]

    def terms(self, free: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The log prior, log Jacobian and tilt at (points, size), for any number of points.

        The cheap map to parameters is padded to a power of two, so that it rarely compiles.
        """
        count = len(free)
        padded = np.resize(free, (max(1 << (count - 1).bit_length(), 2048), self.size))
        unpacked = to_numpy(unpack(padded, self.model.prior, self.exact))
        params, log_prior, log_jacobian = take(unpacked, slice(count))
        log_likelihood, factor, _ = to_numpy(scores(params, self.model, self.sample))
        return log_prior, log_jacobian, log_likelihood + factor

    def log_density(self, free: Array) -> Array:
        """The unnormalised log posterior of all points."""
        particles = self.evaluate(free)
        return particles.base + particles.tilt

    def params(self, free: Array) -> Params:
        """The parameters of all points, in the prior's order."""
        params = unpack(free, self.model.prior, self.exact)[0]
        return {name: np.asarray(params[name]) for name in self.model.prior}

    def from_prior(self, key: Array, count: int) -> tuple[Particles, float, int]:
        """Prior draws, repeated until `count` are valid: the particles, the valid share and the number drawn."""
        prior, kept, statuses, found = self.model.prior, [], [], 0
        for turn in range(_MOST_ROUNDS):
            particles, status = self.evaluate_with_status(
                pack(prior.sample(jax.random.fold_in(key, turn), count), prior)
            )
            particles = to_numpy(particles)
            kept.append(take(particles, np.isfinite(particles.base + particles.tilt)))
            statuses.append(status)
            found, drawn = found + len(kept[-1].tilt), (turn + 1) * count
            if found >= count:
                return take(concatenate(kept), slice(count)), found / drawn, drawn
            if drawn >= 4000 and (found + 3 * found**0.5 + 3) * _MOST_ROUNDS < drawn:
                break
        reasons = (
            describe_failures(np.concatenate(statuses))
            or "the system priors exclude the others"
        )
        raise SamplerError(
            f"Only {found} of {drawn} prior draws are valid: {reasons}. Change the model, or move the prior to where "
            "the model is valid."
        )
