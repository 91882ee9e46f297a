"""The Gibbs sampler of Moramarco's appendix A.1, for `models.switching_ar`.

It is a check on SMC, with which it shares only the filter. A sweep relabels the
regimes, and then draws their path, the transition matrix, the coefficients and the
variances, each given the rest.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.stats import norm

from bridgejax.backend.linalg import whitener
from bridgejax.errors import ModelError
from bridgejax.families.posteriors import run_chain
from bridgejax.families.prior import Params
from bridgejax.families.switching.hamilton import ergodic, filter_regimes, pick
from bridgejax.families.switching.model import (
    Switching,
    SwitchingSample,
)
from bridgejax.priors.marginal import Marginal


def check_conjugate(model: Switching) -> None:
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


def last_draw(
    numbered: tuple[Array, Params],
    key: Array,
    model: Switching,
    sample: SwitchingSample,
    sweeps: Array,
) -> Params:
    """Run one chain on a sample without padding. Regimes are ordered by intercept."""
    number, start = numbered
    sweep = functools.partial(_sweep, model=model, sample=sample)
    params = run_chain(sweep, jax.random.fold_in(key, number), start, sweeps)
    return _relabelled(params, jnp.argsort(params["intercept"]))


def _sweep(
    key: Array, params: Params, model: Switching, sample: SwitchingSample
) -> Params:
    keys = jax.random.split(key, 8)  # two are spare
    order_key, swap_key, path_key, gamma_key, accept_key, normal_key, _, _ = keys
    count = model.terms.regimes

    params = _swap_labels(order_key, swap_key, params, model)
    path = _draw_path(path_key, params, model, sample)
    in_regime = jax.nn.one_hot(path, count, dtype=float)
    gammas = _draw_gammas(gamma_key, model, in_regime)

    # The Dirichlet proposal omits the first regime's probability, which is the ergodic
    # one and so depends on the matrix.
    current = params["transition"]
    proposed = gammas.transition / gammas.transition.sum(axis=1, keepdims=True)
    threshold = jax.random.uniform(accept_key) * ergodic(current)[path[0]]
    transition = jnp.where(threshold < ergodic(proposed)[path[0]], proposed, current)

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
