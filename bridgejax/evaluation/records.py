"""The result of a back-test, and the tables of Duan and Zhu (2020) that measure_mixing it."""

import dataclasses
import math
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bridgejax import plots
from bridgejax.data.dates import as_date
from bridgejax.errors import ModelError, whole_number
from bridgejax.inference.posterior import Posterior
from bridgejax.results import Result, dataset, datatree

if TYPE_CHECKING:
    import xarray as xr

JOINT = "(joint)"


def uniformity(pits: Any) -> dict[str, float]:
    """The Kolmogorov-Smirnov test of uniform PITs, with the p-value approximation of Stephens (1970).

    It assumes independent PITs, which holds for a right model one step ahead but not further.
    """
    values = np.sort(np.asarray(pits, float))
    count, ranks = len(values), np.arange(1, len(values) + 1)
    distance = max((ranks / count - values).max(), (values - (ranks - 1) / count).max())
    scaled = distance * (math.sqrt(count) + 0.12 + 0.11 / math.sqrt(count))
    p_value = 2 * sum(
        (-1) ** (k - 1) * math.exp(-2 * (k * scaled) ** 2) for k in range(1, 200)
    )
    return {
        "count": count,
        "distance": distance,
        "p_value": min(max(p_value, 0.0), 1.0),
    }


def _error_table(records: pd.DataFrame) -> pd.DataFrame:
    """RMSEs by horizon, their average, and the log determinant of the uncentred error covariance."""
    records, rows = records[records["variable"] != JOINT], {}
    for horizon, group in records.groupby("horizon"):
        errors = group.pivot(index="origin", columns="variable", values="error")[
            group["variable"].unique()
        ]
        rmse, whole = np.sqrt((errors**2).mean()), errors.dropna().to_numpy()
        log_det = (
            np.linalg.slogdet(whole.T @ whole / len(whole))[1]
            if len(whole) >= whole.shape[1]
            else math.nan
        )
        rows[horizon] = {**rmse, "average": rmse.mean(), "log determinant": log_det}
    return pd.DataFrame(rows).T.rename_axis("horizon")


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Backtest(Result):
    """Forecasts and their outcomes.

    Attributes:
        records: a row for each origin, horizon, variable and `conditional`, with `outcome`, `mean`, `error`,
            `log_score`, `pit`, `crps`, `last_seen` (the variable's last date in the sample) and `move` (the
            change in the first conditioning variable).
            The variable "(joint)" holds the log score of all the others together.
        log_evidence: that of the sample at each origin.
        posterior: the last one estimated.
    """

    records: pd.DataFrame
    log_evidence: pd.Series
    posterior: Posterior

    def _headline(self) -> str:
        origins = pd.Index(self.records["origin"].unique())
        return f"{self.posterior.model.name}, {len(origins)} origins from {origins[0]} to {origins[-1]}"

    def _chosen(self, conditional: bool) -> pd.DataFrame:
        records = self.records[self.records["conditional"] == conditional]
        if records.empty:
            raise ModelError(
                "This back-test has no conditional forecasts. Run it with condition_on=[...]."
            )
        return records

    def between(self, first: Any, last: Any) -> "Backtest":
        """The forecasts that lie wholly within the dates `first` to `last`."""
        from_origin, horizon = self.records["origin"], self.records["horizon"]
        first, last = (as_date(date, self.log_evidence.index) for date in (first, last))
        inside = (from_origin + 1 >= first) & (from_origin + horizon <= last)
        if not inside.any():
            raise ModelError(f"No forecast lies between {first} and {last}.")
        return dataclasses.replace(self, records=self.records[inside])

    def rmse(self, *, conditional: bool = False) -> pd.DataFrame:
        """Root mean squared errors by horizon and variable, their average, and the log-determinant measure."""
        return _error_table(self._chosen(conditional))

    def gains(self) -> pd.DataFrame:
        """The percentage by which conditioning lowers each RMSE, and their average, on the forecasts made both ways."""
        cells, sets = (
            ["origin", "horizon", "variable"],
            (self._chosen(True), self._chosen(False)),
        )
        given, free = (
            _error_table(own.merge(other[cells])) for own, other in (sets, sets[::-1])
        )
        given = given.drop(columns=["average", "log determinant"])
        free = free[given.columns]
        return 100 * (
            1
            - given.assign(average=given.mean(axis=1))
            / free.assign(average=free.mean(axis=1))
        )

    def by_move(self, groups: int = 4) -> pd.DataFrame:
        """Conditional RMSEs for origins grouped by the size of the conditioning variable's move; 1 is the smallest."""
        records = self._chosen(True)
        moves = records.groupby(["horizon", "origin"])["move"].first()
        group = np.ceil(
            moves.groupby("horizon").rank(method="first", pct=True)
            * whole_number("groups", groups)
        )
        records = records.join(group.rename("group"), on=["horizon", "origin"])
        return pd.concat(
            {
                int(number): _error_table(part)
                for number, part in records.groupby("group")
            },
            names=["group"],
        )

    def summary(self, *, conditional: bool = False) -> pd.DataFrame:
        """The RMSE, mean log score (A-6) and mean CRPS by variable and horizon."""
        grouped = (
            self._chosen(conditional)
            .assign(square=lambda t: t["error"] ** 2)
            .groupby(["variable", "horizon"])
        )
        table = (
            grouped[["square", "log_score", "crps"]].mean().assign(count=grouped.size())
        )
        return table.assign(square=np.sqrt(table["square"])).rename(
            columns={"square": "rmse"}
        )

    def calibration(self, *, conditional: bool = False) -> pd.DataFrame:
        """A test of uniform PITs by variable and horizon. Beyond one step, its p-value is too low."""
        grouped = (
            self._chosen(conditional)
            .dropna(subset="pit")
            .groupby(["variable", "horizon"])["pit"]
        )
        return grouped.apply(lambda pits: pd.Series(uniformity(pits))).unstack()

    def plot(self, *, pits: bool = False, ax: Any = None) -> Any:
        """RMSEs by horizon, or with `pits` the PIT histograms at the shortest horizon."""
        if pits:
            records = self._chosen(False).dropna(subset="pit")
            records = records[records["horizon"] == records["horizon"].min()]
            return plots.histogram(
                records.pivot(index="origin", columns="variable", values="pit"), ax=ax
            )
        tables = {"unconditional": self.rmse()}
        tables |= (
            {"conditional": self.rmse(conditional=True)}
            if self.records["conditional"].any()
            else {}
        )
        names = tables["unconditional"].columns[:-2]
        panels = {
            f"{name}, RMSE": pd.DataFrame(
                {kind: t[name] for kind, t in tables.items() if name in t}
            )
            for name in names
        }
        return plots.lines(panels, x_label="horizon", ax=ax)

    def to_datatree(self) -> "xr.DataTree":
        """The columns of `records`, in the group `records`."""
        table = self.records.astype({"origin": str, "last_seen": str})
        return datatree(
            records=dataset(
                {name: table[name].to_numpy() for name in table},
                {"record": table.index},
                draws=False,
            )
        )
