"""The Gibbs sampler of Moramarco's appendix A.1, for `models.switching_ar`.

It is a check on SMC, with which it shares only the filter. A sweep relabels the
regimes, and then draws their path, the transition matrix, the coefficients and the
variances, each given the rest.
"""

from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax
from jax.scipy.stats import norm

from bridgejax.backend.linalg import whitener
from bridgejax.backend.parallel import map_particles
from bridgejax.backend.runtime import as_key, computing
from bridgejax.errors import ModelError
from bridgejax.families.prior import Params
from bridgejax.families.protocol import Family
from bridgejax.families.switching.hamilton import ergodic, filter_regimes, pick
from bridgejax.families.switching.model import (
    Switching,
    SwitchingSample,
    require_switching,
)
from bridgejax.inference.posterior import Posterior
from bridgejax.limits import within_limit
from bridgejax.priors.marginal import Marginal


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
    _check_conjugate(model)
    table = model.table(data)
    sample = _without_padding(model.prepare(table))
    numbers = np.arange(within_limit("chains", chains, "particles"))
    starts = model.prior.sample(start_key, chains)
    sweeps = within_limit("sweeps", sweeps, "draws")
    draws = map_particles(_chain, (numbers, starts), sweep_key, model, sample, sweeps)
    return Posterior.from_draws(model, draws, table)


def _check_conjugate(model: Switching) -> None:
    """The coefficients' conditional law must be that of a normal regression."""
    lag_prior = model.prior["ar"]
    normal = (
        isinstance(lag_prior, Marginal)
        and lag_prior.family == "normal"
        and lag_prior.log_mass() == 0
    )
    if model.presample > model.lags or (model.lags and not normal):
        raise ModelError(
            "gibbs needs an untruncated normal prior on ar, and no presample beyond "
            "the lags."
        )


def _without_padding(sample: SwitchingSample) -> SwitchingSample:
    present = sample.present
    return sample._replace(
        values=sample.values[present],
        lags=sample.lags[present],
        present=present[present],
        counted=sample.counted[present],
    )


def _chain(
    numbered: tuple[Array, Params],
    key: Array,
    model: Switching,
    sample: SwitchingSample,
    sweeps: Array,
) -> Params:
    """One chain's last draw, with the regimes in the order of their intercepts."""
    number, start = numbered
    chex.assert_shape(start["intercept"], (model.terms.regimes,))
    chex.assert_shape(sample.lags, (len(sample.values), model.lags))
    chain_key = jax.random.fold_in(key, number)

    def step(sweep: Array, params: Params) -> Params:
        return _sweep(jax.random.fold_in(chain_key, sweep), params, model, sample)

    params = lax.fori_loop(0, sweeps, step, start)
    return _relabelled(params, jnp.argsort(params["intercept"]))


def _sweep(
    key: Array, params: Params, model: Switching, sample: SwitchingSample
) -> Params:
    """Draw every parameter once."""
    keys = jax.random.split(key, 8)  # two are spare
    order_key, swap_key, path_key, gamma_key, accept_key, normal_key, _, _ = keys
    count = model.terms.regimes

    params = _swap_labels(order_key, swap_key, params, model)
    path = _draw_path(path_key, params, model, sample)
    in_regime = jax.nn.one_hot(path, count, dtype=float)
    gammas = _draw_gammas(gamma_key, model, in_regime)
    transition = _draw_transition(accept_key, params, gammas, path[0])

    regressors = jnp.concatenate([in_regime, sample.lags], axis=1)
    precisions = 1 / params["variance"][path]
    coefficients = _draw_coefficients(
        normal_key, model, regressors, jnp.asarray(sample.values), precisions
    )

    # The variances' common scale C0 given the old variances, then new ones given it.
    rate = model.prior["variance"].G0 + jnp.sum(1 / params["variance"])
    common_scale = gammas.common_scale / rate
    residuals = sample.values - regressors @ coefficients
    sums_of_squares = residuals**2 @ in_regime
    return {
        "intercept": coefficients[:count],
        "variance": (common_scale + sums_of_squares / 2) / gammas.variances,
        "ar": coefficients[count:],
        "transition": transition,
    }


