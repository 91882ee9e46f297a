"""Latent states with parameter uncertainty, and how their estimates are revised."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bridgejax.analysis.bands import Bands, positions_of, thinned
from bridgejax.backend.parallel import map_particles
from bridgejax.backend.runtime import as_key, computing, take
from bridgejax.errors import whole_number
from bridgejax.families.linear import History, LinearModel, require_linear
from bridgejax.families.prior import Params
from bridgejax.inference.posterior import Posterior, as_posterior
from bridgejax.statespace import smoother
from bridgejax.statespace.responses import outputs


def _setting(
    posterior: Posterior, variables: Sequence[str] | None, what: str
) -> tuple[LinearModel, np.ndarray, tuple[str, ...]]:
    model = require_linear(as_posterior(posterior).model, what)
    known = model.observables + model.states
    columns = positions_of("variable", variables, known, model.states)
    return model, np.array(columns), tuple(known[i] for i in columns)


def _draw(
    item: tuple[Array, Params],
    key: Array,
    model: LinearModel,
    history: History,
    columns: Array,
) -> Array:
    return model.draw_past(jax.random.fold_in(key, item[0]), item[1], history)[
        :, columns, None
    ]


@computing()
def components(
    key: Array,
    posterior: Posterior,
    *,
    variables: Sequence[str] | None = None,
    draws: int = 1000,
) -> Bands:
    """Joint draws of the states over the sample by the simulation smoother, each at its own parameter draw."""
    model, columns, names = _setting(posterior, variables, "components")
    numbers = np.arange(whole_number("draws", draws))
    items = (numbers, take(posterior.params, numbers * len(posterior) // draws))
    values = np.asarray(
        map_particles(
            _draw, items, as_key(key), model, model.history(posterior.data), columns
        )
    )
    return Bands(
        "smoothed components",
        values,
        posterior.data.index[-values.shape[1] :],
        names,
        ("median",),
        "overlay",
    )


def _estimates(
    params: Params, model: LinearModel, history: History, columns: Array
) -> Array:
    problem = model.smoothing_problem(params, history)
    arguments = (
        *problem,
        outputs(problem[0]).rows(columns),
        history.values,
        history.observed,
    )
    return jnp.stack(
        [smoother.smooth(*arguments)[0], smoother.filtered(*arguments)], axis=2
    )


@computing()
def real_time(
    posterior: Posterior, *, variables: Sequence[str] | None = None, draws: int = 200
) -> Bands:
    """The `final` estimates of the states beside the `real time` ones, which use the data only up to each date.

    Both use the posterior's parameters, over whose draws the bands run. Dates before the diffuse states
    are pinned down are left out.
    """
    model, columns, names = _setting(posterior, variables, "real_time")
    values = np.asarray(
        map_particles(
            _estimates,
            thinned(posterior.params, draws),
            model,
            model.history(posterior.data),
            columns,
        )
    )
    values = values[
        :, np.flatnonzero(np.isnan(values).any(axis=(0, 2, 3))).max(initial=-1) + 1 :
    ]
    return Bands(
        "real-time estimates",
        values,
        posterior.data.index[-values.shape[1] :],
        names,
        ("final", "real time"),
        "overlay",
    )
