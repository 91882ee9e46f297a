"""A scenario sampler for given parameters, for use under `jit`, `vmap` and `grad`."""

import dataclasses
from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from bridgejax.backend.constants import constant
from bridgejax.backend.linalg import all_finite
from bridgejax.backend.runtime import computing
from bridgejax.backend.status import Status
from bridgejax.errors import ScenarioError
from bridgejax.inference.posterior import Posterior, as_posterior
from bridgejax.scenarios.bridges.gaussian import GaussianBridge
from bridgejax.scenarios.compiler.timeline import steps_ahead
from bridgejax.scenarios.forecasting import as_scenario
from bridgejax.scenarios.language import Condition, Scenario
from bridgejax.scenarios.language.quantities import When
from bridgejax.scenarios.samplers.draws import ParameterDraws
from bridgejax.scenarios.traced_values import Filled, StandIns


def path_sampler(
    posterior: Posterior, scenario: Scenario | Condition | None = None, *, horizon: When
) -> Callable[[Array, Mapping[str, ArrayLike]], tuple[Array, Array]]:
    """A pure function that draws one path of a scenario, at given parameters.

    The call may itself stand under `jit`, `vmap` and `grad`. They can then trace the
    numbers in `equals`, `between`, `above`, `below` and `observed`, and the mean in
    `distributed`.

    Args:
        posterior: supplies the model, the data, and the draws at which the conditions
            are checked.
        scenario: a `Scenario` or one condition; by default none.
        horizon: the number of periods after the last row of data, or the last date, as
            in "2027Q4".

    Returns:
        `sample(key, params)`, which gives a (horizon, observables) path and the
        scenario's log probability. It follows the caller's precision and is
        differentiable in `params` and in those numbers. Where the model fails, or a
        traced number is out of range, the path is zero and the log probability -inf.

    Raises:
        ScenarioError: unless the scenario is linear and Gaussian, with at most one
            interval and no event, and fits the model and the horizon. With traced
            numbers, no condition may follow from the others.
        ModelError: if `posterior` is not a `Posterior`.

    Examples:
        >>> import jax, bridgejax as bj
        >>> key, data = jax.random.key, bj.datasets.us_macro()
        >>> model = bj.models.bvar(["inflation", "ffr"], 1)
        >>> posterior = bj.estimate(key(0), model, data, particles=256)
        >>> hold = bj.path("ffr", 1, 2).equals(1.0)
        >>> sample = bj.path_sampler(posterior, hold, horizon=4)
        >>> params = {name: draws[0] for name, draws in posterior.params.items()}
        >>> path, log_probability = jax.eval_shape(sample, key(1), params)
        >>> path.shape, log_probability.shape
        ((4, 2), ())

        The effect on inflation of the level at which the rate is held:

        >>> def inflation(level):
        ...     hold = bj.path("ffr", 1, 2).equals(level)
        ...     path, _ = bj.path_sampler(posterior, hold, horizon=4)(key(1), params)
        ...     return path[:, 0]
        >>> jax.eval_shape(jax.jacobian(inflation), 1.0).shape
        (4,)
    """
    posterior = as_posterior(posterior)
    horizon = steps_ahead(horizon, posterior.data.index)
    scenario = as_scenario(scenario)
    if posterior.model.terms.floors or posterior.model.latent_shapes(posterior.data):
        raise ScenarioError(
            "path_sampler takes no model with a floor, and no VAR with volatility= or "
            "mixed frequencies. Use forecast."
        )
    with computing():
        stand_ins = StandIns(posterior, horizon, scenario)
        future = stand_ins.future
        laws = ParameterDraws(posterior, future).laws
        bridge, checklist = stand_ins.compiled(laws)
        problem = bridge.problem
        if not isinstance(bridge, GaussianBridge) or problem.has_several_intervals:
            raise ScenarioError(
                "path_sampler takes a linear Gaussian model, with at most one interval "
                "and no event. Use forecast."
            )
        fillers = stand_ins.fillers(problem, checklist)
    model = future.model
    data = future.sample

    @jax.default_matmul_precision("highest")
    def sample(key: Array, params: Mapping[str, ArrayLike]) -> tuple[Array, Array]:
        model.refresh()
        # Long-lived arrays are copied, so that they take the caller's precision.
        complete = jax.tree.map(constant, model.prior.complete(params))
        own, own_data = jax.tree.map(constant, (bridge, data))
        log_slope = constant(float(checklist.log_slope))
        filled = Filled(own.problem, own_data, log_slope, jnp.asarray(True))
        for fill in fillers:
            filled = fill(filled)

        filtered = model.filter(complete, filled.sample)
        drawn = dataclasses.replace(own, problem=filled.problem).draw(key, filtered.law)
        path = drawn.outputs[:, : len(model.observables)]
        valid = filled.valid & (filtered.status == Status.OK) & all_finite(path)
        path = model.terms.columns_to_user(model.observables, path, xp=jnp)
        log_probability = drawn.log_probability + filled.log_slope
        return jnp.where(valid, path, 0.0), jnp.where(valid, log_probability, -jnp.inf)

    return sample
