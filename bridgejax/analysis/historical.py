"""The sample split into the contributions of the shocks."""

from collections.abc import Sequence

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bridgejax.analysis.bands import Bands, thinned
from bridgejax.analysis.selection import change_units, select_to_decompose
from bridgejax.backend.parallel import map_particles
from bridgejax.backend.runtime import as_key, computing, leading_size
from bridgejax.families.linear import History, LinearModel
from bridgejax.families.prior import Params
from bridgejax.inference.identification.past import numbered_pasts
from bridgejax.inference.posterior import Posterior
from bridgejax.limits import check_array_size
from bridgejax.statespace.responses import simulate
from bridgejax.statespace.system import System


def contributions(system: System, shocks: Array, columns: Array) -> Array:
    """What each shock alone adds to some variables. Traceable.

    Args:
        system: the model at one parameter draw.
        shocks: (dates, shocks) their path.
        columns: (variables,) places among the system's outputs.

    Returns:
        (dates, variables, shocks) paths from a zero state, without intercepts.
    """
    chex.assert_rank([shocks, columns], [2, 1])
    centred = system.centred()

    def alone(selector: Array) -> Array:
        start = jnp.zeros(system.size)
        selected = shocks * selector[None]
        return simulate(centred, start, selected, columns)

    selectors = jnp.eye(shocks.shape[1])
    return jax.vmap(alone, out_axes=2)(selectors)


def _decompose_past(
    numbered: tuple[Array, Params],
    key: Array,
    model: LinearModel,
    history: History,
    columns: Array,
) -> Array:
    """(dates, variables, shocks + 1) one draw of the past; the remainder comes last."""
    number, params = numbered
    past = model.draw_past(jax.random.fold_in(key, number), params, history)
    system = model.solve_over(params, history.inputs).system
    shocks = past[:, -len(model.shocks) :]
    by_shock = contributions(system, shocks, columns)
    remainder = past[:, columns] - by_shock.sum(axis=2)
    return jnp.concatenate([by_shock, remainder[:, :, None]], axis=2)


@computing()
def historical_decomposition(
    key: Array,
    posterior: Posterior,
    *,
    variables: Sequence[str] | None = None,
    draws: int = 500,
) -> Bands:
    """The sample split into each shock's contribution and the rest.

    Each draw uses one draw of the past shocks, so that the bands include their
    uncertainty. They meet any narrative restrictions.

    Args:
        key: a JAX random key.
        posterior: that of a linear Gaussian model. Identify a VAR's shocks first.
        variables: observables or states; by default the observables.
        draws: the most parameter draws to use.

    Returns:
        `Bands` over the dates of the sample, with a part for each shock and the part
        `other`: intercepts, exogenous series, the first state, measurement error and a
        floor. A logged series is split as 100 times its log, so in percent.

    Raises:
        ModelError: if the model is not linear, or a name or `draws` is invalid.
        SamplerError: if no draw of the past meets the narrative restrictions.

    Examples:
        >>> import jax, bridgejax as bj
        >>> key, data = jax.random.key, bj.datasets.us_macro()
        >>> model = bj.models.bvar(["inflation", "ffr"], 1)
        >>> posterior = bj.estimate(key(0), model, data, particles=256)
        >>> recursive = bj.identify(key(1), posterior)
        >>> bj.analysis.historical_decomposition(key(2), recursive, draws=8).parts
        ('inflation', 'ffr', 'other')
    """
    model, columns, names = select_to_decompose(
        posterior, variables, "historical_decomposition"
    )
    params = thinned(posterior.params, draws)
    history = model.history(posterior.data)
    check_array_size(
        "draws x dates x variables x shocks",
        leading_size(params) * len(history.values) * len(names) * len(model.shocks),
    )
    key = as_key(key)
    numbered = numbered_pasts(key, model, params, posterior.data)
    values = map_particles(_decompose_past, numbered, key, model, history, columns)
    dates = posterior.data.index[-values.shape[1] :]
    parts = (*model.shocks, "other")
    return Bands(
        "historical decomposition",
        np.asarray(values),
        dates,
        names,
        parts,
        "stacked",
        model.long_names,
        change_units(model, names),
    )
