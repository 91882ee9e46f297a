"""`forecast`: choose a sampler for the scenario, run it and check what it returns."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jax import Array
from jax.sharding import Mesh

from bridgejax.backend.runtime import as_key, computing
from bridgejax.errors import SamplerError, ScenarioError, choice, warn, whole_number
from bridgejax.inference.posterior import Posterior, as_posterior
from bridgejax.scenarios.compiler.compilation import compile_scenario
from bridgejax.scenarios.compiler.rows import Future, Row
from bridgejax.scenarios.language import Condition, Scenario
from bridgejax.scenarios.problem import Problem
from bridgejax.scenarios.result import Forecast
from bridgejax.scenarios.samplers import duan_zhu, gibbs, rejection, tempered
from bridgejax.scenarios.samplers import independent as direct
from bridgejax.scenarios.samplers.draws import ParameterDraws, Sampled

METHODS = (
    "auto",
    "direct",
    "recursive",
    "duan_zhu",
    "duan_zhu_density",
    "gibbs",
    "rejection",
)


def as_scenario(scenario: Any) -> Scenario:
    """A `Scenario` from one, from a single condition or from None."""
    if scenario is None or isinstance(scenario, Condition):
        return Scenario(*([] if scenario is None else [scenario]))
    if not isinstance(scenario, Scenario):
        raise ScenarioError(
            f"Expected a Scenario or a condition such as path(...).equals(2), not {scenario!r}."
        )
    return scenario


def is_evidence(scenario: Scenario, rows: list[Row], future: Future) -> bool:
    """Whether the scenario tells us about the world, rather than intervening in it."""
    on_shocks = any(row.weights[:, len(future.variables) :].any() for row in rows)
    return (
        scenario.driven_by is None
        and not on_shocks
        and all(row.kind != "distributed" for row in rows)
    )


def forecast(
    key: Array,
    posterior: Posterior,
    scenario: Scenario | Condition | None = None,
    *,
    horizon: int,
    draws: int = 10_000,
    method: str = "auto",
    update_parameters: bool | None = None,
    progress: bool = True,
    mesh: Mesh | None = None,
    dtype: str = "float64",
) -> Forecast:
    """Draw future paths that meet a scenario, with the uncertainty of the last state and of the parameters.

    Args:
        key: a JAX random key.
        posterior: from `estimate`, `update`, `identify`, `Posterior.at` or `Posterior.from_draws`.
        scenario: by default none, which gives the unconditional forecast.
        horizon: the number of periods after the last row of data.
        draws: the number of paths.
        method: "auto" is exact where it can be and tempers elsewhere; "direct" and "recursive" force its
            form of the Gaussian bridge. The others are "duan_zhu", "duan_zhu_density", "gibbs" and "rejection".
        update_parameters: whether the scenario may change the parameters. By default yes if it is evidence,
            and no if it is an intervention: `driven_by`, `distributed` or a condition on shocks.
        progress: whether to show a progress line while tempering.
        mesh: devices over which to shard the particles.
        dtype: "float64" or "float32".
    """
    key, posterior, scenario = (
        as_key(key),
        as_posterior(posterior),
        as_scenario(scenario),
    )
    future = Future(
        posterior.model,
        posterior.data.index,
        whole_number("horizon", horizon, error=ScenarioError),
    )
    draws, method = (
        whole_number("draws", draws, error=ScenarioError),
        choice("method", method, METHODS, ScenarioError),
    )
    if update_parameters not in (None, True, False) or (
        method == "gibbs" and update_parameters is False
    ):
        raise ScenarioError(
            "update_parameters must be True, False or None, and the Gibbs sampler always updates them."
        )
    with computing(dtype, mesh):
        source = ParameterDraws(posterior)
        problem, rows = compile_scenario(scenario, future, source.filtered, method)
        feedback = (
            is_evidence(scenario, rows, future)
            if update_parameters is None
            else bool(update_parameters)
        )
        feedback = (
            (feedback or method == "gibbs") and len(posterior) > 1 and problem.span > 0
        )
        sampled = _run(key, source, problem, draws, method, feedback, progress)
    diagnostics = _diagnose(sampled, problem, posterior, feedback)
    first, second = len(future.model.observables), len(future.variables)
    paths, states, shocks = np.split(sampled.outputs, [first, second], axis=2)
    params = {name: sampled.params[name] for name in posterior.params}
    return Forecast(
        posterior,
        scenario,
        paths,
        states,
        shocks,
        params,
        sampled.log_probability,
        sampled.error,
        diagnostics,
    )


def _run(
    key: Array,
    source: ParameterDraws,
    problem: Problem,
    draws: int,
    method: str,
    feedback: bool,
    progress: bool,
) -> Sampled:
    if method == "rejection":
        return rejection.sample(key, source, problem, draws, feedback)
    if problem.span == 0:
        return direct.sample(key, source, problem, draws)
    if method.startswith("duan_zhu"):
        return duan_zhu.sample(
            key, source, problem, draws, feedback, method.endswith("density"), progress
        )
    if feedback and (method == "gibbs" or problem.intervenes):
        return gibbs.sample(key, source, problem, draws, progress)
    several_intervals = len(problem.weights) > problem.points + 1
    if (
        feedback
        or not problem.gaussian
        or (several_intervals and len(source.posterior) == 1 and not problem.intervenes)
    ):
        return tempered.sample(key, source, problem, draws, feedback, progress)
    return direct.sample(key, source, problem, draws)


def _distinct(arrays: Mapping[str, np.ndarray]) -> int:
    """The number of distinct draws, judged by a generic combination of their numbers."""
    rng = np.random.default_rng(0)
    axes = "abcdefgh"
    sums = (
        np.einsum(
            f"z{axes[: x.ndim - 1]},{axes[: x.ndim - 1]}->z", x, rng.random(x.shape[1:])
        )
        for x in arrays.values()
    )
    return len(np.unique(np.asarray(sum(sums)).round(10)))


def _diagnose(
    sampled: Sampled, problem: Problem, posterior: Posterior, feedback: bool
) -> dict[str, Any]:
    """Raise if the paths are unusable, warn if they are doubtful, and return the diagnostics."""
    draws, miss = len(sampled.outputs), sampled.miss
    broken = ~np.isfinite(sampled.outputs.sum(axis=(1, 2)))
    if broken.any():
        raise SamplerError(
            f"{broken.sum()} of {draws} paths are not finite. The model may explode over this horizon, or some "
            "parameter draws may be unable to meet the conditions."
        )
    tolerance = 1e-8 if sampled.outputs.dtype == np.float64 else 1e-3
    if (miss > tolerance).any():
        cause = (
            "least squares cannot meet it"
            if problem.least_squares
            else "the shocks needed are explosively large"
        )
        warn(
            f"{np.mean(miss > tolerance):.1%} of the paths miss a hard condition, by up to {miss.max():.2g}: {cause}."
        )
    independent = sampled.diagnostics["method"] in ("exact", "resampling", "rejection")
    # Later dates get fresh noise, which would hide copies, unless the conditions leave the earlier ones none.
    pinned = problem.points >= problem.span * len(problem.model.shocks)
    paths = (
        draws
        if independent
        else _distinct(
            {"paths": sampled.outputs[:, : None if pinned else problem.span]}
        )
    )
    parameters = (
        _distinct(sampled.params)
        if feedback or not independent
        else min(draws, len(posterior))
    )
    if paths < draws / 5 and not pinned:
        warn(
            f"Only {paths} of the {draws} paths are distinct. Use more draws, or the default method."
        )
    elif feedback and parameters < min(draws, len(posterior), 500) / 10:
        warn(
            f"The scenario rests on only {parameters} distinct parameter draws. Use a posterior with more draws."
        )
    elif sampled.diagnostics.get("memory", 0.0) > 0.85:
        warn(
            "The sampler mixed poorly, so that many paths are near copies of one another. Use more draws."
        )
    elif sampled.error > 0.5 and (feedback or len(posterior) == 1):
        warn(
            f"The scenario's log probability has a standard error of {sampled.error:.2f}. Use more draws."
        )
    form = (
        {"form": "direct" if problem.slots is None else "recursive"}
        if problem.gaussian
        else {}
    )
    counts = {
        "distinct_paths": paths,
        "distinct_parameters": parameters,
        "largest_miss": float(miss.max()),
    }
    return sampled.diagnostics | form | counts | {"parameters_updated": feedback}
