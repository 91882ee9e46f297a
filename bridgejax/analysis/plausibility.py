"""Scenarios ranked by how far they bend the shocks.

The measures are those of section 3.5 of Antolin-Diaz, Petrella and Rubio-Ramirez
(2021), and the length of the mean shock.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bridgejax import plots
from bridgejax.analysis.divergence import divergence_and_size
from bridgejax.analysis.selection import as_forecast
from bridgejax.backend.parallel import map_particles
from bridgejax.backend.runtime import computing
from bridgejax.errors import ScenarioError
from bridgejax.plots import OptionalAxes
from bridgejax.results import Result, dataset, datatree
from bridgejax.scenarios.bridges.gaussian import GaussianBridge
from bridgejax.scenarios.origin import future_of
from bridgejax.scenarios.plan import choose_bridge
from bridgejax.scenarios.result import Forecast

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Plausibility(Result):
    """The plausibility of some scenarios.

    Attributes:
        draws: for each scenario, a table of `kl`, `q` and `shock_size` over the
            parameter draws.
        log_probabilities: the `log_probability` of each scenario's forecast.
    """

    draws: dict[str, pd.DataFrame]
    log_probabilities: dict[str, float]

    def _headline(self) -> str:
        best = self.summary().index[0]
        return f"{len(self.draws)} scenarios, the most plausible being {best}"

    def summary(self) -> pd.DataFrame:
        """Medians over the draws, with a 68% band for the shock size.

        Returns:
            A table with a row for each scenario, the most plausible first.
        """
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
        summary = pd.DataFrame(rows).T.rename_axis("scenario")
        return summary.sort_values(["kl", "shock_size"])

    def plot(self, *, ax: OptionalAxes = None) -> "Figure":
        """Draw the calibrated q and the shock size of each scenario as bars.

        Args:
            ax: two axes; by default a new figure is made.

        Returns:
            The figure.

        Raises:
            ModelError: if there are too few axes.
        """
        units = {
            "q": "from 0.5 (no distortion) to 1",
            "shock_size": "standard deviations",
        }
        return plots.bars(self.summary()[list(units)], units=units, ax=ax)

    def to_datatree(self) -> "xr.DataTree":
        """The draws for ArviZ, as many as every scenario has.

        Returns:
            A tree whose group `posterior` holds each measure by draw and scenario.
        """
        tables = self.draws.values()
        count = min(len(table) for table in tables)
        arrays = {
            measure: np.stack([table[measure][:count] for table in tables], axis=1)
            for measure in ("kl", "q", "shock_size")
        }
        return datatree(posterior=dataset(arrays, {"scenario": list(self.draws)}))


def _by_label(
    arguments: Sequence[Forecast | Mapping[str, Forecast]],
) -> dict[str, Forecast]:
    """The forecasts by their labels. A label that is taken gets a number."""
    labelled: dict[str, Forecast] = {}
    for argument in arguments:
        if not isinstance(argument, Mapping):
            argument = {as_forecast(argument).scenario.label: argument}
        for label, forecast in argument.items():
            if label in labelled:
                label = f"{label} ({len(labelled) + 1})"
            labelled[label] = as_forecast(forecast)
    if not labelled:
        raise ScenarioError("plausibility needs at least one forecast.")
    return labelled


def _coin_bias(divergence: np.ndarray, flips: int) -> np.ndarray:
    """The bias of a coin that is as far from fair: Antolin-Diaz et al. (2021), (19)."""
    return (1 + np.sqrt(-np.expm1(-2 * divergence / flips))) / 2


def _measures(label: str, forecast: Forecast, draws: int) -> pd.DataFrame:
    """`kl`, `q` and `shock_size` at each of a forecast's parameter draws."""
    model = forecast.posterior.model
    horizon = len(forecast.dates)
    future = future_of(forecast.posterior, horizon, forecast.scenario)
    _, params = forecast._some_params(draws)
    laws = future.filter(params).law
    bridge, _ = choose_bridge(forecast.scenario, future, laws, "direct", warns=True)
    if not isinstance(bridge, GaussianBridge):
        raise ScenarioError(
            "plausibility needs a linear Gaussian scenario. "
            f"For {label!r}, see its log_probability."
        )
    divergence, size = map(
        np.asarray, map_particles(divergence_and_size, laws, bridge.problem)
    )
    bias = _coin_bias(divergence, flips=len(model.shocks) * horizon)
    return pd.DataFrame({"kl": divergence, "q": bias, "shock_size": size})


@computing()
def plausibility(
    *forecasts: Forecast | Mapping[str, Forecast], draws: int = 1000
) -> Plausibility:
    """Rank the scenarios of some forecasts.

    `kl` is the divergence between the shocks' own law and their law in the scenario,
    and `q` in [0.5, 1] is its calibration as the bias of a coin: (18) and (19) of
    Antolin-Diaz et al. (2021). Hard conditions and intervals rule some shocks out, so
    that `kl` is infinite and `q` is 1. `shock_size`, the Mahalanobis length of the mean
    shock, is always finite. Measurement errors and the uncertainty of the last state
    count as shocks in `kl`, but not in `shock_size`. Stochastic volatility stays on its
    median path, and a `distributed` law counts as the normal one with its moments.

    Args:
        *forecasts: one by one, or as a dict from labels.
        draws: the most parameter draws to use for each.

    Returns:
        The three measures for each scenario and parameter draw.

    Raises:
        ScenarioError: if there is no forecast, or a scenario is not linear Gaussian.
        ModelError: if `draws` is not a positive whole number.

    Examples:
        >>> import jax, bridgejax as bj
        >>> key, data = jax.random.key, bj.datasets.us_macro()
        >>> model = bj.models.bvar(["inflation", "ffr"], 1)
        >>> posterior = bj.estimate(key(0), model, data, particles=256)
        >>> hold = bj.path("ffr", 1, 2).equals(1.0)
        >>> paths = bj.forecast(
        ...     key(1), posterior, hold, horizon=4, draws=256, update_parameters=False
        ... )
        >>> ranking = bj.analysis.plausibility({"hold": paths}).summary()
        >>> ranking.loc["hold", ["kl", "q"]].tolist()
        [inf, 1.0]
    """
    labelled = _by_label(forecasts)
    tables = {}
    log_probabilities = {}
    for label, forecast in labelled.items():
        tables[label] = _measures(label, forecast, draws)
        log_probabilities[label] = forecast.log_probability
    return Plausibility(tables, log_probabilities)
