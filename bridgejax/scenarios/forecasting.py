"""`forecast`: choose a sampler for the scenario, run it and check what it returns."""

import functools
import math
from collections.abc import Collection

import numpy as np
from jax import Array
from jax.sharding import Mesh

from bridgejax.backend.options import RunOptions
from bridgejax.backend.runtime import as_key
from bridgejax.errors import ScenarioError, choice, warn
from bridgejax.families.dynamics import Simulated
from bridgejax.inference.posterior import Posterior, as_posterior
from bridgejax.inference.record import recorded
from bridgejax.limits import check_array_size, within_limit
from bridgejax.scenarios.bridges.gaussian import has_several_intervals
from bridgejax.scenarios.compiler.compilation import Demands, compile_scenario
from bridgejax.scenarios.compiler.floors import binding_kinks
from bridgejax.scenarios.compiler.future import Future
from bridgejax.scenarios.compiler.rows import Row
from bridgejax.scenarios.language import Condition, Scenario
from bridgejax.scenarios.origin import Origin
from bridgejax.scenarios.padding import log_density_of_padding, padded
from bridgejax.scenarios.problem import Problem
from bridgejax.scenarios.result import Forecast, in_user_terms
from bridgejax.scenarios.samplers import (
    duan_zhu,
    gibbs,
    independent,
    rejection,
    tempered,
)
from bridgejax.scenarios.samplers.answer import Sampled, diagnose
from bridgejax.scenarios.samplers.draws import DEFAULT_PATHS, ParameterDraws
from bridgejax.scenarios.verification import (
    find_misses,
    warn_of_huge_shocks,
    warn_of_misses,
)

METHODS = (
    "auto",
    "direct",
    "recursive",
    "duan_zhu",
    "duan_zhu_density",
    "gibbs",
    "rejection",
)
_DUAN_ZHU = ("duan_zhu", "duan_zhu_density")


def as_scenario(scenario: object) -> Scenario:
    """A `Scenario` from one, from a single condition or from None.

    Raises:
        ScenarioError: for anything else.
    """
    if scenario is None:
        return Scenario()
    if isinstance(scenario, Condition):
        return Scenario(scenario)
    if not isinstance(scenario, Scenario):
        raise ScenarioError(
            "Expected a Scenario or a condition such as path(...).equals(2), "
            f"not {scenario!r}."
        )
    return scenario


def _is_evidence(scenario: Scenario, rows: Collection[Row], future: Future) -> bool:
    """Whether the scenario tells us about the world, rather than intervening in it."""
    on_shocks = any(row.concerns_shocks(future) for row in rows)
    distributed = any(row.is_distribution for row in rows)
    return scenario.driven_by is None and not on_shocks and not distributed


def _check_update_parameters(update_parameters: object, method: str) -> None:
    contradicts_method = method == "gibbs" and update_parameters in (False,)
    if update_parameters not in (None, True, False) or contradicts_method:
        raise ScenarioError(
            "update_parameters must be True, False or None, and the Gibbs sampler "
            "always updates them."
        )


def _warn_of_idle_options(
    method: str, update_parameters: bool | None, problem: Problem, posterior_size: int
) -> None:
    """Say so if `method` or `update_parameters` asks for what cannot happen."""
    idle = f'method="{method}" has no effect, because'
    single = "the posterior is a single draw, from which nothing can be learnt"
    if problem.span == 0:
        if method in (*_DUAN_ZHU, "gibbs"):
            warn(f"{idle} there is no condition. The paths are drawn exactly.")
    elif method == "gibbs" and posterior_size == 1:
        warn(f"{idle} {single}. The default method is used.")
    elif update_parameters and posterior_size == 1:
        warn(f"update_parameters=True has no effect, because {single}.")
    elif method == "direct" and isinstance(problem.model.dynamics, Simulated):
        warn(f"{idle} a nonlinear model has no Gaussian bridge.")


def _sample(
    key: Array,
    parameter_draws: ParameterDraws,
    problem: Problem,
    options: RunOptions,
    method: str,
    feedback: bool,
) -> Sampled:
    """Run the sampler that was asked for, or else the simplest that is right."""
    arguments = (key, parameter_draws, problem, options)
    if method == "rejection":
        return rejection.sample(*arguments, feedback=feedback)
    has_conditions = problem.span > 0
    if has_conditions and method in _DUAN_ZHU:
        density = method == "duan_zhu_density"
        return duan_zhu.sample(*arguments, feedback=feedback, density=density)
    if feedback and (method == "gibbs" or problem.intervenes):
        return gibbs.sample(*arguments)

    # The forced forms stay as they are, so that one key gives both the same paths.
    larger = padded(problem) if method == "auto" else problem
    sampled = _sample_by_default(key, parameter_draws, larger, options, feedback)
    surplus = log_density_of_padding(problem, larger)
    if "stages" in sampled.diagnostics:
        stages = sampled.diagnostics["stages"]
        stages["log_evidence"] -= stages["phi"] * surplus
    return sampled._replace(
        outputs=np.ascontiguousarray(sampled.outputs[:, : problem.horizon]),
        miss=sampled.miss[:, : problem.points],
        log_probability=sampled.log_probability - surplus,
    )