def _relabelled(params: Params, order: Array) -> Params:
    """The parameters with regime `order[k]` as regime k."""
    return params | {
        "intercept": params["intercept"][order],
        "variance": params["variance"][order],
        "transition": params["transition"][order][:, order],
    }


def _swap_labels(
    order_key: Array, accept_key: Array, params: Params, model: Switching
) -> Params:
    """Propose a random relabelling. Only the intercepts' prior can object to it."""
    prior = model.prior["intercept"]
    count = model.terms.regimes

    def log_prior(intercept: Array) -> Array:
        return norm.logpdf(intercept, prior.means, prior.sds).sum()

    order = jax.random.permutation(order_key, count)
    log_uniform = -jax.random.exponential(accept_key)
    log_ratio = log_prior(params["intercept"][order]) - log_prior(params["intercept"])
    accepted = log_uniform < log_ratio
    return _relabelled(params, jnp.where(accepted, order, jnp.arange(count)))


def _draw_path(
    key: Array, params: Params, model: Switching, sample: SwitchingSample
) -> Array:
    """(dates,) the regimes, by forward filtering and backward sampling."""
    transition = params["transition"]
    log_densities = model.log_densities(params, sample)
    _, filtered, _ = filter_regimes(log_densities, transition, sample.present)

    def step_back(to_next: Array, date: tuple[Array, Array]) -> tuple[Array, Array]:
        probabilities, uniform = date
        regime = pick(probabilities * to_next, uniform)
        return transition[:, regime], regime

    uniforms = jax.random.uniform(key, (len(filtered),))
    no_next = jnp.ones(model.terms.regimes)
    _, path = lax.scan(step_back, no_next, (filtered, uniforms), reverse=True)
    return path


class _Gammas(NamedTuple):
    """The gamma variables of one sweep, with unit rates.

    Attributes:
        transition: (regimes, regimes); each row, normalised, is a Dirichlet draw.
        variances: (regimes,) for the inverse gamma draws.
        common_scale: for the scale that the variances' priors share.
    """

    transition: Array
    variances: Array
    common_scale: Array


def _draw_gammas(key: Array, model: Switching, in_regime: Array) -> _Gammas:
    """Draw them all in one call, given the (dates, regimes) indicators of the path."""
    count = model.terms.regimes
    variance_prior = model.prior["variance"]
    if count > 1:
        concentration = model.prior["transition"].concentration
    else:
        concentration = jnp.ones((1, 1))
    transitions = in_regime[:-1].T @ in_regime[1:]
    shapes = [
        (concentration + transitions).ravel(),
        variance_prior.c0 + in_regime.sum(axis=0) / 2,
        jnp.array([variance_prior.g0 + count * variance_prior.c0]),
    ]
    draws = jax.random.gamma(key, jnp.concatenate(shapes))
    return _Gammas(
        transition=draws[: count**2].reshape(count, count),
        variances=draws[count**2 : -1],
        common_scale=draws[-1],
    )


def _draw_transition(
    key: Array, params: Params, gammas: _Gammas, first_regime: Array
) -> Array:
    """Accept a Dirichlet proposal for the first regime's probability, which it omits.

    That probability is the ergodic one, and so depends on the matrix.
    """
    current = params["transition"]
    proposed = gammas.transition / gammas.transition.sum(axis=1, keepdims=True)
    threshold = jax.random.uniform(key) * ergodic(current)[first_regime]
    accepted = threshold < ergodic(proposed)[first_regime]
    return jnp.where(accepted, proposed, current)


def _draw_coefficients(
    key: Array, model: Switching, regressors: Array, values: Array, precisions: Array
) -> Array:
    """The intercepts and then the lags' coefficients, from a weighted regression.

    `regressors` is (dates, regimes + lags). The other two are (dates,).
    """
    means = model.prior["intercept"].means
    sds = model.prior["intercept"].sds
    if model.lags:
        lag_means, lag_sds = model.prior["ar"].arguments
        means = np.concatenate([means, lag_means])
        sds = np.concatenate([sds, lag_sds])

    weighted = regressors * precisions[:, None]
    whiten, _ = whitener(regressors.T @ weighted + np.diag(sds**-2))
    information = regressors.T @ (precisions * values) + means / sds**2
    noise = jax.random.normal(key, means.shape)
    return (whiten @ information + noise) @ whiten
