"""The evidence of a tempered run, refined independently and normalised for the truncated prior."""

import math
from typing import Any

import jax
from jax import Array

from bridgejax.errors import warn
from bridgejax.families.protocol import Family
from bridgejax.inference.sampler import SMC, Engine
from bridgejax.inference.target import Target
from bridgejax.smc import driver
from bridgejax.smc.evidence import normalising_constant
from bridgejax.statespace.likelihood import Sample

_DISAGREEMENT = 1.5  # in log points, beyond three standard errors: a finite cloud leaves (10) slightly low


def _integral(
    key: Array, target: Target, state: driver.State
) -> tuple[float, float, int]:
    cloud, fit = (
        state.particles,
        state.tuning[0] if isinstance(state.tuning, tuple) else None,
    )
    return normalising_constant(
        key, cloud.position, cloud.base + cloud.tilt, target.log_density, fit
    )


def without_data(model: Family) -> Target:
    """A state-space model's prior, times its system priors, where the model is valid."""
    return Target(model, Sample(None, ()))


def composite_prior(key: Array, target: Target, count: int) -> driver.State:
    """Draws from a target made by `without_data`."""
    keys = jax.random.split(key)
    engine = Engine.of(SMC(), target)
    return engine.temper(keys[1], engine.init(target.from_prior(keys[0], count)[0]))[0]


def prior_normaliser(
    key: Array, target: Target, count: int, share: float, drawn: int
) -> dict[str, float]:
    """The log integral of the prior density over the valid draws, times any system priors, and its error."""
    value = target.model.prior.log_mass + math.log(share)
    error = math.sqrt((1 - share) / (share * drawn))
    plain = value
    if target.model.system_prior_names:
        keys, prior = jax.random.split(key), without_data(target.model)
        value, error, _ = _integral(
            keys[1], prior, composite_prior(keys[0], prior, count)
        )
    return {
        "valid_share": share,
        "log_valid_mass": plain,
        "log_prior_mass": value,
        "log_prior_mass_error": error,
    }


def refine(
    key: Array, target: Target, state: driver.State, notes: dict[str, Any]
) -> tuple[float, float, int]:
    """The log evidence by bridge sampling, its standard error and the likelihoods spent.

    It is compared with `notes["smc_log_evidence"]`, where that is known.
    """
    value, error, spent = _integral(key, target, state)
    value, error = (
        value - notes["log_prior_mass"],
        math.hypot(error, notes["log_prior_mass_error"]),
    )
    rough, rough_error = notes["smc_log_evidence"], notes["smc_log_evidence_error"]
    if abs(value - rough) > _DISAGREEMENT + 3 * math.hypot(error, rough_error):
        warn(
            f"Two estimates of the log evidence disagree: {value:.2f} (se {error:.2f}) by bridge sampling and "
            f"{rough:.2f} (se {rough_error:.2f}) along the tempering path. The cloud may have lagged or lost a mode: "
            "use more particles or moves."
        )
    elif error > 0.5:
        warn(
            f"The log evidence has a standard error of {error:.2f}. Use more particles."
        )
    return value, error, spent
