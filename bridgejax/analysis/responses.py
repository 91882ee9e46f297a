"""Impulse responses, and the forecast error variances that follow from them."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import chex
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from bridgejax.analysis.bands import Bands, thinned
from bridgejax.analysis.selection import change_units, positions_of, select_to_decompose
from bridgejax.backend.parallel import map_particles
from bridgejax.backend.runtime import computing, leading_size
from bridgejax.errors import ModelError, dictionary, real_number
from bridgejax.families.linear import LinearModel
from bridgejax.families.prior import Params
from bridgejax.inference.posterior import Posterior
from bridgejax.limits import check_array_size, within_limit
from bridgejax.statespace.responses import loadings, outputs

#: An impact is a zero that has been rounded if it is below this share of the variable's
#: largest response to any shock in the first few periods.
_NO_IMPACT = 1e-12
_FIRST_PERIODS = 4


class _Scaling(NamedTuple):
    """A request that a shock's impact on a variable, at `column`, be `size`."""

    shock: str
    variable: str
    column: int
    size: float


def _responses(
    params: Params, model: LinearModel, columns: Array, periods: Array
) -> tuple[Array, Array]:
    """(periods, variables, shocks) responses, and the measurement errors' variances.

    Those are (variables,), or empty if there are none. Only the length of `periods`
    counts.
    """
    chex.assert_rank([columns, periods], 1)
    system = model.solve(params).system
    if system.obs_cov is None:
        error_variances = jnp.zeros(0)
    else:
        with_states = jnp.pad(jnp.diagonal(system.obs_cov), (0, len(model.states)))
        error_variances = with_states[columns]
    _, responses = loadings(system, outputs(system).rows(columns), len(periods))
    return responses, error_variances


def _check_size(
    params: Params, model: LinearModel, columns: np.ndarray, periods: np.ndarray
) -> None:
    """Refuse more responses than fit."""
    each_draw = len(periods) * len(columns) * len(model.shocks)
    entries = leading_size(params) * each_draw
    check_array_size("draws x horizon x variables x shocks", entries)


def _read_scale(
    scale: Mapping[str, tuple[str, float]] | None, model: LinearModel
) -> list[_Scaling]:
    """The user's `scale`, checked."""
    example = '{"monetary": ("ffr", 0.25)}'
    pairs = dictionary("scale", scale, example)
    for pair in pairs.values():
        if not isinstance(pair, list | tuple) or len(pair) != 2:
            raise ModelError(
                f"scale needs a variable and a size for each shock, as in {example}."
            )
    known = model.observables + model.states
    scalings = []
    for shock, (variable, size) in pairs.items():
        (column,) = positions_of("variable", [variable], known)
        size = real_number(f"The size of {shock!r} in scale", size)
        scalings.append(_Scaling(shock, variable, column, size))
    return scalings


def _scale_factors(
    scalings: Sequence[_Scaling], responses: np.ndarray, shocks: Sequence[str]
) -> np.ndarray:
    """(draws, shocks) their sizes in sds, which are one unless a request sets them.

    The responses are (draws, periods, scalings, shocks), of each request's variable.
    """
    factors = np.ones((len(responses), len(shocks)))
    for number, scaling in enumerate(scalings):
        (position,) = positions_of("shock", [scaling.shock], shocks)
        impact = responses[:, 0, number, position]
        largest = np.abs(responses[:, :_FIRST_PERIODS, number]).max(axis=(1, 2))
        if not (np.abs(impact) > _NO_IMPACT * largest).all():
            raise ModelError(
                f"The shock {scaling.shock!r} has no impact on {scaling.variable!r}, "
                "so that it cannot be scaled by it."
            )
        factors[:, position] = scaling.size / impact
    return factors


