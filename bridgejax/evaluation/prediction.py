"""`predictive`: the density of linear quantities under a posterior."""

import dataclasses
from collections.abc import Sequence

from bridgejax.analysis.bands import thinned
from bridgejax.backend.runtime import computing
from bridgejax.errors import ScenarioError
from bridgejax.evaluation.density import Predictive
from bridgejax.evaluation.mixture import mixture_at
from bridgejax.families.scoring import filter_draws
from bridgejax.inference.posterior import Posterior, as_posterior
from bridgejax.limits import LIMITS
from bridgejax.scenarios.compiler.future import Future
from bridgejax.scenarios.forecasting import as_scenario
from bridgejax.scenarios.language import Condition, Quantity, Scenario

#: The horizon against which dates are read, before the one that is needed is known.
_LONGEST_HORIZON = LIMITS["horizon"]


def _last_step(expression: object, future: Future) -> int:
    """The last step that a quantity's expression, or one of its operands, mentions."""
    match expression:
        case ["path" | "shocks", _name, _first, int() | str() as last]:
            return future.step(future.as_year(last))
        case [str(), *operands]:
            return max(_last_step(operand, future) for operand in operands)
        case _:
            return 1


def _shortest_future(
    posterior: Posterior, quantities: Sequence[Quantity], scenario: Scenario
) -> Future:
    """The dates up to the last one that is predicted or given."""
    longest = Future(posterior.model, posterior.data.index, _LONGEST_HORIZON)
    subjects = [condition.subject for condition in scenario.conditions]
    horizon = max(
        _last_step(subject.expression, longest)
        for subject in (*quantities, *subjects)
        if isinstance(subject, Quantity)
    )
    return dataclasses.replace(longest, horizon=horizon)


@computing()
def predictive(
    posterior: Posterior,
    *quantities: Quantity,
    given: Scenario | Condition | None = None,
    update_parameters: bool = True,
    draws: int = 4096,
) -> Predictive:
    """The joint predictive density of linear quantities.

    Args:
        posterior: that of a linear or switching model. Its data may end in a partly
            observed period.
        *quantities: made with `path` and `shocks`, as in `path("gdp", 1, 4).mean()`.
        given: nowcasts or other future values, as `equals` or `observed` conditions.
        update_parameters: whether those values also reweigh the parameter draws.
        draws: the most parameter draws to use.

    Returns:
        A mixture of normals over all the quantities' entries, which scores outcomes.

    Raises:
        ScenarioError: if a quantity is invalid, or if the model or the conditions are
            such that the density is not a mixture of normals.
        ModelError: if `posterior` or `draws` is invalid.

    Example:
        >>> import jax, bridgejax as bj
        >>> key, data = jax.random.key, bj.datasets.us_macro()
        >>> model = bj.models.bvar(["inflation", "ffr"], 1)
        >>> posterior = bj.estimate(key(0), model, data, particles=256)
        >>> density = bj.evaluation.predictive(posterior, bj.path("ffr", 1))
        >>> density
        <Predictive: 1 entries, a mixture of 256 normal laws>
        >>> list(density.scores([0.5]))
        ['error', 'log_score', 'pit', 'crps']
    """
    all_quantities = all(isinstance(quantity, Quantity) for quantity in quantities)
    if not quantities or not all_quantities:
        raise ScenarioError(
            'predictive takes quantities such as path("gdp_growth", 1), '
            "one for each argument."
        )
    scenario = as_scenario(given)
    future = _shortest_future(as_posterior(posterior), quantities, scenario)
    params = thinned(posterior.params, draws)
    filtered = filter_draws(params, posterior.model, posterior.data)
    neutral = None if update_parameters else scenario
    return mixture_at(filtered, future, quantities, scenario, neutral)
