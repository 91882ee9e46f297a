"""Tools for `models.switching_ar`: views, regime probabilities and a Gibbs sampler."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from numpy.typing import ArrayLike

from bridgejax.analysis.bands import Bands, thinned
from bridgejax.backend.parallel import map_particles
from bridgejax.backend.runtime import computing
from bridgejax.errors import ModelError, whole_number
from bridgejax.families.prior import Params
from bridgejax.families.switching.hamilton import filter_regimes, smooth_regimes
from bridgejax.families.switching.model import Switching, SwitchingSample, switching_ar
from bridgejax.inference.gibbs.regimes import gibbs, require_switching
from bridgejax.inference.posterior import Posterior, as_posterior

__all__ = ["gibbs", "regime_probabilities", "scenario_view", "vague_views"]


def vague_views(
    observable: str, lags: int, most_regimes: int = 5, **options: Any
) -> dict[str, Switching]:
    """Models with 1 to `most_regimes` regimes and wide priors. `options` go to `switching_ar`."""
    counts = range(1, whole_number("most_regimes", most_regimes) + 1)
    return {
        f"vague, K={count}": switching_ar(observable, count, lags, **options)
        for count in counts
    }


def scenario_view(
    observable: str,
    windows: Sequence[ArrayLike],
    lags: int,
    *,
    ar_mean: ArrayLike = 0.0,
    ar_sd: float = 0.05,
    intercept_sd: float = 0.1,
    **options: Any,
) -> Switching:
    """A model with one regime for each window of a scenario's path, such as the first year of an adverse one.

    The regime's prior mean is the window's average m, so that its intercept is centred on m (1 - sum(ar_mean)).
    `options` go to `switching_ar`.
    """
    means = [
        float(np.mean(window)) if np.size(window) else np.nan
        for window in map(np.asarray, windows)
    ]
    if not means or not np.isfinite(means).all():
        raise ModelError(
            "Give at least one window, each with at least one value and none missing."
        )
    persistence = np.sum(ar_mean) * (
        whole_number("lags", lags, 0) if np.ndim(ar_mean) == 0 else 1
    )
    if persistence >= 1:
        raise ModelError(
            f"The prior means of the lags sum to {persistence:g}. A regime has a mean only if that is below 1."
        )
    options |= {
        "intercept_mean": np.sort(means) * (1 - persistence),
        "intercept_sd": intercept_sd,
    }
    return switching_ar(
        observable, len(means), lags, ar_mean=ar_mean, ar_sd=ar_sd, **options
    )


def _probabilities(params: Params, model: Switching, sample: SwitchingSample) -> Array:
    # A padded date with equal densities says nothing about the earlier ones.
    log_densities = jnp.where(
        sample.present[:, None], model.log_densities(params, sample), 0.0
    )
    filtered = filter_regimes(
        log_densities, params["transition"], jnp.ones_like(sample.present)
    )[1]
    return jnp.stack([filtered, smooth_regimes(filtered, params["transition"])], axis=1)


@computing()
def regime_probabilities(posterior: Posterior, *, draws: int = 1000) -> Bands:
    """The `filtered` and `smoothed` probability of each regime. `.mean("smoothed")` is a table of dates by regimes."""
    model = require_switching(as_posterior(posterior).model, "regime_probabilities")
    dates: pd.Index = posterior.data.index[model.lags :]
    values = np.asarray(
        map_particles(
            _probabilities,
            thinned(posterior.params, draws),
            model,
            model.prepare(posterior.data),
        )
    )
    regimes = tuple(f"regime {k}" for k in range(model.dynamics.count))
    return Bands(
        "regime probabilities",
        values[:, : len(dates)],
        dates,
        ("filtered", "smoothed"),
        regimes,
        "shares",
    )
