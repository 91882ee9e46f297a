"""The shocks behind a scenario: what each contributes, and how they are distributed."""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bridgejax.analysis.bands import Bands
from bridgejax.analysis.historical import contributions
from bridgejax.analysis.selection import (
    SHOCK_UNITS,
    as_forecast,
    change_units,
    select_outputs,
)
from bridgejax.backend.parallel import map_particles
from bridgejax.backend.runtime import computing, leading_size, take, to_numpy
from bridgejax.errors import ModelError, ScenarioError
from bridgejax.families.linear import require_linear
from bridgejax.families.outlook import Outlook
from bridgejax.families.prior import Params
from bridgejax.families.terms import shadow_of
from bridgejax.paths.gaussian import LinearGaussian
from bridgejax.paths.law import Noise, PathLaw
from bridgejax.paths.policy import Policy
from bridgejax.paths.replanning import Replanned
from bridgejax.scenarios.compiler.future import Future
from bridgejax.scenarios.compiler.policy import policy_of
from bridgejax.scenarios.result import Forecast
from bridgejax.statespace.responses import simulate


def _decompose_future(
    draw: tuple[LinearGaussian, Array], columns: Array
) -> tuple[Array, Array]:
    """One path's parts, from its law and its (dates, shocks) shocks.

    Returns:
        The contributions, (dates, variables, shocks), and the baseline that has no
        shocks, (dates, variables).
    """
    law, shocks = draw
    baseline = simulate(law.system, law.state.mean, jnp.zeros_like(shocks), columns)
    return contributions(law.system, shocks, columns), baseline


def _decompose_with_news(
    draw: tuple[Replanned, Noise], policy: Policy | None, columns: Array
) -> tuple[Array, Array]:
    """`_decompose_future`, for a path that is made again from its noise.

    A shock's part includes the news of it. That of the constraints comes last.
    """
    law, noise = draw
    decided = dataclasses.replace(law, policy=policy).decisions(noise)
    inputs = jnp.hstack([decided.shocks, jax.lax.collapse(decided.news, 1)])
    by_input, baseline = _decompose_future((law.foreseeing, inputs), columns)
    count = law.shock_count
    sources = [count] * law.slacks + list(law.announced)
    part_of_input = [*range(count), *sources * law.periods]
    return by_input @ jnp.eye(count + 1)[np.array(part_of_input)], baseline


def _mean_path(future: Future, params: Params, columns: np.ndarray) -> np.ndarray:
    """(draws, dates, variables) the baselines without shocks, policy or constraints."""
    laws = future.filter(params).law.reference
    if isinstance(laws, Replanned):
        laws = laws.linear
    no_shocks = np.zeros(
        (leading_size(params), future.horizon, len(future.model.shocks))
    )
    _, baselines = map_particles(_decompose_future, (laws, no_shocks), columns)
    return np.asarray(baselines)


