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
from bridgejax.backend.parallel import map_particles
from bridgejax.backend.runtime import computing
from bridgejax.errors import ScenarioError
from bridgejax.families.filtered import Filtered
from bridgejax.families.scoring import filter_draws
from bridgejax.results import Result, dataset, datatree
from bridgejax.scenarios.bridges.direct import (
    Bridge,
    Law,
    law_of,
    least_squares_gain,
    movable,
    noise_shapes,
    split,
    targets_of,
)
from bridgejax.scenarios.bridges.gaussian import drawn_values
from bridgejax.scenarios.compiler.compilation import compile_scenario
from bridgejax.scenarios.compiler.rows import Future
from bridgejax.scenarios.problem import Problem
from bridgejax.scenarios.result import Forecast

if TYPE_CHECKING:
    import xarray as xr

_TRIES = 256  # importance draws for the mean of the intervals' values


def _divergence(law: Law, gain: Array, mask: Array, problem: Problem) -> Array:
    """(18) when z moves by `gain` times the rows' gaps; infinite if some combination of the shocks is certain.

    Only the span of the driving loadings changes its law, which reduces the work to the number of conditions.
    """
    count = problem.points
    if not count:
        return jnp.zeros(())
    loading, gain = law.loading[:, :-count], gain[:-count]
    driving, given = loading * mask[None, :-count], jnp.diag(problem.sd**2)
    if problem.value_root is not None:
        given += problem.value_root @ problem.value_root.T
    if problem.unconditional is not None:
        given += (
            loading
            @ loading.T
            * jnp.outer(problem.unconditional, problem.unconditional)
        )
    basis = jnp.linalg.qr(driving.T)[0]
    gain = basis.T @ gain
    kept = jnp.eye(len(gain)) - gain @ driving @ basis
    variances, axes = jnp.linalg.eigh(kept @ kept.T + gain @ given @ gain.T)
    shifts = (
        axes.T @ gain @ jnp.column_stack([problem.values - law.mean, loading - driving])
    )
    divergence = (
        jnp.maximum(
            jnp.sum(
                (1 + jnp.sum(shifts**2, axis=1)) / variances - 1 + jnp.log(variances)
            ),
            0.0,
        )
        / 2
    )
    return jnp.where(
        variances[0] > 1e-13 * jnp.maximum(variances[-1], 1.0), divergence, jnp.inf
    )


def _mean_with_intervals(
    filtered: Filtered, problem: Problem, bridge: Bridge, mask: Array
) -> Array:
    """The mean of z. In an intervention it is averaged over whatever keeps its own law, in antithetic pairs."""
    keys = jax.random.split(jax.random.key(0), (3, _TRIES))
    if not problem.intervenes:
        box = bridge.given_points(problem, problem.values)[1]
        t, log_weights, violation = jax.vmap(box.draw)(
            jax.random.normal(keys[0, 0], (_TRIES, problem.intervals))
        )
        t = jax.nn.softmax(jnp.where(violation > 0, -jnp.inf, log_weights)) @ t
        return bridge.meet(jnp.zeros_like(mask), targets_of(problem.values, box, t))

    def targets(key: Array, values: Array, offset: Array) -> Array:
        box = bridge.given_points(problem, values, offset)[1]
        return targets_of(values, box, box.draw(box.search(key)[0])[0])

    offsets = (
        jax.random.normal(keys[0, 0], (_TRIES // 2, len(mask)))
        @ (bridge.law.loading * (1 - mask[None])).T
    )
    values = jax.vmap(lambda key: drawn_values(key, filtered, problem))(keys[1])
    mean = jax.vmap(targets)(
        keys[2], values, jnp.concatenate([offsets, -offsets])
    ).mean(axis=0)
    return bridge.meet(jnp.zeros_like(mask), mean)


def _measure(filtered: Filtered, problem: Problem) -> tuple[Array, Array]:
    """The divergence, and the length of the mean shock."""
    law, mask = law_of(filtered, problem), movable(filtered, problem)
    bridge = Bridge.of(law, problem.points + problem.intervals, mask)
    if len(law.mean) > problem.points:
        divergence, mean = (
            jnp.full((), jnp.inf),
            _mean_with_intervals(filtered, problem, bridge, mask),
        )
    else:
        gain = (
            least_squares_gain(law, mask)
            if problem.least_squares
            else bridge.basis.T @ bridge.whiten
        )
        divergence, mean = (
            _divergence(law, gain, mask, problem),
            gain @ (problem.values - law.mean),
        )
    return divergence, jnp.linalg.norm(
        split(mean, noise_shapes(filtered, problem, problem.span))[1]
    )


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
        return (
            pd.DataFrame(rows)
            .T.rename_axis("scenario")
            .sort_values(["kl", "shock_size"])
        )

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
def plausibility(
    *forecasts: Forecast | Mapping[str, Forecast], draws: int = 1000
) -> Plausibility:
    """Rank the scenarios of some forecasts, given one by one or as a dict from labels.

    `kl` is the divergence (18) between the shocks' own law and their law in the scenario, and `q` in [0.5, 1]
    is its calibration (19) as the bias of a coin. Hard conditions and intervals rule some shocks out, so that
    `kl` is infinite and `q` is 1. `shock_size`, the Mahalanobis length of the mean shock, is always finite.
    Measurement errors and the uncertainty of the last state count as shocks in `kl`, but not in `shock_size`.
    """
    named: dict[str, Forecast] = {}
    for given in forecasts:
        for label, forecast in (
            given.items()
            if isinstance(given, Mapping)
            else [(as_forecast(given).scenario.label, given)]
        ):
            named[f"{label} ({len(named) + 1})" if label in named else label] = (
                as_forecast(forecast)
            )
    if not named:
        raise ScenarioError("plausibility needs at least one forecast.")
    tables = {}
    for label, forecast in named.items():
        model, table, horizon = (
            forecast.posterior.model,
            forecast.posterior.data,
            len(forecast.dates),
        )
        own = filter_draws(thinned(forecast.params, draws), model, table)
        problem, _ = compile_scenario(
            forecast.scenario, Future(model, table.index, horizon), own, "direct"
        )
        if not problem.gaussian:
            raise ScenarioError(
                f"plausibility needs a linear Gaussian scenario. For {label!r}, see its log_probability."
            )
        kl, size = map(np.asarray, map_particles(_measure, own, problem))
        q = (1 + np.sqrt(-np.expm1(-2 * kl / (len(model.shocks) * horizon)))) / 2
        tables[label] = pd.DataFrame({"kl": kl, "q": q, "shock_size": size})
    return Plausibility(
        tables, {label: forecast.log_probability for label, forecast in named.items()}
    )
