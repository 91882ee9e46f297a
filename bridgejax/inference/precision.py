"""Check a float32 run against float64."""

import dataclasses

import jax
import numpy as np

from bridgejax.backend.runtime import computing, take
from bridgejax.errors import warn
from bridgejax.families.scoring import scores
from bridgejax.inference.posterior import Posterior

_DRAWS = 128
_TOLERANCE = 0.1  # in log points


def check_precision(posterior: Posterior, dtype: str) -> Posterior:
    """Record the largest error of a float32 log-likelihood over some draws, and warn if it matters.

    The float64 values are computed on the CPU, which every machine has.
    """
    if np.dtype(dtype) == np.float64:
        return posterior
    chosen = np.linspace(0, len(posterior) - 1, min(_DRAWS, len(posterior))).astype(int)
    params = {
        name: draws.astype(float)
        for name, draws in take(posterior.params, chosen).items()
    }
    with computing(), jax.default_device(jax.local_devices(backend="cpu")[0]):
        precise = scores(
            params, posterior.model, posterior.model.prepare(posterior.data)
        )[0]
    error = float(np.abs(np.asarray(precise) - posterior.log_likelihood[chosen]).max())
    if not error < _TOLERANCE:
        warn(
            f"In float32 the log-likelihood of this model is off by up to {error:.2g}. Use dtype='float64'."
        )
    return dataclasses.replace(
        posterior, diagnostics=posterior.diagnostics | {"float32_error": error}
    )