def _sample_by_default(
    key: Array,
    parameter_draws: ParameterDraws,
    problem: Problem,
    options: RunOptions,
    feedback: bool,
) -> Sampled:
    """Draw independent paths where that is right, and else temper."""
    arguments = (key, parameter_draws, problem, options)
    if problem.span == 0:  # there is no condition
        return independent.sample(*arguments)
    scales_respond = problem.has_scales and not problem.intervenes
    if feedback or scales_respond or not problem.gaussian:
        return tempered.sample(*arguments, feedback=feedback)

    # With known parameters all paths share one law of the intervals, so that one cloud
    # can serve them all.
    known = len(parameter_draws) == 1
    if known and has_several_intervals(problem) and not problem.intervenes:
        return tempered.sample(*arguments, feedback=False)
    return independent.sample(*arguments)


def _floors_bind(sampled: Sampled, problem: Problem, demands: Demands) -> bool:
    """Whether some path is at a floor that a condition took not to bind.

    Raises:
        ScenarioError: if so, and the scenario is an intervention.
    """
    labels = binding_kinks(demands.kinks, sampled.outputs)
    if labels and problem.intervenes:
        raise ScenarioError(
            f"On some paths the floor binds within {labels[0]}, which driven_by and "
            "distributed cannot allow for. Give that series a value for each date."
        )
    return bool(labels)


@recorded
def forecast(
    key: Array,
    posterior: Posterior,
    scenario: Scenario | Condition | None = None,
    *,
    horizon: int,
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
        horizon: the number of periods after the last row of data.
        draws: the number of paths.
        method: "auto" is exact where it can be and tempers elsewhere; "direct" and
            "recursive" force its form of the Gaussian bridge. The others are
            "duan_zhu", "duan_zhu_density", "gibbs" and "rejection".
        update_parameters: whether the scenario may change the parameters. By default
            yes if it is evidence, and no if it is an intervention: `driven_by`,
            `distributed` or a condition on shocks.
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
    horizon = within_limit("horizon", horizon, "horizon", error=ScenarioError)
    draws = within_limit("draws", draws, "draws", error=ScenarioError)
    method = choice("method", method, METHODS, ScenarioError)
    _check_update_parameters(update_parameters, method)
    options = RunOptions(draws=draws, progress=progress, mesh=mesh, dtype=dtype)
    entries = draws * math.prod(Future(posterior.model, posterior.data, horizon).shape)
    check_array_size("draws x horizon x outputs", entries, ScenarioError)

    with options.computing():
        origin = Origin.with_edge(posterior, horizon, scenario)
        future = origin.future
        parameter_draws = ParameterDraws(posterior, origin)
        compile_it = functools.partial(
            compile_scenario, scenario, future, parameter_draws.filtered
        )
        form = "direct" if method in _DUAN_ZHU else method
        problem, demands = compile_it(form)
        _warn_of_idle_options(method, update_parameters, problem, len(posterior))
        if update_parameters is None:
            update_parameters = _is_evidence(scenario, demands.sizes, future)
        can_learn = len(posterior) > 1 and problem.span > 0
        feedback = (bool(update_parameters) or method == "gibbs") and can_learn
        sampled = _sample(key, parameter_draws, problem, options, method, feedback)
        if _floors_bind(sampled, problem, demands):
            problem, demands = compile_it(form, floors_bind=True, quiet=True)
            sampled = _sample(key, parameter_draws, problem, options, method, feedback)
        misses = find_misses(sampled, problem, demands)
        driven_recursively = problem.slots is not None and problem.drivers is not None
        if misses.labels and driven_recursively and method != "recursive":
            # The direct form keeps twice as many digits where the shocks explode.
            problem, demands = compile_it("direct", quiet=True)
            sampled = _sample(key, parameter_draws, problem, options, method, feedback)
            misses = find_misses(sampled, problem, demands)

    diagnostics = diagnose(sampled, problem, len(posterior), feedback=feedback)
    diagnostics["largest_miss"] = misses.largest
    warn_of_huge_shocks(sampled.outputs, problem)
    warn_of_misses(misses, problem)
    return Forecast(
        posterior=posterior,
        scenario=scenario,
        **in_user_terms(sampled.outputs, future),
        params={name: sampled.params[name] for name in posterior.params},
        log_probability=sampled.log_probability + demands.log_slope,
        log_probability_error=sampled.error,
        diagnostics=diagnostics,
    )
