"""Draws from the prior that a model really has."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax import Array

from bridgejax.backend.parallel import map_particles
from bridgejax.backend.runtime import as_key, computing, to_numpy
from bridgejax.errors import whole_number
from bridgejax.families.extensions.derived import extendable
from bridgejax.families.extensions.system_priors import Composite
from bridgejax.families.protocol import Family
from bridgejax.inference.evidence import composite_prior, without_data
from bridgejax.results import scalar_draws


def _statistics(params: Mapping[str, Any], model: Composite) -> list[Array]:
    return model.statistics(dict(params), model.solve(dict(params)).system)


@computing()
def sample_prior(
    key: Array, model: Family, draws: int = 2048
) -> tuple[dict[str, np.ndarray], pd.DataFrame]:
    """Draws from a state-space model's prior, where the model is valid and with its system priors.

    Returns the parameters, which `Posterior.from_draws` takes, and a table of the properties that have system priors.
    """
    target, count = (
        without_data(extendable(model, "sample_prior")),
        max(whole_number("draws", draws), 1024),
    )
    keys = jax.random.split(as_key(key))
    cloud = (
        composite_prior(keys[0], target, count).particles
        if model.system_prior_names
        else target.from_prior(keys[0], count)[0]
    )
    params = target.params(
        np.asarray(cloud.position)[np.arange(draws) * count // draws]
    )
    properties: dict[str, Any] = {}
    layer: Any = model
    while layer is not None:
        if isinstance(layer, Composite):
            for entry, values in zip(
                layer.system_priors,
                to_numpy(map_particles(_statistics, params, layer)),
                strict=True,
            ):
                properties[f"{len(properties) + 1}. {entry['kind']}"] = values
        layer = getattr(layer, "base", None)
    return params, scalar_draws(properties)
