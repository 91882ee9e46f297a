"""From a VAR's posterior to one with named shocks."""

import math
from collections.abc import Sequence
from typing import Any

import jax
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
from bridgejax.families.protocol import Family
from bridgejax.families.shocks import Rotatable
from bridgejax.inference.exact import exact_draws
from bridgejax.inference.identification.rotations import BATCH, Rotator, candidate
from bridgejax.inference.posterior import Posterior, as_posterior, checked_likelihood
from bridgejax.inference.provenance import Provenance
from bridgejax.restrictions import Restriction
from bridgejax.smc.lazy import blackjax

_ROUND = 1024  # reduced forms in each round
MOST_ROTATIONS = 20_000_000


def identify(
    key: Array,
    posterior: Posterior,
    *restrictions: Restriction,
    shocks: Sequence[str] | None = None,
    order: Sequence[str] | None = None,
    draws: int | None = None,
    max_rotations: int = MOST_ROTATIONS,
) -> Posterior:
    """Give a VAR's shocks, or those of a trend-cycle model's cycle, an economic meaning.

    Args:
        key: a JAX random key.
        posterior: that of the reduced form.
        *restrictions: from `bridgejax.restrictions`. With none, the identification is recursive.
        shocks: names for the first shocks, in the order wanted. Unnamed ones are `other_1` and so on.
        order: for a recursive identification, the variables from the slowest to the fastest.
        draws: how many to return; by default as many as `posterior` has.
        max_rotations: the most rotations to try.
    """
    reduced = require_linear(as_posterior(posterior).model, "identify")
    if not isinstance(reduced.shock_meaning, Rotatable):
        raise ModelError(
            f"identify needs the posterior of a VAR or a trend-cycle model, not of {reduced.name}."
        )
    for restriction in restrictions:
        if not isinstance(restriction, Restriction):
            raise ModelError(
                f"Expected restrictions from bridgejax.restrictions, one for each argument, not {restriction!r}."
            )
    model = identified(reduced, restrictions, shocks, order)
    count = None if draws is None else whole_number("draws", draws)
    return identify_like(
        as_key(key),
        posterior,
        model,
        count,
        whole_number("max_rotations", max_rotations),
    )


def _effective(log_weights: np.ndarray) -> float:
    weights = np.exp(log_weights - log_weights.max(initial=-np.inf))
    return float(weights.sum() ** 2 / np.sum(weights**2)) if len(weights) else 0.0


@computing()
def identify_like(
    key: Array,
    posterior: Posterior,
    model: Family,
    draws: int | None = None,
    most: int = MOST_ROTATIONS,
) -> Posterior:
    """Identify `posterior` with the restrictions of `model`."""
    rotator, count = Rotator.of(model, posterior.data), draws or len(posterior)
    evidence, error = posterior.log_evidence, posterior.log_evidence_error
    if model.shock_meaning.restrictions:
        params, diagnostics = _search(key, posterior, rotator, count, most)
        evidence = error = (
            math.nan
        )  # the restrictions truncate the prior by an unknown amount
    else:
        params, diagnostics = (
            take(posterior.params, np.arange(count) * len(posterior) // count),
            {},
        )
        params["rotation"] = np.asarray(
            map_particles(
                candidate, (np.arange(count), params), key, rotator, 1
            ).rotation
        )
    params = {name: params[name] for name in model.prior}
    diagnostics |= {
        "method": "identified",
        "reduced_form": posterior.diagnostics["method"],
    }
    log_likelihood = checked_likelihood(model, params, posterior.data)
    return Posterior(
        model, posterior.data, params, log_likelihood, evidence, error, diagnostics
    )


def _search(
    key: Array, posterior: Posterior, rotator: Rotator, count: int, most: int
) -> tuple[Any, dict[str, Any]]:
    """Collect weighted rotations until they are worth `count` draws, and resample them."""
    exact = (
        posterior.model.exact(posterior.data)
        if posterior.provenance is Provenance.EXACT
        else None
    )
    order, index = host_generator(key).permutation(len(posterior)), np.arange(_ROUND)
    kept, log_weights, failures, tried, batches, turn = [], np.zeros(0), 0.0, 0, 1, 0
    while (
        tried < most
        and _effective(log_weights) < count
        and len(log_weights) < 20 * count + _ROUND
    ):
        keys = jax.random.split(jax.random.fold_in(key, turn))
        own = order[(index + turn * _ROUND) % len(order)]
        params = (
            take(posterior.params, own)
            if exact is None
            else to_numpy(exact_draws(keys[0], exact, _ROUND))
        )
        found = to_numpy(
            map_particles(candidate, (index, params), keys[1], rotator, batches)
        )
        passed = np.isfinite(found.log_weight)
        failures, tried, turn = (
            failures + found.failures.sum(axis=0),
            tried + _ROUND * batches * BATCH,
            turn + 1,
        )
        if (
            turn <= 2 and passed.mean() < 0.3
        ):  # too few rotations for each draw would only add noise to the weights
            batches = min(batches * 4, 16)
            if tried < most:
                continue
        kept.append(take(params | {"rotation": found.rotation}, passed))
        log_weights = np.concatenate([log_weights, found.log_weight[passed]])
    effective = _effective(log_weights)
    shares = {
        repr(restriction): float(share)
        for restriction, share in zip(
            rotator.tested, np.atleast_1d(failures) / tried, strict=True
        )
    }
    if effective < count / 2:
        worst = max(shares, key=shares.__getitem__, default=None)
        blame = (
            f" The restriction that fails most is {worst}, in {shares[worst]:.2%} of them."
            if worst
            else ""
        )
        outcome = f"{tried:,} rotations gave {effective:.0f} effective draws of the {count} wanted.{blame}"
        if effective < min(20, count / 2):
            raise SamplerError(f"{outcome} Relax it, or raise max_rotations.")
        warn(f"{outcome} Relax it, or raise max_rotations.")
    weights = np.exp(log_weights - log_weights.max())
    chosen = np.asarray(
        blackjax().smc.resampling.systematic(
            jax.random.fold_in(key, turn), weights / weights.sum(), count
        )
    )
    diagnostics = {
        "effective_draws": effective,
        "rotations": tried,
        "batches": batches,
        "failure_shares": shares,
    }
    return take(concatenate(kept), host_generator(key).permutation(chosen)), diagnostics
