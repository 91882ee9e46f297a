"""The result of a back-test, and the tables of Duan and Zhu (2020) that sum it up."""

import dataclasses
import math
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import kolmogorov

from bridgejax import plots
from bridgejax.analysis.selection import OWN_UNITS
from bridgejax.data.dates import Date, as_date
from bridgejax.errors import ModelError, whole_number
from bridgejax.inference.posterior import Posterior
from bridgejax.plots import OptionalAxes
from bridgejax.results import Result, dataset, datatree

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

#: The variable under which the records hold the joint log score.
JOINT = "(joint)"
#: The columns of an error table that belong to no one variable.
_OVERALL = ["average", "log determinant"]


def uniformity(pits: ArrayLike) -> dict[str, float]:
    """The Kolmogorov-Smirnov test of uniform probability integral transforms.

    It assumes independent PITs, which holds for a right model one step ahead but not
    further. The p-value is the approximation of Stephens (1970).
    """
    ordered = np.sort(np.asarray(pits, float))
    count = len(ordered)
    ranks = np.arange(1, count + 1)
    above = (ranks / count - ordered).max()
    below = (ordered - (ranks - 1) / count).max()
    distance = max(above, below)
    root = math.sqrt(count)
    p_value = float(kolmogorov(distance * (root + 0.12 + 0.11 / root)))
    return {"count": count, "distance": distance, "p_value": p_value}


def _log_determinant(errors: pd.DataFrame) -> float:
    """That of the uncentred covariance, over the origins that have all the errors."""
    complete = errors.dropna().to_numpy()
    origins, variables = complete.shape
    if origins < variables:
        return math.nan
    return np.linalg.slogdet(complete.T @ complete / origins).logabsdet


def _error_table(records: pd.DataFrame) -> pd.DataFrame:
    """By horizon: each variable's RMSE, their average, and the log determinant."""
    records = records[records["variable"] != JOINT]
    rows = {}
    for horizon, group in records.groupby("horizon"):
        errors = group.pivot(index="origin", columns="variable", values="error")
        errors = errors[group["variable"].unique()]  # the pivot sorts them by name
        rmse = np.sqrt((errors**2).mean())
        rows[horizon] = {
            **rmse,
            "average": rmse.mean(),
            "log determinant": _log_determinant(errors),
        }
    return pd.DataFrame(rows).T.rename_axis("horizon")


