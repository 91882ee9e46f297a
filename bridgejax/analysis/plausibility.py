"""How far a scenario bends the shocks: section 3.5 of Antolin-Diaz, Petrella and Rubio-Ramirez."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from bridgejax import plots
from bridgejax.analysis.bands import thinned
from bridgejax.analysis.decompositions import as_forecast
from bridgejax.core.errors import ScenarioError
from bridgejax.core.linalg import gram_schmidt, whitener
from bridgejax.core.parallel import map_particles
from bridgejax.core.results import Result, dataset, datatree
from bridgejax.core.runtime import computing
from bridgejax.models.family import Origin, origins_of
from bridgejax.scenarios.compiler import compile_scenario
from bridgejax.scenarios.conditioning import Bridge, law_of, movable, noise_shapes, split, targets_of
from bridgejax.scenarios.problem import Problem
from bridgejax.scenarios.result import Forecast
from bridgejax.scenarios.rows import Future

if TYPE_CHECKING:
    import xarray as xr

_TRIES = 256  # importance draws for the mean of the intervals' values


def _divergence(bridge: Bridge, mask: Array, problem: Problem) -> Array:
    """(18), reduced to the dimension of the conditions; infinite if some combination of them is certain."""
    count = problem.points
    if not count:
        return jnp.zeros(())
    loading, noise = bridge.law.loading[:, :-count], jnp.diag(problem.sd**2)
    driving = loading * mask[None, :-count]
    total, own = loading @ loading.T, driving @ driving.T
    given = noise if problem.value_root is None else noise + problem.value_root @ problem.value_root.T
    if problem.unconditional is not None:
        given += total * jnp.outer(problem.unconditional, problem.unconditional)
    kept = noise @ bridge.whiten.T @ bridge.whiten
    gain = jnp.eye(count) - kept
    whiten, log_det = whitener(kept @ own @ kept.T + gain @ given @ gain.T)
    shift = whiten @ gain @ (problem.values - bridge.law.mean)
    spread = jnp.trace(whiten @ (own + gain @ (total - own) @ gain.T) @ whiten.T)
    log_det -= 2 * jnp.log(jnp.diagonal(gram_schmidt(driving, count)[1])).sum()
    return jnp.where(
        jnp.isnan(whitener(given)[1]), jnp.inf, jnp.maximum(spread + shift @ shift - count + log_det, 0.0) / 2
    )


def _measure(origin: Origin, problem: Problem) -> tuple[Array, Array]:
    """The divergence, and the length of the mean shock."""
    law, mask = law_of(origin, problem), movable(origin, problem)
    if problem.least_squares:
        mean, divergence = (
            jnp.linalg.pinv(law.loading * mask[None]) @ (problem.values - law.mean),
            jnp.full((), jnp.inf),
        )
    else:
        bridge = Bridge.of(law, problem.points + problem.intervals, mask)
        box = bridge.given_points(problem, problem.values)[1]
        t, log_weights, violation = jax.vmap(box.draw)(
            jax.random.normal(jax.random.key(0), (_TRIES, problem.intervals))
        )
        t = jax.nn.softmax(jnp.where(violation > 0, -jnp.inf, log_weights)) @ t
        mean = bridge.meet(jnp.zeros_like(mask), targets_of(problem.values, box, t))
        divergence = jnp.full((), jnp.inf) if len(law.mean) > problem.points else _divergence(bridge, mask, problem)
    return divergence, jnp.linalg.norm(split(mean, noise_shapes(origin, problem, problem.span))[1])


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Plausibility(Result):
    """For each scenario, a table of `kl`, `q` and `shock_size` over the parameter draws."""

    draws: dict[str, pd.DataFrame]
    log_probabilities: dict[str, float]

    def _headline(self) -> str:
        return f"{len(self.draws)} scenarios, the most plausible being {self.summary().index[0]}"

    def summary(self) -> pd.DataFrame:
        """Medians over the draws with a 68% band for the shock size, the most plausible scenario first."""
        rows = {
            label: {
                "kl": np.median(table["kl"]),
                "mean kl": table["kl"].mean(),
                "q": table["q"].median(),
                "shock_size": table["shock_size"].median(),
                "shock_size 16%": table["shock_size"].quantile(0.16),
                "shock_size 84%": table["shock_size"].quantile(0.84),
                "log_probability": self.log_probabilities[label],
            }
            for label, table in self.draws.items()
        }
        return pd.DataFrame(rows).T.rename_axis("scenario").sort_values(["kl", "shock_size"])

    def plot(self, *, ax: Any = None) -> Any:
        """The calibrated q and the shock size of each scenario."""
        return plots.bars(self.summary()[["q", "shock_size"]], ax=ax)

    def to_datatree(self) -> "xr.DataTree":
        """The three measures by draw and scenario, in the group `posterior`."""
        count = min(map(len, self.draws.values()))
        arrays = {
            name: np.stack([table[name][:count] for table in self.draws.values()], 1)
            for name in ("kl", "q", "shock_size")
        }
        return datatree(posterior=dataset(arrays, {"scenario": list(self.draws)}))


@computing()
def plausibility(*forecasts: Forecast | Mapping[str, Forecast], draws: int = 1000) -> Plausibility:
    """Rank the scenarios of some forecasts, given one by one or as a dict from labels.

    `kl` is the divergence (18) between the shocks' own law and their law in the scenario, and `q` in [0.5, 1]
    is its calibration (19) as the bias of a coin. Hard conditions and intervals rule some shocks out, so that
    `kl` is infinite and `q` is 1. `shock_size`, the Mahalanobis length of the mean shock, is always finite.
    """
    named: dict[str, Forecast] = {}
    for given in forecasts:
        for label, forecast in (
            given.items() if isinstance(given, Mapping) else [(as_forecast(given).scenario.label, given)]
        ):
            named[f"{label} ({len(named) + 1})" if label in named else label] = as_forecast(forecast)
    if not named:
        raise ScenarioError("plausibility needs at least one forecast.")
    tables = {}
    for label, forecast in named.items():
        model, table, horizon = forecast.posterior.model, forecast.posterior.data, len(forecast.dates)
        own = origins_of(thinned(forecast.params, draws), model, table)
        problem, _ = compile_scenario(forecast.scenario, Future(model, table.index, horizon), own, "direct")
        if not problem.gaussian:
            raise ScenarioError(
                f"plausibility needs a linear Gaussian scenario. For {label!r}, see its log_probability."
            )
        kl, size = map(np.asarray, map_particles(_measure, own, problem))
        q = (1 + np.sqrt(-np.expm1(-2 * kl / (len(model.shocks) * horizon)))) / 2
        tables[label] = pd.DataFrame({"kl": kl, "q": q, "shock_size": size})
    return Plausibility(tables, {label: forecast.log_probability for label, forecast in named.items()})