@computing()
def impulse_responses(
    posterior: Posterior,
    horizon: int = 20,
    *,
    variables: Sequence[str] | None = None,
    scale: Mapping[str, tuple[str, float]] | None = None,
    cumulative: Sequence[str] = (),
    draws: int = 1000,
) -> Bands:
    """Responses to one standard deviation of each shock.

    Args:
        posterior: that of a linear Gaussian model. Identify a VAR's shocks first.
        horizon: the last period. Period 0 is the impact.
        variables: observables or states; by default the observables.
        scale: such as `{"monetary": ("ffr", 0.25)}`, which sizes a shock, in every
            draw, by its impact on a variable.
        cumulative: growth rates to sum into levels.
        draws: the most parameter draws to use.

    Returns:
        `Bands` over the periods, with a part for each shock.

    Raises:
        ModelError: if the model is not linear, a name or a number is invalid, or a
            shock has no impact on the variable that is to scale it.

    Examples:
        >>> import jax, bridgejax as bj
        >>> key, data = jax.random.key, bj.datasets.us_macro()
        >>> model = bj.models.bvar(["inflation", "ffr"], 1)
        >>> posterior = bj.estimate(key(0), model, data, particles=256)
        >>> recursive = bj.identify(key(1), posterior)
        >>> scale = {"ffr": ("ffr", 0.25)}
        >>> responses = bj.analysis.impulse_responses(recursive, 3, scale=scale)
        >>> print(responses.mean("ffr").loc[0, "ffr"].round(2))
        0.25
    """
    model, columns, names = select_to_decompose(
        posterior, variables, "impulse_responses"
    )
    periods = np.arange(within_limit("horizon", horizon, "horizon", least=0) + 1)
    scalings = _read_scale(scale, model)
    params = thinned(posterior.params, draws)

    # The variables that scale the shocks follow those that were asked for.
    scaling_columns = [scaling.column for scaling in scalings]
    all_columns = np.append(columns, scaling_columns).astype(int)
    computed = np.arange(max(len(periods), _FIRST_PERIODS))
    _check_size(params, model, all_columns, computed)
    responses, _ = map_particles(_responses, params, model, all_columns, computed)
    wanted, for_scaling = np.split(np.asarray(responses), [len(names)], axis=2)
    factors = _scale_factors(scalings, for_scaling, model.shocks)
    values = wanted[:, : len(periods)] * factors[:, None, None, :]

    summed = positions_of("variable", cumulative, names)
    values[:, :, summed] = values[:, :, summed].cumsum(axis=1)
    index = pd.Index(periods, name="period")
    return Bands(
        "impulse responses",
        values,
        index,
        names,
        model.shocks,
        long_names=model.long_names,
        units=change_units(model, names, [names[row] for row in summed]),
    )


@computing()
def variance_decomposition(
    posterior: Posterior,
    horizon: int = 20,
    *,
    variables: Sequence[str] | None = None,
    draws: int = 1000,
) -> Bands:
    """Each shock's share of the forecast error variance, given the state.

    Args:
        posterior: that of a linear Gaussian model. Identify a VAR's shocks first.
        horizon: the shares are those 1 to `horizon` steps ahead.
        variables: observables or states; by default the observables.
        draws: the most parameter draws to use.

    Returns:
        `Bands` over the steps, with a part for each shock, and one for `measurement
        error` if any of the variables has it.

    Raises:
        ModelError: if the model is not linear, or a name or a number is invalid.

    Examples:
        >>> import jax, bridgejax as bj
        >>> key, data = jax.random.key, bj.datasets.us_macro()
        >>> model = bj.models.bvar(["inflation", "ffr"], 1)
        >>> posterior = bj.estimate(key(0), model, data, particles=256)
        >>> recursive = bj.identify(key(1), posterior)
        >>> shares = bj.analysis.variance_decomposition(recursive, 4)
        >>> shares.mean("inflation").loc[1].round(2).to_dict()
        {'inflation': 1.0, 'ffr': 0.0}
    """
    model, columns, names = select_to_decompose(
        posterior, variables, "variance_decomposition"
    )
    steps = np.arange(1, within_limit("horizon", horizon, "horizon") + 1)
    params = thinned(posterior.params, draws)
    _check_size(params, model, columns, steps)
    responses, error_variances = map(
        np.asarray, map_particles(_responses, params, model, columns, steps)
    )

    variances = np.cumsum(responses**2, axis=1)
    parts = model.shocks
    if error_variances.any():
        one_part = (*variances.shape[:-1], 1)
        errors = np.broadcast_to(error_variances[:, None, :, None], one_part)
        variances = np.concatenate([variances, errors], axis=-1)
        parts = (*parts, "measurement error")

    total = variances.sum(axis=-1, keepdims=True)
    shares = variances / np.maximum(total, np.finfo(float).tiny)
    index = pd.Index(steps, name="steps ahead")
    return Bands(
        "variance decomposition",
        shares,
        index,
        names,
        parts,
        "shares",
        model.long_names,
        dict.fromkeys(names, "share of the variance"),
    )