def _by_shock(
    forecast: Forecast, chosen: np.ndarray, laws: PathLaw, columns: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`_decompose_future` or `_decompose_with_news` for some of a forecast's paths."""
    if isinstance(laws, LinearGaussian):
        items = (laws, forecast.shocks[chosen])
        return to_numpy(map_particles(_decompose_future, items, columns))
    if not isinstance(laws, Replanned):
        raise ModelError("scenario_decomposition needs a linear Gaussian model.")
    if forecast._noise is None:
        raise ScenarioError(
            'Paths from method="rejection" do not keep what was foreseen along them. '
            "Use the default method."
        )
    compiled = policy_of(forecast.scenario, forecast._future)
    policy = None if compiled is None else compiled.policy
    noisy = (laws, take(forecast._noise, chosen))
    return to_numpy(map_particles(_decompose_with_news, noisy, policy, columns))


def _without_change(
    forecast: Forecast, names: Sequence[str]
) -> tuple[Future, np.ndarray]:
    """The future of the estimated model, and the places of some variables in it."""
    model = forecast.posterior.model
    outlook = forecast._future.outlook
    assert outlook is not None
    outlook = Outlook(outlook.exogenous, outlook.cells)
    future = dataclasses.replace(forecast._future, model=model, outlook=outlook)
    floored = {shadow_of(name): name for name in forecast._future.model.terms.floors}
    return future, select_outputs(model, [floored.get(name, name) for name in names])


@computing()
def scenario_decomposition(
    forecast: Forecast, *, variables: Sequence[str] | None = None, draws: int = 2000
) -> Bands:
    """The difference between a scenario and the unconditional mean, split by shock.

    Args:
        forecast: that of a linear Gaussian model, which may have a floor. Identify a
            VAR's shocks first.
        variables: observables or states; by default the observables.
        draws: the most paths to use.

    Returns:
        `Bands` over the forecast's dates, with a part for each shock. Where they
        matter, the parts `state and errors` and `parameters` hold what the scenario
        reveals about the last state and measurement errors, and about the parameters.
        A shock's part includes its announcement. The part `floor` is the effect of any
        floor or constraint, and `under` that of the scenario's change without shocks. A
        logged series is split in percent, and the scenario's exogenous paths count as
        unconditional.

    Raises:
        ScenarioError: if `forecast` is not a forecast.
        ModelError: if the model is not linear, or a name or `draws` is invalid.

    Examples:
        >>> import jax, bridgejax as bj
        >>> key, data = jax.random.key, bj.datasets.us_macro()
        >>> model = bj.models.bvar(["inflation", "ffr"], 1)
        >>> posterior = bj.estimate(key(0), model, data, particles=256)
        >>> recursive = bj.identify(key(1), posterior)
        >>> hold = bj.path("ffr", 1, 2).equals(1.0)
        >>> paths = bj.forecast(
        ...     key(1), recursive, hold, horizon=4, draws=256, update_parameters=False
        ... )
        >>> bj.analysis.scenario_decomposition(paths).parts
        ('inflation', 'ffr')
    """
    posterior = as_forecast(forecast).posterior
    future = forecast._future
    model = future.model
    terms = model.terms
    if terms.regimes:
        require_linear(model, "scenario_decomposition")
    model.warn_of_unnamed_shocks()
    columns = select_outputs(model, variables)
    names = tuple(future.variables[column] for column in columns)
    censored = set() if terms.constraints else terms.floors.keys() & names
    unfloored = [shadow_of(name) if name in censored else name for name in names]
    chosen, params = forecast._some_params(draws)
    shown, paths = (
        np.stack(
            [terms.to_model(name, forecast[name][chosen]) for name in each], axis=2
        )
        for each in (names, unfloored)
    )
    laws = future.filter(params).law.reference
    by_part, baselines = _by_shock(forecast, chosen, laws, columns)
    by_shock, by_constraints = np.split(by_part, [len(model.shocks)], axis=-1)

    further = {}
    (states,), _, (_, errors), _ = laws.noise_shapes(1)
    if states or errors:
        further["state and errors"] = paths - baselines - by_part.sum(axis=-1)
    unchanged = future
    if forecast.scenario.under is not None:
        unchanged, own_columns = _without_change(forecast, names)
        before = _mean_path(unchanged, params, own_columns)
        further["under"] = baselines - before
        baselines, columns = before, own_columns
    if forecast._learnt.parameters:
        mean = _mean_path(unchanged, posterior.params, columns).mean(axis=0)
        further["parameters"] = baselines - mean
    if censored or terms.constraints:
        further["floor"] = shown - paths + by_constraints.sum(axis=-1)

    further_values = [part[..., None] for part in further.values()]
    values = np.concatenate([by_shock, *further_values], axis=-1)
    parts = (*model.shocks, *further)
    return Bands(
        "scenario decomposition",
        values,
        forecast.dates,
        names,
        parts,
        "stacked",
        model.long_names,
        change_units(model, names),
    )


def shock_distribution(forecast: Forecast) -> Bands:
    """A scenario's shocks at each date.

    Args:
        forecast: that of any model.

    Returns:
        `Bands` whose variables are the shocks, with one part. The plot sets their
        densities beside the standard normal.

    Raises:
        ScenarioError: if `forecast` is not a forecast.

    Examples:
        >>> import jax, bridgejax as bj
        >>> key, data = jax.random.key, bj.datasets.us_macro()
        >>> model = bj.models.bvar(["inflation", "ffr"], 1)
        >>> posterior = bj.estimate(key(0), model, data, particles=256)
        >>> hold = bj.path("ffr", 1, 2).equals(1.0)
        >>> paths = bj.forecast(
        ...     key(1), posterior, hold, horizon=4, draws=256, update_parameters=False
        ... )
        >>> bj.analysis.shock_distribution(paths).draws.shape
        (256, 4, 2, 1)
    """
    values = as_forecast(forecast).shocks[..., None]
    model = forecast._future.model
    return Bands(
        "scenario shocks",
        values,
        forecast.dates,
        model.shocks,
        ("shock",),
        "densities",
        model.long_names,
        dict.fromkeys(model.shocks, SHOCK_UNITS),
    )
