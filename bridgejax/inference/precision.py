"""Check a float32 run against float64."""

import dataclasses

import jax
import numpy as np

from bridgejax.backend.runtime import computing, take
from bridgejax.errors import warn
from bridgejax.families.prior import Params
from bridgejax.families.scoring import scores
from bridgejax.inference.posterior import Posterior

#: The draws that are checked.
_DRAWS = 128
#: In log points.
_TOLERANCE = 0.1
_DIAGNOSTIC = "float32_error"


def in_float64(params: Params) -> Params:
    """The same draws, as float64 arrays on the host."""
    return {name: np.asarray(draws, float) for name, draws in params.items()}


def check_precision(posterior: Posterior, dtype: str) -> Posterior:
    """Measure the error of a float32 log-likelihood, and warn if it matters.

    The float64 values are computed on the CPU, which every machine has.

    Args:
        posterior: the result of a run.
        dtype: the precision of that run.

    Returns:
        The posterior. After a float32 run its diagnostics gain `float32_error`, the
        largest error over some evenly spaced draws.
    """
    if np.dtype(dtype) == np.float64:
        return posterior
    count = min(_DRAWS, len(posterior))
    chosen = np.linspace(0, len(posterior) - 1, count).astype(int)
    params = in_float64(take(posterior.params, chosen))
    model = posterior.model
    cpu = jax.local_devices(backend="cpu")[0]
    with computing(), jax.default_device(cpu):
        precise, _, _ = scores(params, model, model.prepare(posterior.data))

    errors = np.abs(np.asarray(precise) - posterior.log_likelihood[chosen])
    error = float(errors.max())
    if not error < _TOLERANCE:
        warn(
            f"In float32 the log-likelihood of this model is off by up to {error:.2g}. "
            "Use dtype='float64'."
        )
    return _with_error(posterior, error)


def inherit_precision(identified: Posterior, reduced: Posterior) -> Posterior:
    """`identified`, with the float32 error of the run that drew its reduced form."""
    if _DIAGNOSTIC not in reduced.diagnostics:
        return identified
    return _with_error(identified, reduced.diagnostics[_DIAGNOSTIC])


def _with_error(posterior: Posterior, error: float) -> Posterior:
    diagnostics = posterior.diagnostics | {_DIAGNOSTIC: error}
    return dataclasses.replace(posterior, diagnostics=diagnostics)
