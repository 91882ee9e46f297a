"""How plausible a scenario is, in sentences."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from bridgejax.analysis.bands import thinned
from bridgejax.analysis.divergence import at_median_scales, divergence_and_size
from bridgejax.backend.parallel import map_particles
from bridgejax.backend.runtime import computing
from bridgejax.errors import ScenarioError
from bridgejax.paths.law import PathLaw
from bridgejax.reports.tables import written
from bridgejax.scenarios.bridges.gaussian import GaussianBridge, free_projection
from bridgejax.scenarios.compiler.entries import Weights
from bridgejax.scenarios.language import Quantity
from bridgejax.scenarios.language.conditions import HardValue, Interval
from bridgejax.scenarios.origin import future_of
from bridgejax.scenarios.plan import choose_bridge
from bridgejax.scenarios.problem import Problem
from bridgejax.scenarios.result import Forecast

#: A normal model says nothing useful about chances smaller than this.
_NEGLIGIBLE = 1e-4
#: Scenarios that are rarer than these shares of the model's paths are called so.
_VERDICTS = ((0.001, "extreme"), (0.05, "unusual"), (math.inf, "ordinary"))
#: The parameter draws at which the shocks are measured.
_DRAWS = 256


def _in_words(probability: float) -> str:
    if probability < _NEGLIGIBLE:
        return f"less than 1 in {1 / _NEGLIGIBLE:,.0f}"
    if probability < 0.05:
        return f"about 1 in {float(f'{1 / probability:.1g}'):,.0f}"
    return "more than 99%" if probability > 0.99 else f"about {probability:.0%}"


def _verdict(probability: float) -> str:
    word = next(word for limit, word in _VERDICTS if probability < limit)
    return f"By the model's standards the scenario is {word}."


def imposed_count(forecast: Forecast) -> int:
    """The number of values that the conditions set, apart from known ones."""
    future = forecast._future.whole
    count = 0
    for condition in forecast.scenario.conditions:
        if isinstance(condition.subject, Quantity):
            rows = future.entries(condition.subject).linear.weights
            count += sum(isinstance(row, Weights) and row.terms > 0 for row in rows)
    return count


def _distance(law: PathLaw, problem: Problem) -> Array:
    """The Mahalanobis distance of exact values from their own forecast. Traceable.

    Unlike the size of the shocks, it counts measurement errors and the last state.
    """
    projection = free_projection(at_median_scales(law, problem), problem)
    return jnp.linalg.norm(projection.whiten @ (problem.values - projection.rows.mean))


@computing()
def _sizes(forecast: Forecast, exact: bool) -> np.ndarray | None:
    """(draws,) the noise that a scenario needs; None unless it is linear Gaussian.

    The parameters are the posterior's, since those that have learnt from a scenario
    would find it less surprising than it is.
    """
    posterior = forecast.posterior
    scenario = forecast.scenario
    try:
        future = future_of(posterior, len(forecast.dates), scenario)
        laws = future.filter(thinned(posterior.params, _DRAWS)).law
        bridge, _ = choose_bridge(scenario, future, laws, "direct")
    except ScenarioError:
        return None
    if not isinstance(bridge, GaussianBridge):
        return None
    problem = bridge.problem
    if exact and 0 < problem.points == len(problem.weights):
        return np.asarray(map_particles(_distance, laws, problem))
    _, sizes = map_particles(divergence_and_size, laws, problem)
    return np.asarray(sizes)


def _by_shock_size(forecast: Forecast, sizes: np.ndarray, exact: bool) -> list[str]:
    """Under the model, the squared size for k exact values is chi-squared with k."""
    from scipy.stats import chi2  # here, because it slows the import of the package

    count = imposed_count(forecast)
    needs = f"It needs shocks of {np.median(sizes):.1f} standard deviations in all."
    if not exact or count == 0:
        return [needs]
    share = float(chi2.sf(sizes**2, count).mean())
    values = "one value" if count == 1 else f"{count} values"
    return [
        _verdict(share),
        f"{needs} For {values}, a typical path needs {chi2.median(count) ** 0.5:.1f}.",
        f"The chance of a path that needs as much is {_in_words(share)}.",
    ]


def plausibility_sentences(forecast: Forecast) -> list[str]:
    """The chance of an event, or else the size of the shocks that a scenario needs."""
    scenario = forecast.scenario
    kinds = {type(condition) for condition in scenario.conditions}
    if not kinds and not scenario.losses:
        return []
    is_driven = scenario.driven_by is not None or scenario.has_policy
    is_evidence = not is_driven and scenario.shock_law is None
    if kinds == {Interval} and is_evidence and not math.isnan(forecast.log_probability):
        probability = math.exp(forecast.log_probability)
        chance = f"The chance that the conditions hold is {_in_words(probability)}."
        # Any narrow range is improbable, even one around the model's own forecast.
        bounds = [x.bounds for x in scenario.conditions if isinstance(x, Interval)]
        if all((np.isinf(lower) | np.isinf(upper)).all() for lower, upper in bounds):
            return [_verdict(probability), chance]
        return [chance, "A narrow range has a small chance wherever it lies."]

    exact = kinds == {HardValue} and is_evidence
    sizes = _sizes(forecast, exact)
    if sizes is not None and not np.isnan(sizes).all():
        return _by_shock_size(forecast, sizes[~np.isnan(sizes)], exact)
    if math.isnan(forecast.log_probability):
        return ["No measure of plausibility applies to this kind of scenario."]
    return [
        f"Its log density is {written(forecast.log_probability, 1)}. Among scenarios "
        "that set the same series and dates, a higher one is more plausible."
    ]
