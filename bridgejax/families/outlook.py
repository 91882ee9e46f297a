"""What a forecast needs beyond the sample: given futures, and the values still missing.

A missing value near the end of the data is as uncertain as the future, and conditions
may name it. It becomes a further output of the path, so no sampler needs to know of it.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

#: Dates and kept values are padded to these multiples, to share compiled code.
_DATES_MULTIPLE = 8
_CELLS_MULTIPLE = 4


class Cell(NamedTuple):
    """A missing value of the data.

    Attributes:
        row: of the table.
        column: the observable's place.
    """

    row: int
    column: int


class Outlook(NamedTuple):
    """The setting of one forecast.

    Attributes:
        exogenous: the given series in the user's units, at each date that the forecast
            or a policy reaches.
        cells: the missing values to draw with the paths.
        changes: the values that some parameters have from step 1 on.
        announced: for each source of news its shock, and the share of it that is
            heeded for each period that it lies ahead.
    """

    exogenous: pd.DataFrame
    cells: tuple[Cell, ...] = ()
    changes: Mapping[str, np.ndarray] = {}
    announced: tuple[tuple[str, float], ...] = ()

    @property
    def dates(self) -> int:
        """The horizon, padded."""
        return len(self.exogenous) + -len(self.exogenous) % _DATES_MULTIPLE

    @property
    def kept(self) -> int:
        """The number of cells, padded."""
        return len(self.cells) + -len(self.cells) % _CELLS_MULTIPLE

    def keep(self, rows: Sequence[int], shape: tuple[int, ...]) -> np.ndarray | None:
        """The argument `keep` of `kalman.filter_steps`; None without cells.

        Args:
            rows: the table's rows that are filtered. They include the cells'.
            shape: that of the filter's padded values, (rows, observables).
        """
        if not self.cells:
            return None
        keep = np.zeros((shape[0], self.kept, shape[1]))
        for place, cell in enumerate(self.cells):
            keep[list(rows).index(cell.row), place, cell.column] = 1.0
        return keep