def _shared_error_table(records: pd.DataFrame, others: pd.DataFrame) -> pd.DataFrame:
    """The `_error_table` of the forecasts that `others` also has."""
    forecasts = others[["origin", "horizon", "variable"]]
    return _error_table(records.merge(forecasts))


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Backtest(Result):
    """Forecasts and their outcomes.

    Attributes:
        records: a row for each origin, horizon, variable and `conditional`, with
            `outcome`, `mean`, `error`, `log_score`, `pit`, `crps`, `last_seen` (the
            variable's last date in the sample) and `move` (the change in the first
            conditioning variable). The variable "(joint)" holds the log score of all
            the others together.
        log_evidence: that of the sample at each origin.
        posterior: the last one estimated.
    """

    records: pd.DataFrame
    log_evidence: pd.Series
    posterior: Posterior

    def _headline(self) -> str:
        origins = pd.Index(self.records["origin"].unique())
        span = f"from {origins[0]} to {origins[-1]}"
        return f"{self.posterior.model.name}, {len(origins)} origins {span}"

    def _select(self, *, conditional: bool) -> pd.DataFrame:
        """The records of the conditional forecasts, or of the others."""
        records = self.records[self.records["conditional"] == conditional]
        if records.empty:
            raise ModelError(
                "This back-test has no conditional forecasts. "
                "Run it with condition_on=[...]."
            )
        return records

    def between(self, first: Date, last: Date) -> "Backtest":
        """The forecasts that lie wholly within some dates.

        Args:
            first: the earliest date for a forecast's first step.
            last: the latest date for its horizon.

        Returns:
            A back-test with only those records.

        Raises:
            DataError: if a date is not one period of the data.
            ModelError: if no forecast lies between them.
        """
        start = as_date(first, self.log_evidence.index)
        end = as_date(last, self.log_evidence.index)
        first_steps = self.records["origin"] + 1
        last_steps = self.records["origin"] + self.records["horizon"]
        inside = (first_steps >= start) & (last_steps <= end)
        if not inside.any():
            raise ModelError(f"No forecast lies between {start} and {end}.")
        return dataclasses.replace(self, records=self.records[inside])

    def rmse(self, *, conditional: bool = False) -> pd.DataFrame:
        """Root mean squared errors.

        Args:
            conditional: whether to take the conditional forecasts.

        Returns:
            A row for each horizon, with a column for each variable, their `average`,
            and the `log determinant` of the errors' uncentred covariance.

        Raises:
            ModelError: if the back-test has no such forecasts.
        """
        return _error_table(self._select(conditional=conditional))

    def gains(self) -> pd.DataFrame:
        """The percentage by which conditioning lowers each RMSE.

        Only the forecasts that were made both ways count.

        Returns:
            A row for each horizon, with a column for each variable and one for their
            `average` RMSE.

        Raises:
            ModelError: if the back-test has no conditional forecasts.
        """
        conditional = self._select(conditional=True)
        unconditional = self._select(conditional=False)
        given = _shared_error_table(conditional, unconditional).drop(columns=_OVERALL)
        free = _shared_error_table(unconditional, conditional)[given.columns]
        given = given.assign(average=given.mean(axis=1))
        free = free.assign(average=free.mean(axis=1))
        return 100 * (1 - given / free)

    def by_move(self, groups: int = 4) -> pd.DataFrame:
        """Conditional RMSEs, by the size of the conditioning variable's move.

        Args:
            groups: the number of equal groups of origins; 1 has the smallest moves.

        Returns:
            The columns of `rmse`, with a row for each group and horizon.

        Raises:
            ModelError: if there are no conditional forecasts, or `groups` is invalid.
        """
        records = self._select(conditional=True)
        moves = records.groupby(["horizon", "origin"])["move"].first()
        ranks = moves.groupby("horizon").rank(method="first", pct=True)
        group = np.ceil(ranks * whole_number("groups", groups))
        records = records.join(group.rename("group"), on=["horizon", "origin"])
        tables = {
            int(number): _error_table(members)
            for number, members in records.groupby("group")
        }
        return pd.concat(tables, names=["group"])

    def summary(self, *, conditional: bool = False) -> pd.DataFrame:
        """The mean scores. The log score is averaged as in Cai et al. (2020), (A-6).

        Args:
            conditional: whether to take the conditional forecasts.

        Returns:
            `rmse`, `log_score`, `crps` and `count` for each variable and horizon.

        Raises:
            ModelError: if the back-test has no such forecasts.
        """
        records = self._select(conditional=conditional)
        records = records.assign(square=records["error"] ** 2)
        grouped = records.groupby(["variable", "horizon"])
        table = grouped[["log_score", "crps"]].mean()
        table.insert(0, "rmse", np.sqrt(grouped["square"].mean()))
        return table.assign(count=grouped.size())

    def calibration(self, *, conditional: bool = False) -> pd.DataFrame:
        """A test of uniform PITs. Beyond one step, its p-value is too low.

        Args:
            conditional: whether to take the conditional forecasts.

        Returns:
            The `count`, the Kolmogorov-Smirnov `distance` and its `p_value` for each
            variable and horizon.

        Raises:
            ModelError: if the back-test has no such forecasts.
        """
        records = self._select(conditional=conditional).dropna(subset="pit")
        grouped = records.groupby(["variable", "horizon"])["pit"]
        return grouped.apply(lambda pits: pd.Series(uniformity(pits))).unstack()

    def plot(self, *, pits: bool = False, ax: OptionalAxes = None) -> "Figure":
        """Draw each variable's RMSE by horizon.

        Args:
            pits: whether to draw the PIT histograms at the shortest horizon instead.
            ax: one axis for each variable; by default a new figure is made.

        Returns:
            The figure.

        Raises:
            ModelError: if there are too few axes.
        """
        return self._plot_pits(ax) if pits else self._plot_rmse(ax)

    def _plot_pits(self, ax: OptionalAxes) -> "Figure":
        records = self._select(conditional=False).dropna(subset="pit")
        nearest = records[records["horizon"] == records["horizon"].min()]
        pits = nearest.pivot(index="origin", columns="variable", values="pit")
        return plots.histogram(pits, ax=ax)

    def _plot_rmse(self, ax: OptionalAxes) -> "Figure":
        tables = {"unconditional": self.rmse()}
        if self.records["conditional"].any():
            tables["conditional"] = self.rmse(conditional=True)
        known = self.posterior.model.units
        panels = {}
        units = {}
        for name in tables["unconditional"].columns[: -len(_OVERALL)]:
            lines = {kind: rmse[name] for kind, rmse in tables.items() if name in rmse}
            title = f"{name}, RMSE"
            panels[title] = pd.DataFrame(lines)
            units[title] = known.get(name, OWN_UNITS)
        return plots.lines(panels, units=units, x_label="horizon, in periods", ax=ax)

    def to_datatree(self) -> "xr.DataTree":
        """The records for xarray.

        Returns:
            A tree whose group `records` holds each column, with dates as text.
        """
        table = self.records.astype({"origin": str, "last_seen": str})
        columns = {name: table[name].to_numpy() for name in table}
        return datatree(records=dataset(columns, {"record": table.index}, draws=False))
