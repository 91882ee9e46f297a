"""Draws from the prior that a model really has."""

import jax
import numpy as np
import pandas as pd
from jax import Array

from bridgejax.backend.runtime import as_key, computing
from bridgejax.families.extensions.derived import extendable
from bridgejax.families.extensions.system_priors import (
    system_prior_properties,
)
from bridgejax.families.protocol import Family
from bridgejax.inference.evidence import composite_prior, without_data
from bridgejax.inference.exact import check_draws_fit
from bridgejax.limits import within_limit
from bridgejax.results import scalar_draws

#: Fewer draws than this are thinned from a cloud of this size.
_FEWEST_PARTICLES = 1024


@computing()
def sample_prior(
    key: Array, model: Family, draws: int = 2048
) -> tuple[dict[str, np.ndarray], pd.DataFrame]:
    """Draws from a state-space model's prior, where it is valid, with system priors.

    Args:
        key: a JAX random key.
        model: a linear model whose likelihood is the Kalman filter's.
        draws: how many to return.

    Returns:
        The parameters, which `Posterior.from_draws` takes, and a table with a row for
        each draw and a column for each property that has a system prior.

    Raises:
        ModelError: if the model is of another kind, such as a VAR.
        SamplerError: if hardly any prior draw is valid.

    Examples:
        >>> import jax, bridgejax as bj
        >>> model = bj.Model(
        ...     lambda p: bj.StateSpace(p["rho"], 1.0, 1.0),
        ...     {"rho": bj.priors.normal(0.9, 0.5)},
        ...     observables=["ffr"],
        ... )
        >>> params, _ = bj.sample_prior(jax.random.key(0), model, 100)
        >>> print((abs(params["rho"]) < 1).all())  # only stationary draws are valid
        True
    """
    target = without_data(extendable(model, "sample_prior"))
    count = max(within_limit("draws", draws, "draws"), _FEWEST_PARTICLES)
    check_draws_fit("draws", count, model)
    draw_key, _ = jax.random.split(as_key(key))
    if model.system_prior_names:
        cloud = composite_prior(draw_key, target, count).particles
    else:
        cloud = target.from_prior(draw_key, count).particles
    evenly_spaced = np.arange(draws) * count // draws
    params = target.params(np.asarray(cloud.position)[evenly_spaced])
    return params, scalar_draws(system_prior_properties(model, params))
