"""Tools for `models.switching_ar`: views, regime probabilities and a Gibbs sampler."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from numpy.typing import ArrayLike

from bridgejax.analysis.bands import Bands, thinned
from bridgejax.backend.parallel import map_particles
from bridgejax.backend.runtime import as_key, computing
from bridgejax.errors import ModelError, warn, whole_number
from bridgejax.families.prior import Params
from bridgejax.families.protocol import Family
from bridgejax.families.switching.gibbs import check_conjugate, last_draw
from bridgejax.families.switching.hamilton import filter_regimes, smooth_regimes
from bridgejax.families.switching.model import (
    Switching,
    SwitchingSample,
    require_switching,
    switching_ar,
)
from bridgejax.inference.posterior import Posterior, as_posterior
from bridgejax.limits import within_limit

__all__ = ["gibbs", "regime_probabilities", "scenario_view", "vague_views"]


def vague_views(
    observable: str, lags: int, most_regimes: int = 5, **options: Any
) -> dict[str, Switching]:
    """Models with 1 to `most_regimes` regimes and wide priors.

    Args:
        observable: the name of the series.
        lags: their number.
        most_regimes: those of the largest model.
        **options: further arguments of `models.switching_ar`.

    Returns:
        The models by name.

    Raises:
        ModelError: if an argument is out of range.

    Examples:
        >>> import bridgejax as bj
        >>> list(bj.switching.vague_views("gdp_growth", 1, most_regimes=2))
        ['vague, K=1', 'vague, K=2']
    """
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
    """A model with one regime for each window of a scenario's path.

    A regime's prior mean is its window's average m, so that its intercept is centred
    on m (1 - sum(ar_mean)).

    Args:
        observable: the name of the series.
        windows: the values of each, such as the first year of an adverse scenario.
        lags: their number.
        ar_mean, ar_sd: the normal prior of the lag coefficients.
        intercept_sd: the prior sd of the intercepts.
        **options: further arguments of `models.switching_ar`.

    Returns:
        The model. Its regimes are numbered from the lowest average to the highest.

    Raises:
        ModelError: if a window is empty or has a gap, or the lags' prior means sum to
            one or more.

    Examples:
        >>> import bridgejax as bj
        >>> recession, recovery = [-4.0, -2.0], [2.5, 3.5]
        >>> view = bj.switching.scenario_view("gdp_growth", [recession, recovery], 1)
        >>> view.prior.shapes["transition"]
        (2, 2)
    """
    means = [_average(window) for window in windows] if np.iterable(windows) else []
    if not means or not np.isfinite(means).all():
        raise ModelError(
            "Give at least one window, each with at least one value and none missing."
        )
    # The model checks `lags` and `ar_mean`.
    switching_ar(observable, 1, lags, ar_mean=ar_mean)
    persistence = np.broadcast_to(np.asarray(ar_mean, float), lags).sum() if lags else 0
    if persistence >= 1:
        raise ModelError(
            f"The prior means of the lags sum to {persistence:g}. A regime has a mean "
            "only if that is below 1."
        )
    if "intercept_mean" in options:
        warn("intercept_mean has no effect, because the windows set it.")
    options["intercept_mean"] = np.sort(means) * (1 - persistence)
    options["intercept_sd"] = intercept_sd
    return switching_ar(
        observable, len(means), lags, ar_mean=ar_mean, ar_sd=ar_sd, **options
    )


def _average(window: ArrayLike) -> float:
    """The mean of the values; NaN if there are none, or they are not numbers."""
    try:
        values = np.asarray(window, float)
    except (TypeError, ValueError):
        return np.nan
    return float(values.mean()) if values.size else np.nan


@computing()
def regime_probabilities(posterior: Posterior, *, draws: int = 1000) -> Bands:
    """The `filtered` and `smoothed` probability of each regime.

    Args:
        posterior: that of a model from `models.switching_ar`.
        draws: the most parameter draws to use.

    Returns:
        Draws for each date after the first lags. `.mean("smoothed")` is a table of
        dates by regimes.

    Raises:
        ModelError: if the model has no regimes.

    Examples:
        >>> import bridgejax as bj
        >>> model = bj.models.switching_ar("gdp_growth", 2, 1)
        >>> params = {
        ...     "intercept": [-0.5, 1.0],
        ...     "variance": [1.0, 0.5],
        ...     "ar": [0.2],
        ...     "transition": [[0.7, 0.3], [0.1, 0.9]],
        ... }
        >>> known = bj.Posterior.at(model, params, bj.datasets.us_macro()[:30])
        >>> bj.switching.regime_probabilities(known).mean("smoothed").shape
        (29, 2)
    """
    model = require_switching(as_posterior(posterior).model, "regime_probabilities")
    dates = posterior.data.index[model.lags :]
    params = thinned(posterior.params, draws)
    sample = model.prepare(posterior.data)
    padded = np.asarray(map_particles(_probabilities, params, model, sample))
    regimes = tuple(f"regime {number}" for number in range(model.terms.regimes))
    return Bands(
        "regime probabilities",
        padded[:, : len(dates)],
        dates,
        ("filtered", "smoothed"),
        regimes,
        "shares",
    )


def _probabilities(params: Params, model: Switching, sample: SwitchingSample) -> Array:
    """(dates, 2, regimes) the filtered and the smoothed probabilities at one draw."""
    # A padded date with equal densities says nothing about the earlier ones.
    present = sample.present[:, None]
    log_densities = jnp.where(present, model.log_densities(params, sample), 0.0)
    every_date = jnp.ones_like(sample.present)
    transition = params["transition"]
    _, filtered, _ = filter_regimes(log_densities, transition, every_date)
    return jnp.stack([filtered, smooth_regimes(filtered, transition)], axis=1)


@computing()
def gibbs(
    key: Array,
    model: Family,
    data: pd.DataFrame,
    *,
    chains: int = 1024,
    sweeps: int = 200,
) -> Posterior:
    """The last draws of independent Gibbs chains that start from the prior.

    Gibbs chains can stay in the mode in which they start, so compare with `estimate`,
    and try more `sweeps`.

    Args:
        key: a JAX random key.
        model: one from `models.switching_ar`.
        data: a DataFrame with a column for its series, which may have no gaps.
        chains: their number. Each gives one draw.
        sweeps: the length of each chain.

    Returns:
        A posterior without an evidence.

    Raises:
        ModelError: if the model is of another kind, the prior on `ar` is not an
            untruncated normal, or the presample is longer than the lags.
        DataError: if the data have gaps, or too few rows.

    Examples:
        >>> import jax, bridgejax as bj
        >>> key, data = jax.random.key, bj.datasets.us_macro()[:30]
        >>> model = bj.models.switching_ar("gdp_growth", 2, 1)
        >>> posterior = bj.switching.gibbs(key(0), model, data, chains=8, sweeps=3)
        >>> posterior.params["transition"].shape
        (8, 2, 2)
    """
    model = require_switching(model, "gibbs")
    start_key, sweep_key = jax.random.split(as_key(key))
    check_conjugate(model)
    table = model.table(data)
    sample = model.prepare(table).without_padding()
    numbers = np.arange(within_limit("chains", chains, "particles"))
    starts = model.prior.sample(start_key, chains)
    sweeps = within_limit("sweeps", sweeps, "draws")
    draws = map_particles(
        last_draw, (numbers, starts), sweep_key, model, sample, sweeps
    )
    return Posterior.from_draws(model, draws, table)
