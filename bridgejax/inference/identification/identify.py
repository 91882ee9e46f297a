"""From a VAR's posterior to one with named shocks."""

import dataclasses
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
    in_float64,
    take,
    to_numpy,
)
from bridgejax.errors import ModelError, SamplerError, warn, whole_number
from bridgejax.families.extensions.identified import identified
from bridgejax.families.linear import Identification, require_linear, solve_at
from bridgejax.families.prior import Params
from bridgejax.families.protocol import Family
from bridgejax.inference.evidence import Evidence
from bridgejax.inference.exact import check_draws_fit, exact_draws
from bridgejax.inference.identification.responses import zeros_by_shock
from bridgejax.inference.identification.rotations import (
    BATCH,
    Rotator,
    candidate,
    raised_mask,
)
from bridgejax.inference.posterior import (
    Conventions,
    Posterior,
    Provenance,
    as_posterior,
    checked_likelihood,
)
from bridgejax.inference.record import recorded
from bridgejax.limits import within_limit
from bridgejax.restrictions import Restriction
from bridgejax.smc.particles import resample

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
    """Identify a posterior as `model` says, in the precision and on the mesh in use."""
    identification = model.identification
    count = draws or len(posterior)
    check_draws_fit("draws", count, model)
    conventions = Conventions()
    diagnostics: dict[str, Any] = {}
    if zeros_by_shock(identification):
        units = _state_units(identification, posterior.params)
        conventions = Conventions(state_units=tuple(units))
        diagnostics["state_units"] = units
    rotator = Rotator.of(model, posterior.data, conventions)
    if identification.restrictions:
        found = _collect(key, posterior, rotator, count, most_rotations)
        tested = zip(rotator.tested, found.failures / found.tried, strict=True)
        failure_shares = {repr(each): float(share) for each, share in tested}
        _check_enough(found, count, failure_shares)
        params, raised = _normalised(identification, *_resample(key, found, count))
        conventions = conventions._replace(normalised=raised, batches=found.batches)
        diagnostics |= {
            "effective_draws": found.effective_size,
            "rotations": found.tried,
            "batches": found.batches,
            "failure_shares": failure_shares,
            "normalised": dict(raised),
        }
        # The restrictions truncate the prior by an unknown amount.
        evidence = Evidence(math.nan, math.nan)
    else:
        numbers = np.arange(count)
        params = take(posterior.params, numbers * len(posterior) // count)
        recursive = map_particles(candidate, (numbers, params), key, rotator, 1)
        params["rotation"] = np.asarray(recursive.rotation)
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
        provenance=Provenance.IDENTIFIED,
        reduced_form_provenance=posterior.provenance,
        conventions=conventions,
    )


@dataclasses.dataclass
class _WeightedDraws:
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
        """The equally weighted draws that they are worth."""
        weights = self.weights
        if len(weights) == 0:
            return 0.0
        return float(weights.sum() ** 2 / np.sum(weights**2))

    def suffices_for(self, count: int) -> bool:
        """Whether they are worth `count` draws, or as many as may be kept."""
        full = len(self.log_weights) >= _MOST_KEPT * count + _ROUND
        return full or self.effective_size >= count


def _collect(
    key: Array, posterior: Posterior, rotator: Rotator, count: int, most_rotations: int
) -> _WeightedDraws:
    """Rotate reduced forms, round after round, until they are worth `count` draws."""
    exact = None
    if posterior.provenance is Provenance.EXACT:  # new draws are better than reused
        exact = posterior.model.exact(posterior.data)
    shuffled = host_generator(key).permutation(len(posterior))
    numbers = np.arange(_ROUND)
    found = _WeightedDraws(
        [], log_weights=np.zeros(0), failures=np.zeros(len(rotator.tested))
    )

    while found.tried < most_rotations and not found.suffices_for(count):
        draw_key, rotation_key = jax.random.split(jax.random.fold_in(key, found.rounds))
        if exact is None:
            places = (numbers + found.rounds * _ROUND) % len(shuffled)
            params = take(posterior.params, shuffled[places])
        else:
            params = to_numpy(exact_draws(draw_key, exact, _ROUND))
        numbered = (numbers, params)
        new = to_numpy(
            map_particles(candidate, numbered, rotation_key, rotator, found.batches)
        )
        found.failures += new.failures.sum(axis=0)
        found.tried += _ROUND * found.batches * BATCH
        found.rounds += 1

        passed = np.isfinite(new.log_weight)
        if found.rounds <= _TUNING_ROUNDS and passed.mean() < _LOW_SHARE:
            found.batches = min(4 * found.batches, _MOST_BATCHES)
            if found.tried < most_rotations:
                continue  # without this round's noisy weights
        rotated = params | {"rotation": new.rotation}
        found.draws.append(take((rotated, np.asarray(new.correlations)), passed))
        found.log_weights = np.concatenate([found.log_weights, new.log_weight[passed]])
    return found


def _check_enough(
    found: _WeightedDraws, count: int, failure_shares: dict[str, float]
) -> None:
    """Complain if the rotations are worth fewer than half of the draws wanted."""
    effective = found.effective_size
    if effective >= count / 2:
        return
    message = (
        f"{found.tried:,} rotations gave {effective:.0f} effective draws of the "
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


def _resample(
    key: Array, found: _WeightedDraws, count: int
) -> tuple[Params, np.ndarray]:
    """`count` equally weighted draws, in random order."""
    generator = host_generator(key)
    chosen = resample(found.weights, generator.random(), count)
    return take(concatenate(found.draws), generator.permutation(chosen))


def _normalised(
    identification: Identification, params: Params, correlations: np.ndarray
) -> tuple[Params, dict[str, str]]:
    """Sign each shock that no restriction signs, so that it raises one variable.

    It is the one on which the shock's impact is farthest from zero, so that the
    convention does not cut through the draws. The correlations are (draws, variables,
    shocks). The second result names that variable for each such shock.
    """
    signed = {each.shock for each in identification.restrictions if each.sign}
    columns = np.array(identification.rotatable.columns)
    strongest = columns[np.abs(correlations).mean(axis=0).argmax(axis=0)]
    raised = {
        shock: identification.reduced.shocks[column]
        for shock, column in zip(identification.names, strongest, strict=True)
        if shock not in signed
    }
    lowers = np.sum(raised_mask(identification, raised) * correlations, axis=1) < 0
    rotation = np.where(lowers[:, None], -params["rotation"], params["rotation"])
    return params | {"rotation": rotation}, raised


def _state_units(identification: Identification, params: Params) -> list[float]:
    """A unit for each carried state: the size of its first response to the shocks.

    For a variable of the VAR, and for its lags, that is the sd of its error, at the
    mean of the draws. A state that the rotating shocks never move has the unit one.
    """
    mean = jax.tree.map(lambda draws: np.mean(draws, axis=0), params)
    system = to_numpy(solve_at(mean, identification.reduced).system)
    computed = np.asarray(system.motion.lagged)
    copies = np.eye(system.size - len(computed), system.size)
    transition = np.vstack([computed, copies])

    impact = np.asarray(system.motion.impact)[:, identification.rotatable.columns]
    responses = np.pad(impact, ((0, len(copies)), (0, 0)))
    units = np.zeros(system.size)
    for _ in range(system.size):
        units = np.where(units > 0, units, np.linalg.norm(responses, axis=1))
        responses = transition @ responses
    return np.where(units > 0, units, 1.0).tolist()
