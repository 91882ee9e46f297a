"""A scenario sampler for given parameters, for use under `jit`, `vmap` and `grad`."""

from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from bridgejax.backend.constants import constant
from bridgejax.backend.runtime import computing
from bridgejax.backend.status import Status
from bridgejax.errors import ScenarioError
from bridgejax.inference.posterior import Posterior, as_posterior
from bridgejax.limits import within_limit
from bridgejax.scenarios.bridges.gaussian import GaussianBridge
from bridgejax.scenarios.forecasting import as_scenario
from bridgejax.scenarios.language import Condition, Scenario
from bridgejax.scenarios.origin import future_of
from bridgejax.scenarios.plan import choose_bridge
from bridgejax.scenarios.samplers.draws import ParameterDraws


def path_sampler(
    posterior: Posterior, scenario: Scenario | Condition | None = None, *, horizon: int
) -> Callable[[Array, Mapping[str, ArrayLike]], tuple[Array, Array]]:
    """A pure function that draws one path of a scenario, at given parameters.

    Args:
        posterior: supplies the model, the data, and the draws at which the conditions
            are checked.
        scenario: a `Scenario` or one condition; by default none.
        horizon: the number of periods after the last row of data.

    Returns:
        `sample(key, params)`, which gives a (horizon, observables) path and the
        scenario's log probability. It follows the caller's precision and is
        differentiable in `params`. At parameters where the model fails, the path is
        zero and the log probability -inf.

    Raises:
        ScenarioError: unless the scenario is linear and Gaussian, with at most one
            interval and no event, and fits the model and the horizon.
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
    """
    posterior = as_posterior(posterior)
    horizon = within_limit("horizon", horizon, "horizon", error=ScenarioError)
    scenario = as_scenario(scenario)
    if posterior.model.terms.floors or posterior.model.latent_shapes(posterior.data):
        raise ScenarioError(
            "path_sampler takes no VAR with floor=, volatility= or mixed frequencies. "
            "Use forecast."
        )
    with computing():
        future = future_of(posterior, horizon, scenario)
        laws = ParameterDraws(posterior, future).laws
        bridge, checklist = choose_bridge(scenario, future, laws, warns=True)
    if not isinstance(bridge, GaussianBridge) or bridge.problem.has_several_intervals:
        raise ScenarioError(
            "path_sampler takes a linear Gaussian model, with at most one interval and "
            "no event. Use forecast."
        )
    model = future.model
    data = future.sample

    @jax.default_matmul_precision("highest")
    def sample(key: Array, params: Mapping[str, ArrayLike]) -> tuple[Array, Array]:
        model.refresh()
        # Long-lived arrays are copied, so that they take the caller's precision.
        complete = jax.tree.map(constant, model.prior.complete(params))
        filtered = model.filter(complete, jax.tree.map(constant, data))
        drawn = jax.tree.map(constant, bridge).draw(key, filtered.law)
        valid = filtered.status == Status.OK
        path = drawn.outputs[:, : len(model.observables)]
        path = model.terms.columns_to_user(model.observables, path, xp=jnp)
        log_probability = drawn.log_probability + float(checklist.log_slope)
        return jnp.where(valid, path, 0.0), jnp.where(valid, log_probability, -jnp.inf)

    return sample
