"""The table that every untidy version of it must be read as."""

import numpy as np
import pandas as pd

from tests.support import quarterly

CLEAN = quarterly(
    [[1234.5, -0.25], [1240.0, np.nan], [1251.25, 3.0], [1260.5, 0.125], [1270.0, 1.0]],
    ["GDP", "Rate é"],
    "2020Q1",
).rename_axis("date")


def assert_table(table, start, columns):
    """The table has these columns, in order, on consecutive periods from `start`."""
    expected = pd.DataFrame(columns, dtype=float)
    expected.index = pd.period_range(pd.Period(start), periods=len(expected))
    pd.testing.assert_frame_equal(table, expected.rename_axis("date"), rtol=1e-12)
