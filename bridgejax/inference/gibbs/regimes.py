"""The Gibbs sampler of Moramarco's appendix A.1, as a check on SMC that shares only the filter with it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.stats import norm

from bridgejax.backend.linalg import whitener
from bridgejax.backend.parallel import map_particles
from bridgejax.backend.runtime import as_key, computing
from bridgejax.errors import ModelError, whole_number
from bridgejax.families.prior import Params
from bridgejax.families.protocol import Family
from bridgejax.families.switching.hamilton import ergodic, filter_regimes, pick
from bridgejax.families.switching.model import Switching, SwitchingSample
from bridgejax.inference.posterior import Posterior
from bridgejax.priors.marginal import Marginal


def require_switching(model: Family, what: str) -> Switching:
    """`model`, if it has regimes."""
    if not isinstance(model, Switching):
        raise ModelError(
            f"{what} needs a model from switching_ar, not {getattr(model, 'name', model)}."
        )
    return model


def _relabelled(params: Params, order: Array) -> Params:
    moved = {name: params[name][order] for name in ("intercept", "variance")}
    return params | moved | {"transition": params["transition"][order][:, order]}


def _sweep(
    key: Array, params: Params, model: Switching, sample: SwitchingSample
) -> Params:
    keys, count, prior = jax.random.split(key, 8), model.dynamics.count, model.prior
    levels, variances = prior["intercept"], prior["variance"]

    def log_level_prior(intercept: Array) -> Array:
        return norm.logpdf(intercept, levels.means, levels.sds).sum()

    order = jax.random.permutation(keys[0], count)
    swap = -jax.random.exponential(keys[1]) < log_level_prior(
        params["intercept"][order]
    ) - log_level_prior(params["intercept"])
    params = _relabelled(params, jnp.where(swap, order, jnp.arange(count)))

    # Forward filtering, backward sampling.
    transition = params["transition"]
    filtered = filter_regimes(
        model.log_densities(params, sample), transition, sample.present
    )[1]

    def back(onward: Array, item: tuple[Array, Array]) -> tuple[Array, Array]:
        regime = pick(item[0] * onward, item[1])
        return transition[:, regime], regime

    uniforms = jax.random.uniform(keys[2], (len(filtered),))
    path = lax.scan(back, jnp.ones(count), (filtered, uniforms), reverse=True)[1]
    member = jax.nn.one_hot(path, count, dtype=filtered.dtype)

    # One call draws every gamma variable. The Dirichlet proposal ignores the first regime's ergodic probability.
    weights = prior["transition"].concentration if count > 1 else jnp.ones((1, 1))
    shapes = [
        (weights + member[:-1].T @ member[1:]).ravel(),
        variances.c0 + member.sum(axis=0) / 2,
        jnp.array([variances.g0 + count * variances.c0]),
    ]
    gammas = jax.random.gamma(keys[3], jnp.concatenate(shapes))
    proposed = gammas[: count**2].reshape(count, count)
    proposed /= proposed.sum(axis=1, keepdims=True)
    accept = (
        jax.random.uniform(keys[4]) * ergodic(transition)[path[0]]
        < ergodic(proposed)[path[0]]
    )

    means, sds = (
        np.concatenate([ours, prior["ar"].arguments[i] if model.lags else []])
        for i, ours in enumerate((levels.means, levels.sds))
    )
    x, scale = (
        jnp.concatenate([member, sample.lags], axis=1),
        1 / params["variance"][path],
    )
    whiten = whitener(x.T @ (x * scale[:, None]) + np.diag(sds**-2))[0]
    drawn = (
        whiten @ (x.T @ (scale * sample.values) + means / sds**2)
        + jax.random.normal(keys[5], means.shape)
    ) @ whiten
    common = gammas[-1] / (variances.G0 + jnp.sum(1 / params["variance"]))
    variance = (common + (sample.values - x @ drawn) ** 2 @ member / 2) / gammas[
        count**2 : -1
    ]
    return {
        "intercept": drawn[:count],
        "variance": variance,
        "ar": drawn[count:],
        "transition": jnp.where(accept, proposed, transition),
    }


def _chain(
    item: tuple[Array, Params],
    key: Array,
    model: Switching,
    sample: SwitchingSample,
    sweeps: Array,
) -> Params:
    key = jax.random.fold_in(key, item[0])
    params = lax.fori_loop(
        0,
        sweeps,
        lambda i, params: _sweep(jax.random.fold_in(key, i), params, model, sample),
        item[1],
    )
    return _relabelled(params, jnp.argsort(params["intercept"]))


@computing()
def gibbs(
    key: Array, model: Family, data: Any, *, chains: int = 1024, sweeps: int = 200
) -> Posterior:
    """The last draws of independent Gibbs chains that start from the prior. There is no evidence.

    Gibbs chains can stay in the mode in which they start, so compare with `estimate`, and try more `sweeps`.
    """
    switching, keys = require_switching(model, "gibbs"), jax.random.split(as_key(key))
    lag_prior = model.prior["ar"]
    normal = (
        isinstance(lag_prior, Marginal)
        and lag_prior.family == "normal"
        and lag_prior.log_mass() == 0
    )
    if model.presample > switching.lags or (switching.lags and not normal):
        raise ModelError(
            "gibbs needs an untruncated normal prior on ar, and no presample beyond the lags."
        )
    table = model.table(data)
    sample = switching.prepare(table)
    sample = SwitchingSample(
        *(part[sample.present] for part in sample[:4]), sample.last
    )  # type: ignore[call-arg]
    starts = (
        np.arange(whole_number("chains", chains)),
        model.prior.sample(keys[0], chains),
    )
    return Posterior.from_draws(
        model,
        map_particles(
            _chain, starts, keys[1], model, sample, whole_number("sweeps", sweeps)
        ),
        table,
    )
