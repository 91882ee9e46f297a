"""A scenario sampler for given parameters that `jit`, `vmap` and `grad` can see through."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from bridgejax.backend.constants import constant
from bridgejax.backend.runtime import computing
from bridgejax.errors import ScenarioError, whole_number
from bridgejax.inference.posterior import Posterior, as_posterior
from bridgejax.scenarios.bridges import gaussian
from bridgejax.scenarios.compiler.compilation import compile_scenario
from bridgejax.scenarios.compiler.rows import Future
from bridgejax.scenarios.forecasting import as_scenario
from bridgejax.scenarios.language import Condition, Scenario
from bridgejax.scenarios.samplers.draws import ParameterDraws


def path_sampler(
    posterior: Posterior, scenario: Scenario | Condition | None = None, *, horizon: int
) -> Callable[[Array, Mapping[str, Any]], tuple[Array, Array]]:
    """A pure function `sample(key, params)`: one path, (horizon, observables), and the scenario's log probability.

    The posterior supplies the model, the data, and draws at which the conditions are checked. The function
    follows the caller's precision and is differentiable in `params`. At parameters where the model fails, the
    path is zero and the log probability -inf.
    """
    model, table = as_posterior(posterior).model, posterior.data
    future = Future(
        model, table.index, whole_number("horizon", horizon, error=ScenarioError)
    )
    with computing():
        problem, _ = compile_scenario(
            as_scenario(scenario), future, ParameterDraws(posterior).filtered
        )
    if not problem.gaussian or len(problem.weights) > problem.points + 1:
        raise ScenarioError(
            "path_sampler takes a linear Gaussian model, with at most one interval and no event. Use forecast."
        )
    data = model.prepare(table)

    def sample(key: Array, params: Mapping[str, Any]) -> tuple[Array, Array]:
        filtered = model.filter(
            jax.tree.map(constant, model.prior.complete(params)),
            jax.tree.map(constant, data),
        )
        drawn, valid = (
            gaussian.draw(key, filtered, jax.tree.map(constant, problem)),
            filtered.status == 0,
        )
        path = jnp.where(valid, drawn.outputs[:, : len(model.observables)], 0.0)
        return path, jnp.where(valid, drawn.log_probability, -jnp.inf)

    return sample
