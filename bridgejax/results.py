"""What all result objects share: a short repr, a table in notebooks, and an xarray tree."""

import abc
import html
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bridgejax.errors import ModelError

if TYPE_CHECKING:
    import xarray as xr

QUANTILES = (0.05, 0.16, 0.5, 0.84, 0.95)


class Result(abc.ABC):
    """A result: `repr`, `summary()`, `plot()` and `to_datatree()`."""

    @abc.abstractmethod
    def _headline(self) -> str: ...

    @abc.abstractmethod
    def summary(self) -> pd.DataFrame:
        """The main numbers as a table."""

    @abc.abstractmethod
    def plot(self, *, ax: Any = None) -> Any:
        """Draw the result, on `ax` if given, and return the figure."""

    @abc.abstractmethod
    def to_datatree(self) -> "xr.DataTree":
        """The result as a tree that ArviZ reads."""

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self._headline()}>"

    def _repr_html_(self) -> str:
        table = self.summary().to_html(
            max_rows=40, float_format=lambda value: f"{value:.4g}"
        )
        return f"<p><b>{type(self).__name__}</b>: {html.escape(self._headline())}</p>{table}"


def describe_draws(
    draws: np.ndarray, index: pd.Index, quantiles: Sequence[float] = QUANTILES
) -> pd.DataFrame:
    """The mean, sd and quantiles over the leading axis; the other axes, flattened, are the rows."""
    quantiles = np.atleast_1d(quantiles).tolist()
    if not all(0 <= q <= 1 for q in quantiles):
        raise ModelError(f"quantiles must lie between 0 and 1, not {quantiles}.")
    draws = draws.reshape(len(draws), -1)
    columns = {
        "mean": draws.mean(axis=0),
        "sd": draws.std(axis=0, ddof=min(len(draws) - 1, 1)),
    }
    columns |= {
        f"{100 * q:g}%": row
        for q, row in zip(quantiles, np.quantile(draws, quantiles, axis=0), strict=True)
    }
    return pd.DataFrame(columns, index)


def scalar_draws(params: Mapping[str, np.ndarray]) -> pd.DataFrame:
    """Draws with one column for each number, named like `ar[0, 1]`."""
    columns = {
        f"{name}{list(at) if at else ''}": draws[(slice(None), *at)]
        for name, draws in params.items()
        for at in np.ndindex(draws.shape[1:])
    }
    return pd.DataFrame(columns)


def _coordinate(labels: Any) -> np.ndarray:
    return (
        labels.to_timestamp().to_numpy()
        if isinstance(labels, pd.PeriodIndex)
        else np.asarray(labels)
    )


def dataset(
    arrays: Mapping[str, np.ndarray],
    axes: Mapping[str, Any] | None = None,
    *,
    draws: bool = True,
) -> "xr.Dataset":
    """Arrays on ArviZ's `chain` and `draw` axes and on the labelled `axes`; any others are numbered."""
    import xarray as xr  # here, because it slows the import of the package

    axes, variables = dict(axes or {}), {}
    if draws:
        axes = {
            "chain": [0],
            "draw": range(len(next(iter(arrays.values()), []))),
            **axes,
        }
    for name, array in arrays.items():
        array = array[None] if draws else array
        variables[name] = (
            [*axes, *(f"{name}_dim_{i}" for i in range(array.ndim - len(axes)))],
            array,
        )
    return xr.Dataset(
        variables, {name: _coordinate(labels) for name, labels in axes.items()}
    )


def table_dataset(table: pd.DataFrame) -> "xr.Dataset":
    """A dated table, without draws."""
    return dataset(
        {str(name): table[name].to_numpy() for name in table},
        {"date": table.index},
        draws=False,
    )


def datatree(
    attributes: Mapping[str, Any] | None = None, **groups: "xr.Dataset"
) -> "xr.DataTree":
    """A tree of groups. A slash, which xarray forbids in a name, becomes an underscore."""
    import xarray as xr

    renamed = {
        key: data.rename({name: str(name).replace("/", "_") for name in data})
        for key, data in groups.items()
    }
    tree = xr.DataTree.from_dict(renamed)
    tree.attrs.update({"inference_library": "bridgejax", **(attributes or {})})
    return tree
