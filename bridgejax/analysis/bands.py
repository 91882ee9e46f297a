"""The result of an analysis: draws over dates, variables and parts."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bridgejax import plots
from bridgejax.backend.runtime import leading_size, take
from bridgejax.errors import ModelError, distinct_names, unknown, whole_number
from bridgejax.results import QUANTILES, Result, dataset, datatree, describe_draws

if TYPE_CHECKING:
    import xarray as xr


def positions_of(
    kind: str,
    wanted: Sequence[str] | None,
    known: Sequence[str],
    default: Sequence[str] = (),
) -> list[int]:
    """Where the `wanted` names stand among the `known` ones."""
    names = (default or known) if wanted is None else distinct_names(f"{kind}s", wanted)
    for name in names:
        if name not in known:
            raise ModelError(unknown(kind, name, known))
    return [list(known).index(name) for name in names]


def thinned(tree: Any, draws: int) -> Any:
    """At most `draws` of the draws, evenly spaced."""
    count = leading_size(tree)
    kept = min(whole_number("draws", draws), count)
    return take(tree, np.arange(kept) * count // kept)


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Bands(Result):
    """`draws` has the axes (draw, date or period, variable, part); a part is usually a shock."""

    kind: str
    draws: np.ndarray
    index: pd.Index
    variables: tuple[str, ...]
    parts: tuple[str, ...]
    _style: str = "fans"

    def _headline(self) -> str:
        return f"{self.kind}, {len(self.draws):,} draws, {self.index.name} {self.index[0]} to {self.index[-1]}"

    def mean(self, variable: str) -> pd.DataFrame:
        """The mean of each part of one variable. Unlike medians, means add up."""
        (column,) = positions_of("variable", [variable], self.variables)
        return pd.DataFrame(
            self.draws[:, :, column].mean(axis=0), self.index, list(self.parts)
        )

    def summary(self, quantiles: Sequence[float] = QUANTILES) -> pd.DataFrame:
        """The mean, sd and quantiles by variable, part and date."""
        index = pd.MultiIndex.from_product(
            [self.variables, self.parts, self.index],
            names=["variable", "part", self.index.name],
        )
        return describe_draws(self.draws.transpose(0, 2, 3, 1), index, quantiles)

    def plot(
        self,
        variables: Sequence[str] | None = None,
        parts: Sequence[str] | None = None,
        *,
        bands: bool = False,
        ax: Any = None,
    ) -> Any:
        """Responses and states as fans, decompositions as stacked means. With `bands`, always a fan for each part."""
        default = [
            part
            for part in self.parts
            if part != "other" or self.kind != "historical decomposition"
        ]
        rows = positions_of("variable", variables, self.variables, self.variables[:12])
        columns = positions_of("part", parts, self.parts, default)
        names = [self.variables[i] for i in rows]
        if self._style == "densities" and not bands:
            tables = {
                str(date): pd.DataFrame(self.draws[:, t, rows, 0], columns=names)
                for t, date in enumerate(self.index)
            }
            return plots.densities(tables, standard_normal=True, ax=ax)
        if self._style in ("stacked", "shares") and not bands:
            means = {name: self.mean(name).iloc[:, columns] for name in names}
            label = "" if self.index.name == "date" else str(self.index.name)
            return plots.stacked(
                means, shares=self._style == "shares", x_label=label, ax=ax
            )
        if self._style == "overlay":
            fans = [
                plots.Fan(
                    self.parts[j],
                    self.index,
                    {self.variables[i]: self.draws[:, :, i, j] for i in rows},
                )
                for j in columns
            ]
            return plots.fans(fans, ax=ax)
        panels: Mapping[str, np.ndarray] = {
            f"{self.variables[i]}: {self.parts[j]}": self.draws[:, :, i, j]
            for j in columns
            for i in rows
        }
        return plots.fans(
            [plots.Fan("median", self.index, panels)],
            columns=len(rows),
            zero_line=True,
            ax=ax,
        )

    def to_datatree(self) -> "xr.DataTree":
        """The draws of each variable, in the group `posterior`."""
        arrays = {name: self.draws[:, :, i] for i, name in enumerate(self.variables)}
        return datatree(
            {"kind": self.kind},
            posterior=dataset(
                arrays, {str(self.index.name): self.index, "part": self.parts}
            ),
        )
