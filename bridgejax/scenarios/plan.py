"""Plan a forecast before anything is drawn: which bridge, which sampler, or why not.

This is the only place that asks what kind of law it holds.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from bridgejax.backend.runtime import RunOptions, take, to_numpy
from bridgejax.errors import SamplerError, ScenarioError, warn
from bridgejax.paths.gaussian import GaussianLaw, LinearGaussian
from bridgejax.paths.law import Noise, PathLaw
from bridgejax.paths.replanning import steered
from bridgejax.scenarios.bridges.bridge import Bridge
from bridgejax.scenarios.bridges.gaussian import (
    DirectBridge,
    GaussianBridge,
    direct_cost,
)
from bridgejax.scenarios.bridges.pathwise import NewtonBridge, PathwiseBridge
from bridgejax.scenarios.bridges.recursive import RecursiveBridge, recursive_cost
from bridgejax.scenarios.compiler.assembly import span_of
from bridgejax.scenarios.compiler.compilation import Checklist, Compiler
from bridgejax.scenarios.compiler.entries import NotLinearError
from bridgejax.scenarios.compiler.future import Future
from bridgejax.scenarios.compiler.policy import (
    CompiledPolicy,
    compile_policy,
    is_past,
    sort_rows,
)
from bridgejax.scenarios.compiler.rows import PointRow, Row, is_curved
from bridgejax.scenarios.compiler.structural import driver_mask
from bridgejax.scenarios.compiler.trials import calibrate
from bridgejax.scenarios.first_plans import try_policy
from bridgejax.scenarios.language import Quantity, Scenario
from bridgejax.scenarios.language.scenario import Driver
from bridgejax.scenarios.problem import Problem
from bridgejax.scenarios.samplers import (
    gibbs,
    independent,
    rejection,
    resampled,
    tempered,
)
from bridgejax.scenarios.samplers.answer import Sampled
from bridgejax.scenarios.samplers.draws import ParameterDraws, draw_paths
from bridgejax.scenarios.samplers.duan_zhu import sampler as duan_zhu
from bridgejax.scenarios.samplers.parameter_moves import can_augment
from bridgejax.scenarios.verification import find_misses

_DUAN_ZHU = ("duan_zhu", "duan_zhu_density")
METHODS = ("auto", "direct", "recursive", *_DUAN_ZHU, "gibbs", "rejection")

#: Beyond so many rows, their joint law is not written out if a filter can do without.
_MANY_ROWS = 128
#: The paths by which a bridge is tried, where it may not hold.
_TRIAL_PATHS = 512
#: A log probability with a larger standard error is estimated again, with learning.
_ROUGH_ERROR = 0.05

#: From a key, the parameter draws, a bridge and the options to paths.
Sampler = Callable[[Array, ParameterDraws, Bridge, RunOptions], Sampled]


class Plan(NamedTuple):
    """How a forecast is to be drawn.

    Attributes:
        bridge: draws one path, and weighs it.
        checklist: what the paths are checked against.
        sampler: draws many.
        feedback: whether the scenario may change the parameters.
    """

    bridge: Bridge
    checklist: Checklist
    sampler: Sampler
    feedback: bool


def plan(
    draws: ParameterDraws,
    scenario: Scenario,
    method: str,
    update_parameters: bool | None,
) -> Plan:
    """Decide how to draw a scenario, with the options of `forecast`.

    Raises:
        ScenarioError: if the scenario does not fit the model or the method, contradicts
            itself or cannot be met.
    """
    future = draws.future
    choose = functools.partial(choose_bridge, scenario, future, draws.laws)
    form = "direct" if method in _DUAN_ZHU else method
    bridge, checklist = choose(form, warns=True)
    problem = bridge.problem
    if checklist.assumed and problem.distributed is None and not problem.least_squares:
        if _floors_may_bind(draws, bridge, checklist):
            bridge, checklist = choose(form, floors_bind=True)
    elif (
        isinstance(bridge, RecursiveBridge) and problem.drivers and form != "recursive"
    ):
        # The direct form keeps twice as many digits where the shocks explode.
        trial = _trial_paths(draws, bridge)
        if find_misses(trial.outputs, trial.miss, problem, checklist, future).labels:
            bridge, checklist = choose("direct")

    problem = bridge.problem
    is_policy = problem.policy is not None or scenario.under is not None
    if is_policy and method in (*_DUAN_ZHU, "gibbs"):
        raise ScenarioError(
            f'method="{method}" takes no .by, minimise or under=. Use the default.'
        )
    _warn_of_idle_options(method, update_parameters, bridge, draws)
    is_news = _is_evidence(problem, list(checklist.sizes), future) and not is_policy
    if update_parameters is None:
        update_parameters = is_news
    can_learn = len(draws) > 1 and problem.span > 0
    feedback = (bool(update_parameters) or method == "gibbs") and can_learn
    sampler = _sampler(draws, bridge, method, feedback)
    has_probability = not problem.points or problem.events is not None
    if is_news and can_learn and has_probability and not feedback and method == "auto":
        learning = _sampler(draws, bridge, method, feedback=True)
        sampler = functools.partial(_with_precise_probability, sampler, learning)
    return Plan(bridge, checklist, sampler, feedback)


def choose_bridge(
    scenario: Scenario,
    future: Future,
    laws: PathLaw,
    form: str = "auto",
    *,
    floors_bind: bool = False,
    warns: bool = False,
) -> tuple[Bridge, Checklist]:
    """Compile a scenario, and give it the simplest bridge that is right.

    Args:
        scenario: as the user wrote it.
        future: the model, the dates of its data and the horizon.
        laws: those of some parameter draws, along a leading axis.
        form: "direct" or "recursive" forces that form of the Gaussian bridge.
        floors_bind: whether to allow for a floor within a row, at the price of a bridge
            that is not Gaussian.
        warns: whether to warn of shocks that have nothing to do, or no meaning.
    """
    written, policy = _rows_and_policy(scenario, future, laws, floors_bind)
    arrays = None if policy is None else policy.policy
    law = steered(laws.reference, arrays)
    has_curves = any(is_curved(each, future) for each in scenario.conditions)
    # With nothing to meet, the Gaussian bridge only draws noise, which suits any law.
    is_free = law.is_replanned and not written
    gaussian = (
        (is_free or (_is_gaussian(law, future) and not floors_bind))
        and scenario.shock_law is None
        and not has_curves
    )
    _check_supported(future, written, gaussian)
    if warns:
        _warn_of_idle_shocks(scenario, future, written, policy)
    driven = {} if policy is None else try_policy(policy, laws, warns=warns)

    compiler = Compiler(scenario, future, written, arrays, floors_bind=floors_bind)
    rows = compiler.rows
    linear = law.is_linear and not (floors_bind and written)
    linear &= not any(row.curve for row in rows)
    can_filter = gaussian and laws.reference is laws and not scenario.least_squares
    can_filter &= not law.is_replanned
    screened = None
    many = can_filter and form != "direct" and len(rows) > _MANY_ROWS
    if many and _on_single_dates(rows) and _recursive_is_cheaper(rows, laws):
        screened = compiler.screen_by_filter(laws)
    if screened is None:
        screened = compiler.screen(laws, linear=linear)

    kept = [rows[i] for group in screened.order for i in group]
    can_filter &= _on_single_dates(kept)
    if form == "recursive" and not can_filter:
        raise ScenarioError(
            "The recursive form takes only point conditions that each concern one date "
            "of a linear Gaussian model."
        )
    recursive = can_filter and bool(kept) and form != "direct"
    recursive = recursive and (form == "recursive" or _recursive_is_cheaper(kept, laws))
    problem = compiler.problem(screened, recursive=recursive)
    checklist = compiler.checklist(screened, driven)
    if gaussian:
        form_of = RecursiveBridge.of if recursive else DirectBridge
        is_forced = form in ("direct", "recursive")
        return dataclasses.replace(form_of(problem), is_forced=is_forced), checklist
    bridge = PathwiseBridge(problem) if linear else NewtonBridge(problem)
    labels = [row.label for row in checklist.points]
    return calibrate(bridge, laws, compiler.events, labels, screened.tangent), checklist


def _is_gaussian(law: PathLaw, future: Future) -> bool:
    """Whether paths are normal given at most their scales, which no row restricts."""
    return law.is_linear and not future.model.terms.regimes


def _rows_and_policy(
    scenario: Scenario, future: Future, laws: PathLaw, floors_bind: bool
) -> tuple[list[Row], CompiledPolicy | None]:
    """The rows for a bridge, and the policy.

    Alone, `driven_by` is met by the Gaussian bridge. Beside anything that it does not
    drive, it becomes a policy.
    """
    rows, groups = sort_rows(scenario, future, shared_drivers=False)
    reference = laws.reference
    is_driven = scenario.driven_by is not None
    takes_policy = isinstance(reference, GaussianLaw) and not future.model.terms.regimes
    if (groups or is_driven) and not takes_policy:
        raise ScenarioError(
            "driven_by, .by and minimise need a linear Gaussian model, or a DSGE model "
            "with a floor. In any other, put conditions on the shocks."
        )
    for each in scenario.conditions if is_driven else ():
        if isinstance(each.subject, Quantity) and is_curved(each, future):
            raise NotLinearError(each.subject.label)
    is_alone = (
        reference.is_linear
        and not (groups or floors_bind or scenario.shock_law is not None)
        and all(each.subject.is_linear for each in scenario.conditions)
        and not any(is_past(row, future) for row in rows)
    )
    if is_driven and not is_alone:
        if scenario.least_squares:
            raise ScenarioError(
                "least_squares takes no news, event, shock_law or floor beside it. Use "
                "bridgejax.minimise."
            )
        rows, groups = sort_rows(scenario, future, shared_drivers=True)
    return rows, compile_policy(groups, rows, future) if groups else None


def _check_supported(future: Future, rows: Sequence[Row], gaussian: bool) -> None:
    """Refuse what no bridge can do: "What works with what" in docs/scenarios.md."""
    if any(row.is_distribution for row in rows) and not gaussian:
        raise ScenarioError(
            "distributed needs a linear Gaussian model, with no shock_law and no event."
        )
    for row in rows:
        if future.volatility_column in row.weights.columns:
            raise ScenarioError(
                f"{row.label}: the volatility is not linear. Bound it with "
                "bridgejax.event."
            )
        if future.model.terms.regimes and row.concerns_shocks(future):
            raise ScenarioError(
                f"{row.label}: a switching model takes conditions on its path "
                "and regime, not on shocks."
            )


def _warn_of_idle_shocks(
    scenario: Scenario,
    future: Future,
    rows: Sequence[Row],
    policy: CompiledPolicy | None,
) -> None:
    drivers = scenario.driven_by
    shares_drivers = policy is not None and any(policy.policy.served.foresees)
    if drivers is not None and not shares_drivers and (policy or not rows):
        warn("driven_by has no effect, because no condition is left for it to drive.")
    elif drivers is not None and policy is None:
        _warn_of_foresight(drivers, future, rows)
    if drivers or policy or any(row.concerns_shocks(future) for row in rows):
        future.model.warn_of_unnamed_shocks()


def _warn_of_foresight(
    drivers: Sequence[Driver], future: Future, rows: Sequence[Row]
) -> None:
    """For the released way to announce a path: by news shocks of step 1 alone."""
    may_move = driver_mask(drivers, [], future).any(axis=1)
    last = int(np.flatnonzero(may_move).max(initial=-1)) + 1
    end = span_of([row for row in rows if not row.concerns_shocks(future)])
    given = driver_mask([], rows, future)
    if last and not given[last:end].all():
        warn(
            f"The driving shocks end at step {last}, and the conditions at step "
            f"{end}. So they are chosen to offset later shocks, which the "
            "economy then foresees, and the bands are too wide. To announce a path, "
            "write .by(shock, announced=True)."
        )


def _on_single_dates(rows: Sequence[Row]) -> bool:
    """Whether the rows are of the kind that the recursive form takes."""
    return all(
        isinstance(row, PointRow) and len(set(row.weights.dates)) == 1 for row in rows
    )


def _recursive_is_cheaper(rows: Sequence[Row], laws: PathLaw) -> bool:
    assert isinstance(laws, LinearGaussian)
    most_on_a_date = int(np.bincount([row.weights.dates[0] for row in rows]).max())
    return recursive_cost(laws, most_on_a_date) < direct_cost(laws, len(rows))


def _trial_paths(draws: ParameterDraws, bridge: Bridge) -> Any:
    """A `Draw` of a few paths in NumPy, from the program that sampling will use."""
    index = draws.even_index(_TRIAL_PATHS)
    return to_numpy(
        draw_paths(jax.random.key(0), bridge.padded()[0], draws.laws, index)
    )


def _floors_may_bind(
    draws: ParameterDraws, bridge: Bridge, checklist: Checklist
) -> bool:
    """Whether the lowest of some trial paths comes halfway from the median to a floor.

    For a normal law, that leaves six standard deviations to the floor.
    """
    if not isinstance(bridge, GaussianBridge):  # it has no paths until it is tempered
        return True
    paths = _trial_paths(draws, bridge).outputs
    for _, date, column, floor in checklist.assumed:
        heights = paths[:, date, column] - floor
        if not heights.min() >= np.median(heights) / 2 >= 0:
            return True
    return False


def _is_evidence(problem: Problem, rows: Sequence[Row], future: Future) -> bool:
    """Whether the scenario tells us about the world, rather than intervening in it."""
    on_shocks = any(row.concerns_shocks(future) for row in rows)
    return not problem.intervenes and not on_shocks


def _warn_of_idle_options(
    method: str, update_parameters: bool | None, bridge: Bridge, draws: ParameterDraws
) -> None:
    """Say so if `method` or `update_parameters` asks for what cannot happen."""
    idle = f'method="{method}" has no effect, because'
    single = "the posterior is a single draw, from which nothing can be learnt"
    if bridge.problem.span == 0:
        if method in (*_DUAN_ZHU, "gibbs"):
            warn(f"{idle} there is no condition. The paths are drawn exactly.")
        elif update_parameters and bridge.problem.policy is not None:
            warn("update_parameters=True has no effect, because a policy is no news.")
    elif method == "gibbs" and len(draws) == 1:
        warn(f"{idle} {single}. The default method is used.")
    elif update_parameters and len(draws) == 1:
        warn(f"update_parameters=True has no effect, because {single}.")
    elif method == "direct" and not draws.laws.reference.is_linear:
        warn(f"{idle} a nonlinear model has no Gaussian bridge.")


def _sampler(
    draws: ParameterDraws, bridge: Bridge, method: str, feedback: bool
) -> Sampler:
    """The sampler that was asked for, or else the simplest that is right."""
    problem = bridge.problem
    if method == "rejection":
        _check_rejection(problem)
        return functools.partial(
            rejection.sample, free=_free_bridge(draws, problem), feedback=feedback
        )
    if problem.span > 0 and method in _DUAN_ZHU:
        density = method == "duan_zhu_density"
        _check_duan_zhu(draws, problem, feedback, density)
        return functools.partial(duan_zhu.sample, feedback=feedback, density=density)
    if feedback and (method == "gibbs" or problem.intervenes):
        _check_gibbs(draws, bridge)
        return gibbs.sample

    sampler: Sampler = independent.sample
    is_exact = not bridge.weighs_particles(draws.laws)
    if feedback and is_exact and can_augment(draws, bridge):
        sampler = resampled.sample
    elif problem.span > 0 and (feedback or _needs_weights(draws, bridge)):
        sampler = functools.partial(tempered.sample, feedback=feedback)
    # The forced forms stay as they are, so that one key gives both the same paths.
    return functools.partial(_padded, sampler) if method == "auto" else sampler


def _needs_weights(draws: ParameterDraws, bridge: Bridge) -> bool:
    """Whether paths must be tempered even though the parameters keep their law."""
    if not isinstance(bridge, GaussianBridge):
        return True
    if bridge.problem.intervenes:
        return False
    scales_respond = draws.laws.reference is not draws.laws
    # With known parameters all paths share one law of the intervals, so that one cloud
    # can serve them all.
    return scales_respond or (len(draws) == 1 and bridge.problem.has_several_intervals)


def _padded(
    sampler: Sampler,
    key: Array,
    draws: ParameterDraws,
    bridge: Bridge,
    options: RunOptions,
) -> Sampled:
    """Sample with rounder sizes, so that a similar scenario compiles nothing new."""
    larger, surplus = bridge.padded()
    sampled = sampler(key, draws, larger, options)
    if "stages" in sampled.diagnostics:
        stages = sampled.diagnostics["stages"]
        stages["log_evidence"] -= stages["phi"] * surplus
    horizon = bridge.problem.horizon
    noise = sampled.noise
    if noise is not None:
        noise = Noise(noise.state, *(part[:, :horizon] for part in noise[1:]))
    return sampled._replace(
        noise=noise,
        outputs=np.ascontiguousarray(sampled.outputs[:, :horizon]),
        miss=sampled.miss[:, : bridge.problem.points],
        log_probability=sampled.log_probability - surplus,
    )


def _with_precise_probability(
    sampler: Sampler,
    learning: Sampler,
    key: Array,
    draws: ParameterDraws,
    bridge: Bridge,
    options: RunOptions,
) -> Sampled:
    """The paths of a sampler without learning, and perhaps another's probability.

    The probability is the same whether or not the parameters learn. But most of a rare
    event's comes from a few parameter draws, which only learning finds.
    """
    sampled = sampler(key, draws, bridge, options)
    if sampled.error <= _ROUGH_ERROR:
        return sampled
    try:
        other = learning(key, draws, bridge, options)
    except (SamplerError, ScenarioError):  # the first estimate stands, with its error
        return sampled
    return sampled._replace(log_probability=other.log_probability, error=other.error)


def _free_bridge(draws: ParameterDraws, problem: Problem) -> Bridge:
    """The bridge of the paths that meet no condition."""
    free = problem.without_conditions()
    if _is_gaussian(draws.laws.reference, draws.future) and problem.shock_law is None:
        return DirectBridge(free)
    return NewtonBridge(free)


def _check_rejection(problem: Problem) -> None:
    if (np.asarray(problem.sd) == 0).any() or problem.intervenes:
        raise ScenarioError(
            "Rejection sampling takes only intervals, events and observed: no equals, "
            "distributed or driven_by."
        )


def _check_gibbs(draws: ParameterDraws, bridge: Bridge) -> None:
    future = draws.future
    if future.model.terms.volatility or future.model.terms.floors:
        raise ScenarioError(
            "With floor= or volatility=, an intervention cannot update the parameters, "
            'and method="gibbs" is not available. Leave those options out.'
        )
    states = range(len(future.model.observables), len(future.variables))
    on_states = any(column in states for column in bridge.problem.columns)
    if on_states or not isinstance(bridge, GaussianBridge):
        raise ScenarioError(
            "The Gibbs sampler takes a linear Gaussian model, and conditions on "
            "observables and shocks."
        )


def _check_duan_zhu(
    draws: ParameterDraws, problem: Problem, feedback: bool, density: bool
) -> None:
    laws = draws.laws
    observables = len(draws.future.model.observables)
    on_observables = problem.columns and max(problem.columns) < observables
    if not isinstance(laws, LinearGaussian) or problem.intervenes or not on_observables:
        raise ScenarioError(
            "The sampler of Duan and Zhu takes a linear model and conditions on "
            "observables that are not interventions."
        )
    if take(laws, 0).system.has_dated_matrices:
        raise ScenarioError(
            "The sampler of Duan and Zhu takes no exogenous series, trend, floor, "
            'mixed frequencies or pandemic="estimate". Use the default method.'
        )
    estimated = draws.follows_density or draws.exact is not None
    if density and not (feedback and estimated):
        raise ScenarioError(
            'method="duan_zhu_density" updates the parameters, and needs a posterior '
            "from estimate or update."
        )
