"""The evidence of a tempered run, and the mass of the prior that normalises it.

A prior is truncated by its bounds and to where the model is valid, and system priors
multiply it. The evidence is that under the prior which integrates to one after all
this.
"""

import math
from typing import Any, NamedTuple

import jax
from jax import Array

from bridgejax.errors import warn
from bridgejax.families.protocol import Family
from bridgejax.inference.sampler import SMC, Engine
from bridgejax.inference.target import PriorDraws, Target
from bridgejax.smc import driver
from bridgejax.smc.evidence import normalising_constant
from bridgejax.statespace.sample import Sample

#: Two estimates may differ by so many log points beyond three standard errors, because
#: a finite cloud leaves equation (10) of Cai et al. (2020) slightly low.
_DISAGREEMENT = 1.5
#: A larger standard error, in log points, gets a warning.
_LARGE_ERROR = 0.5

#: The diagnostics that `prior_normaliser` gives.
PRIOR_MASS_NAMES = (
    "valid_share",
    "log_valid_mass",
    "log_prior_mass",
    "log_prior_mass_error",
)


class Evidence(NamedTuple):
    """An estimate of the log evidence, or of another log integral.

    Attributes:
        value: the estimate.
        error: its standard error.
    """

    value: float
    error: float


def without_data(model: Family) -> Target:
    """A state-space model's prior times its system priors, where the model is valid."""
    return Target(model, Sample())


def composite_prior(key: Array, target: Target, count: int) -> driver.State:
    """Temper from the parameters' prior to its product with the system priors.

    Args:
        key: a JAX random key.
        target: made by `without_data`.
        count: the number of particles.

    Returns:
        The sampler's state at temperature one.
    """
    draw_key, temper_key = jax.random.split(key)
    engine = Engine.of(SMC(), target)
    draws = target.from_prior(draw_key, count)
    state, _ = engine.temper(temper_key, engine.init(draws.particles))
    return state


def prior_normaliser(key: Array, target: Target, draws: PriorDraws) -> dict[str, float]:
    """Measure the mass of a model's prior.

    Args:
        key: a JAX random key, used only if there are system priors.
        target: the model's posterior.
        draws: from `target.from_prior`.

    Returns:
        The diagnostics `valid_share`; `log_valid_mass`, the log integral of the prior
        density where the model is valid; `log_prior_mass`, the same with the system
        priors; and that one's standard error, `log_prior_mass_error`.
    """
    model = target.model
    share = draws.valid_share
    log_valid_mass = model.prior.log_mass + math.log(share)
    if model.system_prior_names:
        temper_key, bridge_key = jax.random.split(key)
        prior = without_data(model)
        state = composite_prior(temper_key, prior, len(draws.particles.tilt))
        mass, _ = _bridge_sample(bridge_key, prior, state)
    else:
        binomial_error = math.sqrt((1 - share) / (share * draws.tried))
        mass = Evidence(log_valid_mass, binomial_error)
    return {
        "valid_share": share,
        "log_valid_mass": log_valid_mass,
        "log_prior_mass": mass.value,
        "log_prior_mass_error": mass.error,
    }


def normalised(log_integral: Evidence, notes: dict[str, Any]) -> Evidence:
    """The log integral of a posterior density, less the log prior mass in `notes`."""
    return Evidence(
        value=log_integral.value - notes["log_prior_mass"],
        error=math.hypot(log_integral.error, notes["log_prior_mass_error"]),
    )


def refine(
    key: Array, target: Target, state: driver.State, notes: dict[str, Any]
) -> Evidence:
    """Estimate the log evidence by bridge sampling (Meng and Wong 1996).

    Args:
        key: a JAX random key.
        target: the posterior.
        state: the sampler's, at temperature one.
        notes: the diagnostics. They give the prior's mass, and `smc_log_evidence`,
            with which the result is compared unless it is NaN. The likelihoods spent
            are added to them.

    Returns:
        The log evidence.
    """
    log_integral, spent = _bridge_sample(key, target, state)
    notes["likelihood_evaluations"] += spent
    evidence = normalised(log_integral, notes)
    along_path = Evidence(notes["smc_log_evidence"], notes["smc_log_evidence_error"])
    _warn_if_doubtful(evidence, along_path)
    return evidence


def _bridge_sample(
    key: Array, target: Target, state: driver.State
) -> tuple[Evidence, int]:
    """The log integral of the target's density, and the likelihoods spent on it."""
    fit = None
    if isinstance(state.tuning, tuple):  # the kernel has already fitted a mixture
        fit, *_ = state.tuning
    cloud = state.particles
    value, error, spent = normalising_constant(
        key, cloud.position, cloud.base + cloud.tilt, target.log_density, fit
    )
    return Evidence(value, error), spent


def _warn_if_doubtful(bridged: Evidence, along_path: Evidence) -> None:
    gap = abs(bridged.value - along_path.value)
    if gap > _DISAGREEMENT + 3 * math.hypot(bridged.error, along_path.error):
        warn(
            "Two estimates of the log evidence disagree: "
            f"{bridged.value:.2f} (se {bridged.error:.2f}) by bridge sampling and "
            f"{along_path.value:.2f} (se {along_path.error:.2f}) along the tempering "
            "path. The cloud may have lagged or lost a mode: use more particles or "
            "moves."
        )
    elif bridged.error > _LARGE_ERROR:
        warn(
            f"The log evidence has a standard error of {bridged.error:.2f}. "
            "Use more particles."
        )
