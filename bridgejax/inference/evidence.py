"""The evidence of a tempered run, refined independently and normalised for the truncated prior."""

import dataclasses
import math
from typing import Any

import jax
from jax import Array

from bridgejax.core.errors import warn
from bridgejax.inference.sampler import SMC, engine
from bridgejax.inference.target import Target
from bridgejax.smc import driver
from bridgejax.smc.evidence import normalising_constant

_DISAGREEMENT = 1.5  # in log points, beyond three standard errors: a finite cloud leaves (10) slightly low


def _integral(key: Array, target: Target, state: driver.State) -> tuple[float, float, int]:
    cloud, fit = state.particles, state.tuning[0] if isinstance(state.tuning, tuple) else None
    return normalising_constant(key, cloud.position, cloud.base + cloud.tilt, target.log_density, fit)


def composite_prior(key: Array, target: Target, count: int, progress: bool = False) -> driver.State:
    """Draws from the prior times the system priors."""
    keys, target = jax.random.split(key), dataclasses.replace(target, with_data=False)
    kernel, settings = engine(SMC(), target.evaluate, target)
    state = driver.init(target.from_prior(keys[0], count)[0], kernel, settings)
    return driver.temper(keys[1], state, kernel, settings, progress="prior" if progress else None)[0]


def prior_normaliser(key: Array, target: Target, count: int, share: float, drawn: int) -> dict[str, float]:
    """The log integral of the prior density over the valid draws, times any system priors, and its error."""
    value = target.model.prior.log_mass + math.log(share)
    error = math.sqrt((1 - share) / (share * drawn))
    plain = value
    if target.model.has_system_priors:
        keys = jax.random.split(key)
        state = composite_prior(keys[0], target, count)
        value, error, _ = _integral(keys[1], dataclasses.replace(target, with_data=False), state)
    return {"valid_share": share, "log_valid_mass": plain, "log_prior_mass": value, "log_prior_mass_error": error}


def refine(key: Array, target: Target, state: driver.State, notes: dict[str, Any]) -> tuple[float, float, int]:
    """The log evidence by bridge sampling, its standard error and the likelihoods spent.

    It is compared with `notes["smc_log_evidence"]`, where that is known.
    """
    value, error, spent = _integral(key, target, state)
    value, error = value - notes["log_prior_mass"], math.hypot(error, notes["log_prior_mass_error"])
    rough, rough_error = notes["smc_log_evidence"], notes["smc_log_evidence_error"]
    if abs(value - rough) > _DISAGREEMENT + 3 * math.hypot(error, rough_error):
        warn(
            f"Two estimates of the log evidence disagree: {value:.2f} (se {error:.2f}) by bridge sampling and "
            f"{rough:.2f} (se {rough_error:.2f}) along the tempering path. The cloud may have lagged or lost a mode: "
            "use more particles or moves."
        )
    elif error > 0.5:
        warn(f"The log evidence has a standard error of {error:.2f}. Use more particles.")
    return value, error, spent
