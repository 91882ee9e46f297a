"""The predictive density of a linear quantity, as a mixture of normals: (A-3) to (A-5) of Cai et al. (2020)."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bridgejax.analysis.bands import thinned
from bridgejax.backend.parallel import map_particles
from bridgejax.backend.runtime import computing, leading_size, take
from bridgejax.errors import ScenarioError, warn
from bridgejax.evaluation.density import Predictive
from bridgejax.families.filtered import Filtered
from bridgejax.families.scoring import filter_draws
from bridgejax.inference.posterior import Posterior, as_posterior
from bridgejax.scenarios.bridges.direct import Bridge, law_of
from bridgejax.scenarios.compiler.compilation import assemble, compile_scenario
from bridgejax.scenarios.compiler.rows import Future, Row
from bridgejax.scenarios.compiler.screening import Sorted
from bridgejax.scenarios.forecasting import as_scenario
from bridgejax.scenarios.language import Condition, Quantity, Scenario
from bridgejax.scenarios.problem import Problem

_REGIME_PATHS = 4096  # simulated for the steps after the first
_MOST_STARTS = 128  # regime paths that are enumerated for each draw


def _components(
    item: tuple[Array, Filtered], problem: Problem, starts: Any
) -> tuple[Array, Array, Array]:
    """For each of the regime paths' `starts`: the log density of it and the points, and the other rows' law."""
    (number, filtered), count = item, problem.points

    def component(log_weight: Array, *shocks: Array) -> tuple[Array, Array, Array]:
        bridge = Bridge.of(law_of(filtered, problem, *shocks), count)
        log_density, box = bridge.given_points(problem, problem.values)
        rest = bridge.law.loading[count:] - bridge.root[count:] @ bridge.basis
        possible = (filtered.status == 0) & jnp.isfinite(log_weight)
        return (
            jnp.where(possible, log_weight + log_density, -jnp.inf),
            box.mean,
            rest @ rest.T,
        )

    def starting_with(start: Array) -> tuple[Array, Array, Array]:
        noise = jax.random.normal(
            jax.random.fold_in(jax.random.key(0), number), (problem.span,)
        )
        allowed = problem.allowed.at[: len(start)].multiply(start)
        _, level, size, log_weight = problem.model.dynamics.draw_regimes(
            filtered, noise, allowed
        )
        return component(log_weight, level, size)

    if getattr(problem.model.dynamics, "count", 0):
        return jax.vmap(starting_with)(starts)
    return jax.tree.map(lambda leaf: leaf[None], component(jnp.zeros(())))


def _parts(
    own: Filtered,
    future: Future,
    targets: Sequence[np.ndarray],
    given: Scenario,
    *,
    within_draws: bool = False,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The log weights (draws, components), means and covariances of the rows `targets`.

    Weights that are to be normalised `within_draws` must be exact, so the regimes up to the last condition are
    then enumerated. Otherwise only the first one is, and the rest are simulated.
    """
    known, _ = compile_scenario(given, future, own, "direct")
    if len(known.weights) > known.points or known.events or known.intervenes:
        raise ScenarioError(
            "A predictive density can be given only equals and observed conditions. Use forecast."
        )
    points = np.zeros((known.points, *future.shape))
    points[:, : known.span, list(known.columns)] = known.weights
    rows = [
        Row("equals", "", weights, value, value, sd)
        for weights, value, sd in zip(points, known.values, known.sd, strict=True)
    ]
    rows += [Row("between", "", weights, -np.inf, np.inf) for weights in targets]
    order = Sorted(list(range(known.points)), [], list(range(known.points, len(rows))))
    problem = assemble(future, rows, order, max(known.span, 1))
    draws, regimes, starts, repeats = (
        leading_size(own),
        getattr(future.model.dynamics, "count", 0),
        None,
        1,
    )
    if regimes:
        problem.allowed[: known.span] = known.allowed
        depth = max(known.span, 1) if within_draws and draws > 1 else 1
        if depth > 1 and regimes**depth > _MOST_STARTS:
            raise ScenarioError(
                f"With update_parameters=False, conditions up to step {depth} leave {regimes**depth:,} regime paths "
                f"to weigh, and the most is {_MOST_STARTS}. Pass update_parameters=True, or use forecast."
            )
        starts = np.eye(regimes)[
            np.array(list(itertools.product(range(regimes), repeat=depth)))
        ]
        repeats = -(-_REGIME_PATHS // draws) if problem.span > depth else 1
    items = (np.arange(draws * repeats), take(own, np.arange(draws).repeat(repeats)))
    log_weights, means, covs = map(
        np.asarray, map_particles(_components, items, problem, starts)
    )
    return log_weights.reshape(draws, -1), means, covs


def mixture_at(
    own: Filtered,
    future: Future,
    quantities: Sequence[Quantity],
    given: Scenario,
    neutral: Scenario | None = None,
) -> Predictive:
    """The predictive density from the filtered of some parameter draws.

    `neutral` is the part of `given` that must not reweigh the draws: `given` itself, or values of the first step.
    """
    if own.system is None or given.shock_law is not None or given.driven_by is not None:
        raise ScenarioError(
            "A predictive density needs a linear or switching model with Gaussian shocks. Use forecast."
        )
    targets = [future.linear(quantity) for quantity in quantities]
    rows = [weights for target in targets for weights in target.weights]
    if (
        getattr(future.model.dynamics, "count", 0)
        and np.any(rows, axis=(0, 1))[len(future.model.observables) :].any()
    ):
        raise ScenarioError(
            "A switching model has a predictive density only for its observable. Use forecast."
        )
    log_weights, means, covs = _parts(
        own, future, rows, given, within_draws=neutral is given
    )
    with np.errstate(invalid="ignore"):
        if neutral is not None:
            ignored = (
                log_weights
                if neutral is given
                else _parts(own, future, rows, neutral)[0]
            )
            log_weights = log_weights - np.logaddexp.reduce(
                ignored, axis=1, keepdims=True
            )
        log_weights = np.where(np.isnan(log_weights), -np.inf, log_weights)
        weights = np.nan_to_num(np.exp(log_weights - log_weights.max()))
    effective = weights.sum() ** 2 / np.sum(weights.sum(axis=1) ** 2)
    if not effective >= min(20, len(weights) / 4):
        warn(
            f"The given values leave {effective:.0f} effective parameter draws. Use more draws, or forecast."
        )
    labels = [
        quantity.label + (f" ({i + 1})" if len(target.constant) > 1 else "")
        for quantity, target in zip(quantities, targets, strict=True)
        for i in range(len(target.constant))
    ]
    used = (weights > 0).reshape(means.shape[:2])[..., None]
    means = np.where(
        used, means + np.concatenate([target.constant for target in targets]), 0.0
    ).reshape(weights.size, -1)
    covs = np.where(used[..., None], covs, np.eye(len(labels))).reshape(
        weights.size, len(labels), -1
    )
    return Predictive(tuple(labels), weights.ravel() / weights.sum(), means, covs)


def _last_step(expression: Any, future: Future) -> int:
    if (
        not isinstance(expression, list | tuple)
        or not expression
        or not isinstance(expression[0], str)
    ):
        return 1
    if expression[0] in ("path", "shocks"):
        return future.step(expression[3])
    return max(_last_step(operand, future) for operand in expression[1:])


@computing()
def predictive(
    posterior: Posterior,
    *quantities: Quantity,
    given: Scenario | Condition | None = None,
    update_parameters: bool = True,
    draws: int = 4096,
) -> Predictive:
    """The joint predictive density of linear quantities, such as `path("gdp_growth", 1, 4).mean()`.

    Args:
        posterior: its data may end in a partly observed period.
        *quantities: made with `path` and `shocks`.
        given: nowcasts or other future values, as `equals` or `observed` conditions.
        update_parameters: whether those values also reweigh the parameter draws.
        draws: the most parameter draws to use.
    """
    if not quantities or not all(
        isinstance(quantity, Quantity) for quantity in quantities
    ):
        raise ScenarioError(
            'predictive takes quantities such as path("gdp_growth", 1), one for each argument.'
        )
    scenario, endless = (
        as_scenario(given),
        Future(as_posterior(posterior).model, posterior.data.index, 10_000),
    )
    subjects = [*quantities, *(condition.subject for condition in scenario.conditions)]
    horizon = max(
        _last_step(getattr(subject, "expression", None), endless)
        for subject in subjects
    )
    own = filter_draws(
        thinned(posterior.params, draws), posterior.model, posterior.data
    )
    future = dataclasses.replace(endless, horizon=horizon)
    return mixture_at(
        own, future, quantities, scenario, None if update_parameters else scenario
    )
