"""`forecast`: plan it, sample it, and check what comes back."""

import math
from typing import Any, cast

from jax import Array
from jax.sharding import Mesh

from bridgejax.backend.runtime import RunOptions, as_key
from bridgejax.errors import ScenarioError, choice
from bridgejax.families.successors import warn_of_calibration
from bridgejax.inference.posterior import Posterior, as_posterior
from bridgejax.inference.record import recorded
from bridgejax.limits import check_array_size, within_limit
from bridgejax.scenarios.compiler.future import Future
from bridgejax.scenarios.compiler.timeline import steps_ahead
from bridgejax.scenarios.drawn import Learnt, in_user_terms
from bridgejax.scenarios.language import Condition, Loss, Scenario
from bridgejax.scenarios.language.quantities import When
from bridgejax.scenarios.origin import future_with_edge
from bridgejax.scenarios.plan import METHODS, plan
from bridgejax.scenarios.result import Forecast
from bridgejax.scenarios.samplers.answer import diagnose
from bridgejax.scenarios.samplers.draws import DEFAULT_PATHS, ParameterDraws
from bridgejax.scenarios.unsolved import solvable_draws, solved_paths
from bridgejax.scenarios.verification import (
    check_floors,
    find_misses,
    warn_of_huge_shocks,
    warn_of_misses,
)


def as_scenario(scenario: object) -> Scenario:
    """A `Scenario` from one, from a single condition or loss, or from None."""
    if scenario is None:
        return Scenario()
    if isinstance(scenario, Condition | Loss):
        return Scenario(scenario)
    if not isinstance(scenario, Scenario):
        raise ScenarioError(
            "Expected a Scenario or a condition such as path(...).equals(2), "
            f"not {scenario!r}."
        )
    return scenario


def _check_update_parameters(update_parameters: object, method: str) -> None:
    contradicts_method = method == "gibbs" and update_parameters in (False,)
    if update_parameters not in (None, True, False) or contradicts_method:
        raise ScenarioError(
            "update_parameters must be True, False or None, and the Gibbs sampler "
            "always updates them."
        )


@recorded
def forecast(
    key: Array,
    posterior: Posterior,
    scenario: Scenario | Condition | Loss | None = None,
    *,
    horizon: When,
    draws: int = DEFAULT_PATHS,
    method: str = "auto",
    update_parameters: bool | None = None,
    progress: bool = True,
    mesh: Mesh | None = None,
    dtype: str = "float64",
) -> Forecast:
    """Draw future paths that meet a scenario.

    The paths carry the uncertainty of the last state and of the parameters.

    Args:
        key: a JAX random key.
        posterior: from `estimate`, `update`, `identify`, `Posterior.at` or
            `Posterior.from_draws`.
        scenario: a `Scenario` or one condition. By default there is none, which gives
            the unconditional forecast.
        horizon: the number of periods after the last row of data, or the last date, as
            in "2027Q4". A year stands for its last period.
        draws: the number of paths.
        method: "auto" is exact where it can be and tempers elsewhere; "direct" and
            "recursive" force its form of the Gaussian bridge. The others are
            "duan_zhu", "duan_zhu_density", "gibbs" and "rejection".
        update_parameters: whether the scenario may change the parameters. By default
            yes if it is evidence, and no if it is an intervention: `driven_by`, `by`,
            `minimise`, `under`, `distributed` or a condition on shocks.
        progress: whether to show a progress line while sampling.
        mesh: devices over which to shard the particles.
        dtype: "float64" or "float32".

    Returns:
        Equally weighted paths, the parameters behind each, and the scenario's log
        probability. A `BridgeWarning` says if any of these is doubtful.

    Raises:
        ScenarioError: if the conditions do not fit the model, the horizon, the method
            or one another, or if `horizon`, `draws`, `method` or `update_parameters`
            is invalid, or a size is beyond those in `bridgejax.limits`.
        ModelError: if `key`, `posterior`, `mesh` or `dtype` is invalid.
        DataError: if a series is too short for the sampler of Duan and Zhu.
        SamplerError: if the sampler finds no finite paths that meet the scenario.

    Examples:
        >>> import jax, bridgejax as bj
        >>> key, data = jax.random.key, bj.datasets.us_macro()
        >>> model = bj.models.bvar(["inflation", "ffr"], 1)
        >>> posterior = bj.estimate(key(0), model, data, particles=256)
        >>> hold = bj.path("ffr", 1, 2).equals(1.0)
        >>> paths = bj.forecast(
        ...     key(1), posterior, hold, horizon=4, draws=256, update_parameters=False
        ... )
        >>> paths.method, paths["ffr"].shape
        ('exact', (256, 4))
        >>> paths["ffr"][0, :2].round(6).tolist()
        [1.0, 1.0]
    """
    key = as_key(key)
    posterior = as_posterior(posterior)
    scenario = as_scenario(scenario)
    horizon = steps_ahead(horizon, posterior.data.index)
    draws = within_limit("draws", draws, "draws", error=ScenarioError)
    method = choice("method", method, METHODS, ScenarioError)
    _check_update_parameters(update_parameters, method)
    options = RunOptions(draws=draws, progress=progress, mesh=mesh, dtype=dtype)
    entries = draws * math.prod(Future(posterior.model, posterior.data, horizon).shape)
    check_array_size("draws x horizon x outputs", entries, ScenarioError)

    with options.computing():
        future = future_with_edge(posterior, horizon, scenario)
    return drawn(key, posterior, scenario, future, options, method, update_parameters)


def drawn(
    key: Array,
    posterior: Posterior,
    scenario: Scenario,
    future: Future,
    options: RunOptions,
    method: str,
    update_parameters: bool | None,
) -> Forecast:
    """`forecast`, for arguments that have been checked."""
    with options.computing():
        parameter_draws = ParameterDraws(posterior, future)
        if scenario.under is not None:
            warn_of_calibration(future.model)
            parameter_draws = solvable_draws(parameter_draws)
        chosen = plan(parameter_draws, scenario, method, update_parameters)
        bridge, checklist, sampler, feedback = chosen
        problem = bridge.problem
        sampled = sampler(key, parameter_draws, bridge, options)
        if problem.reference(parameter_draws.laws).can_fail:
            sampled = solved_paths(sampled)
        check_floors(sampled.outputs, problem, checklist)
        misses = find_misses(sampled.outputs, sampled.miss, problem, checklist, future)

    params, diagnostics = diagnose(sampled, bridge, parameter_draws, feedback=feedback)
    diagnostics["largest_miss"] = misses.largest
    if scenario.under is not None:
        diagnostics["unsolved_draws"] = len(posterior) - len(parameter_draws)
    if problem.policy is not None and not problem.span:  # nothing is news
        sampled = sampled._replace(log_probability=math.nan, error=math.nan)
    warn_of_huge_shocks(sampled.outputs, problem, future.model.shocks)
    warn_of_misses(misses, problem)
    has_volatility = future.volatility_column is not None
    return Forecast(
        posterior=posterior,
        scenario=scenario,
        **in_user_terms(sampled.outputs, future),
        params=cast(Any, params),
        log_probability=sampled.log_probability + checklist.log_slope,
        log_probability_error=sampled.error,
        diagnostics=diagnostics,
        _learnt=Learnt(feedback, has_volatility and sampled.weighted),
        _noise=sampled.noise,
    )
