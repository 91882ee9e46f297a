"""What all results share: a short repr, a table in notebooks, and an xarray tree."""

import abc
import html
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bridgejax.errors import ModelError

# These would slow the import of the package, so they are imported where they are used.
if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

QUANTILES = (0.05, 0.16, 0.5, 0.84, 0.95)
_MOST_NOTEBOOK_ROWS = 40


class Result(abc.ABC):
    """A result: `repr`, `summary()`, `plot()` and `to_datatree()`."""

    @abc.abstractmethod
    def _headline(self) -> str:
        """One line on what the result holds, for its repr."""

    @abc.abstractmethod
    def summary(self) -> pd.DataFrame:
        """The main numbers as a table."""

    @abc.abstractmethod
    def plot(self, *, ax: "Axes | None" = None) -> "Figure":
        """Draw the result, on `ax` if given, and return the figure."""

    @abc.abstractmethod
    def to_datatree(self) -> "xr.DataTree":
        """The result as a tree that ArviZ reads."""

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self._headline()}>"

    def _repr_html_(self) -> str:
        table = self.summary().to_html(
            max_rows=_MOST_NOTEBOOK_ROWS, float_format=lambda value: f"{value:.4g}"
        )
        headline = html.escape(self._headline())
        return f"<p><b>{type(self).__name__}</b>: {headline}</p>{table}"


def describe_draws(
    draws: np.ndarray, index: pd.Index, quantiles: Sequence[float] = QUANTILES
) -> pd.DataFrame:
    """The mean, standard deviation and quantiles of equally weighted draws.

    Args:
        draws: (draws, ...). The later axes, flattened, become the rows.
        index: the labels of the rows.
        quantiles: probabilities.

    Returns:
        A table with the columns "mean", "sd", and one such as "5%" for each quantile.

    Raises:
        ModelError: if a probability is not between 0 and 1.
    """
    probabilities = np.atleast_1d(quantiles).tolist()
    if not all(0 <= probability <= 1 for probability in probabilities):
        raise ModelError(f"quantiles must lie between 0 and 1, not {probabilities}.")
    flat = draws.reshape(len(draws), -1)
    correction = min(len(flat) - 1, 1)  # a single draw has sd zero, not NaN
    columns = {"mean": flat.mean(axis=0), "sd": flat.std(axis=0, ddof=correction)}
    values = np.quantile(flat, probabilities, axis=0)
    for probability, value in zip(probabilities, values, strict=True):
        columns[f"{100 * probability:g}%"] = value
    return pd.DataFrame(columns, index)


def scalar_draws(params: Mapping[str, np.ndarray]) -> pd.DataFrame:
    """Draws of parameters as one table.

    Args:
        params: for each name, draws of shape (draws, ...).

    Returns:
        A row for each draw, and a column for each number, named like `ar[0, 1]`.
    """
    columns = {}
    for name, draws in params.items():
        for entry in np.ndindex(draws.shape[1:]):
            subscript = str(list(entry)) if entry else ""
            columns[f"{name}{subscript}"] = draws[:, *entry]
    return pd.DataFrame(columns)


def _coordinate(labels: object) -> np.ndarray:
    if isinstance(labels, pd.PeriodIndex):
        return labels.to_timestamp().to_numpy()
    return np.asarray(labels)


def dataset(
    arrays: Mapping[str, np.ndarray],
    axes: Mapping[str, object] | None = None,
    *,
    draws: bool = True,
) -> "xr.Dataset":
    """Arrays with labelled axes, as ArviZ expects them.

    Args:
        arrays: each of shape (draws, *axes, ...). Any further axes are numbered.
        axes: the labels of each axis that the arrays share, by its name.
        draws: whether the arrays have the leading axis of draws. It becomes ArviZ's
            `draw`, in a single `chain`.

    Returns:
        One variable for each array.
    """
    import xarray as xr

    shared_axes = dict(axes or {})
    if draws:
        count = len(next(iter(arrays.values()))) if arrays else 0
        shared_axes = {"chain": [0], "draw": range(count), **shared_axes}
    variables = {}
    for name, array in arrays.items():
        values = array[None] if draws else array
        unlabelled = values.ndim - len(shared_axes)
        own_axes = [f"{name}_dim_{number}" for number in range(unlabelled)]
        variables[name] = ([*shared_axes, *own_axes], values)
    coordinates = {name: _coordinate(labels) for name, labels in shared_axes.items()}
    return xr.Dataset(variables, coordinates)


def table_dataset(table: pd.DataFrame) -> "xr.Dataset":
    """A dated table, without draws, as one variable for each column."""
    columns = {str(name): table[name].to_numpy() for name in table}
    return dataset(columns, {"date": table.index}, draws=False)


def _without_slashes(group: "xr.Dataset") -> "xr.Dataset":
    return group.rename({name: str(name).replace("/", "_") for name in group})


def datatree(
    attributes: Mapping[str, object] | None = None, **groups: "xr.Dataset"
) -> "xr.DataTree":
    """Gather datasets in a tree that ArviZ reads.

    Args:
        attributes: of the tree's root.
        **groups: the datasets by name. A slash in the name of a variable, which xarray
            forbids, becomes an underscore.

    Returns:
        A tree with one child for each group.
    """
    import xarray as xr

    children = {name: _without_slashes(group) for name, group in groups.items()}
    tree = xr.DataTree.from_dict(children)
    tree.attrs["inference_library"] = "bridgejax"
    tree.attrs.update(attributes or {})
    return tree
