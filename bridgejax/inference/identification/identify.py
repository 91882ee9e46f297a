"""From a VAR's posterior to one with named shocks."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bridgejax.backend.parallel import map_particles
from bridgejax.backend.runtime import (
    as_key,
    computing,
    concatenate,
    host_generator,
    take,
    to_numpy,
)
from bridgejax.errors import ModelError, SamplerError, warn, whole_number
from bridgejax.families.extensions.identified import identified
from bridgejax.families.linear import require_linear
from bridgejax.families.prior import Params
from bridgejax.families.protocol import Family
from bridgejax.inference.evidence import Evidence
from bridgejax.inference.exact import check_draws_fit, exact_draws
from bridgejax.inference.identification.conventions import (
    choose_raised,
    raised_mask,
    state_units,
)
from bridgejax.inference.identification.rotations import BATCH, Rotator, candidate
from bridgejax.inference.identification.zeros import zeros_by_shock
from bridgejax.inference.posterior import Posterior, as_posterior, checked_likelihood
from bridgejax.inference.precision import in_float64
from bridgejax.inference.provenance import Provenance
from bridgejax.inference.record import recorded
from bridgejax.limits import within_limit
from bridgejax.restrictions import Restriction
from bridgejax.smc.lazy import blackjax

MOST_ROTATIONS = 20_000_000
#: The reduced forms in each round.
_ROUND = 1024
#: In the first rounds, each reduced form gets four times the rotations if a smaller
#: share of them found one: too few would only add noise to the weights.
_TUNING_ROUNDS = 2
_LOW_SHARE = 0.3
_MOST_BATCHES = 16
#: Whatever the weights are worth, no more are kept than so many for each draw wanted.
_MOST_KEPT = 20
#: Falling short is an error below so many effective draws, and a warning above.
_FEWEST_EFFECTIVE = 20


@recorded
def identify(
    key: Array,
    posterior: Posterior,
    *restrictions: Restriction,
    shocks: Sequence[str] | None = None,
    order: Sequence[str] | None = None,
    draws: int | None = None,
    max_rotations: int = MOST_ROTATIONS,
) -> Posterior:
    """Give a VAR's shocks, or those of a trend-cycle model's cycle, a meaning.

    Args:
        key: a JAX random key.
        posterior: that of the reduced form.
        *restrictions: from `bridgejax.restrictions`. With none, the identification is
            recursive.
        shocks: names for the first shocks, in the order wanted. Unnamed ones are
            `other_1` and so on.
        order: for a recursive identification, the variables from the slowest to the
            fastest.
        draws: how many to return; by default as many as `posterior` has.
        max_rotations: the most rotations to try.

    Returns:
        The posterior of the identified model, which has one more parameter,
        `rotation`. Under restrictions it has no evidence. A shock that no restriction
        signs raises, on impact, the variable in `diagnostics["normalised"]`.

    Raises:
        ModelError: if the model has no shocks to rotate, or the restrictions are
            malformed or contradict one another.
        DataError: if a narrative restriction lies outside the sample.
        SamplerError: if hardly any rotation meets the restrictions.

    Examples:
        >>> import jax, bridgejax as bj
        >>> key, data = jax.random.key, bj.datasets.us_macro()
        >>> model = bj.models.bvar(["inflation", "ffr"], 1)
        >>> posterior = bj.estimate(key(0), model, data, particles=256)
        >>> named = bj.identify(key(1), posterior, shocks=["cost", "policy"])
        >>> named.model.shocks, named.params["rotation"].shape
        (('cost', 'policy'), (256, 2, 2))
    """
    reduced = require_linear(as_posterior(posterior).model, "identify")
    if reduced.rotatable is None:
        raise ModelError(
            "identify needs the posterior of a VAR or a trend-cycle model, "
            f"not of {reduced.name}."
        )
    for restriction in restrictions:
        if not isinstance(restriction, Restriction):
            raise ModelError(
                "Expected restrictions from bridgejax.restrictions, one for each "
                f"argument, not {restriction!r}."
            )
    model = identified(reduced, restrictions, shocks, order)
    count = None if draws is None else within_limit("draws", draws, "draws")
    key = as_key(key)
    most_rotations = whole_number("max_rotations", max_rotations)
    if not restrictions and most_rotations != MOST_ROTATIONS:
        warn("max_rotations has no effect on a recursive identification.")
    with computing():
        return identify_like(key, posterior, model, count, most_rotations)


def identify_like(
    key: Array,
    posterior: Posterior,
    model: Family,
    draws: int | None = None,
    most_rotations: int = MOST_ROTATIONS,
) -> Posterior:
    """Identify a posterior as `model` says, in the precision and on the mesh in use.

    Args:
        key: a typed JAX random key.
        posterior: that of the reduced form.
        model: an identified model with that reduced form.
        draws: how many to return; by default as many as `posterior` has.
        most_rotations: the most rotations to try.

    Returns:
        The posterior of `model`.
    """
    identification = model.identification
    count = draws or len(posterior)
    check_draws_fit("draws", count, model)
    diagnostics: dict[str, Any] = {}
    if zeros_by_shock(identification):
        diagnostics["state_units"] = state_units(identification, posterior.params)
    rotator = Rotator.of(model, posterior.data, diagnostics)
    if identification.restrictions:
        pool = _collect(key, posterior, rotator, count, most_rotations)
        diagnostics |= _describe(pool, rotator)
        _check_enough(pool, count, diagnostics["failure_shares"])
        params, correlations = _resample(key, pool, count)
        raised = choose_raised(identification, correlations)
        lowers = np.sum(raised_mask(identification, raised) * correlations, axis=1) < 0
        rotation = params["rotation"]
        params["rotation"] = np.where(lowers[:, None], -rotation, rotation)
        diagnostics["normalised"] = raised
        # The restrictions truncate the prior by an unknown amount.
        evidence = Evidence(math.nan, math.nan)
    else:
        params = _rotate_recursively(key, posterior, rotator, count)
        evidence = Evidence(posterior.log_evidence, posterior.log_evidence_error)

    names = [*model.prior, *model.latent_shapes(posterior.data)]
    params = {name: params[name] for name in names}
    diagnostics["method"] = str(Provenance.IDENTIFIED)
    diagnostics["reduced_form"] = str(posterior.provenance)
    diagnostics["warnings"] = posterior.diagnostics.get("warnings", [])
    if "key" in posterior.diagnostics:
        diagnostics["reduced_form_key"] = posterior.diagnostics["key"]
    return Posterior(
        model=model,
        data=posterior.data,
        params=params,
        log_likelihood=checked_likelihood(model, in_float64(params), posterior.data),
        log_evidence=evidence.value,
        log_evidence_error=evidence.error,
        diagnostics=diagnostics,
        later=posterior.later,
    )


def _rotate_recursively(
    key: Array, posterior: Posterior, rotator: Rotator, count: int
) -> Params:
    """`count` evenly spaced draws, each with its one rotation."""
    numbers = np.arange(count)
    params = take(posterior.params, numbers * len(posterior) // count)
    found = map_particles(candidate, (numbers, params), key, rotator, 1)
    return params | {"rotation": np.asarray(found.rotation)}


@dataclasses.dataclass
class _Pool:
    """The weighted rotations that have been found so far.

    Attributes:
        draws: for each round, the reduced forms that found a rotation, with it,
            and their `Candidate.correlations`.
        log_weights: those of all these draws.
        failures: for each of `Rotator.tested`, how many rotations broke it.
        tried: the number of rotations.
        rounds: the number of rounds.
        batches: the batches of rotations that each reduced form gets.
    """

    draws: list[tuple[Params, np.ndarray]]
    log_weights: np.ndarray
    failures: np.ndarray
    tried: int = 0
    rounds: int = 0
    batches: int = 1

    @property
    def weights(self) -> np.ndarray:
        """The weights, relative to the largest."""
        return np.exp(self.log_weights - self.log_weights.max(initial=-np.inf))

    @property
    def effective_size(self) -> float:
        """The equally weighted draws that the pool is worth."""
        weights = self.weights
        if len(weights) == 0:
            return 0.0
        return float(weights.sum() ** 2 / np.sum(weights**2))

    def suffices_for(self, count: int) -> bool:
        """Whether the pool is worth `count` draws, or as large as it may be."""
        full = len(self.log_weights) >= _MOST_KEPT * count + _ROUND
        return full or self.effective_size >= count


def _collect(
    key: Array, posterior: Posterior, rotator: Rotator, count: int, most_rotations: int
) -> _Pool:
    """Rotate reduced forms, round after round, until they are worth `count` draws."""
    exact = None
    if posterior.provenance is Provenance.EXACT:  # new draws are better than reused
        exact = posterior.model.exact(posterior.data)
    shuffled = host_generator(key).permutation(len(posterior))
    numbers = np.arange(_ROUND)
    pool = _Pool([], log_weights=np.zeros(0), failures=np.zeros(len(rotator.tested)))

    while pool.tried < most_rotations and not pool.suffices_for(count):
        draw_key, rotation_key = jax.random.split(jax.random.fold_in(key, pool.rounds))
        if exact is None:
            places = (numbers + pool.rounds * _ROUND) % len(shuffled)
            params = take(posterior.params, shuffled[places])
        else:
            params = to_numpy(exact_draws(draw_key, exact, _ROUND))
        numbered = (numbers, params)
        found = map_particles(candidate, numbered, rotation_key, rotator, pool.batches)
        found = to_numpy(found)
        pool.failures += found.failures.sum(axis=0)
        pool.tried += _ROUND * pool.batches * BATCH
        pool.rounds += 1

        passed = np.isfinite(found.log_weight)
        if pool.rounds <= _TUNING_ROUNDS and passed.mean() < _LOW_SHARE:
            pool.batches = min(4 * pool.batches, _MOST_BATCHES)
            if pool.tried < most_rotations:
                continue  # without this round's noisy weights
        rotated = params | {"rotation": found.rotation}
        pool.draws.append(take((rotated, np.asarray(found.correlations)), passed))
        pool.log_weights = np.concatenate([pool.log_weights, found.log_weight[passed]])
    return pool


def _describe(pool: _Pool, rotator: Rotator) -> dict[str, Any]:
    """The diagnostics of the search."""
    shares = {
        repr(restriction): float(failures / pool.tried)
        for restriction, failures in zip(rotator.tested, pool.failures, strict=True)
    }
    return {
        "effective_draws": pool.effective_size,
        "rotations": pool.tried,
        "batches": pool.batches,
        "failure_shares": shares,
    }


def _check_enough(pool: _Pool, count: int, failure_shares: dict[str, float]) -> None:
    """Complain if the pool is worth less than half of the draws wanted."""
    effective = pool.effective_size
    if effective >= count / 2:
        return
    message = (
        f"{pool.tried:,} rotations gave {effective:.0f} effective draws of the "
        f"{count} wanted."
    )
    if failure_shares:
        worst = max(failure_shares, key=failure_shares.__getitem__)
        message += (
            f" The restriction that fails most is {worst}, in "
            f"{failure_shares[worst]:.2%} of them."
        )
    message += " Relax it, or raise max_rotations."
    if effective < _FEWEST_EFFECTIVE:
        raise SamplerError(message)
    warn(message)


def _resample(key: Array, pool: _Pool, count: int) -> tuple[Params, np.ndarray]:
    """`count` equally weighted draws from the pool, in random order."""
    weights = pool.weights
    shares = jnp.asarray(weights / weights.sum())
    resample_key = jax.random.fold_in(key, pool.rounds)
    systematic = blackjax().smc.resampling.systematic
    chosen = np.asarray(systematic(resample_key, shares, count))
    return take(concatenate(pool.draws), host_generator(key).permutation(chosen))
