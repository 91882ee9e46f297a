"""Figures of any names, units and dates."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text

import bridgejax as bj
from bridgejax import plots

NAMES = ["$_$ rate", "_hidden"]
TABLE = pd.DataFrame([[0.2, 0.4], [0.3, 0.1]], columns=NAMES)
FANS = [plots.Fan(name, TABLE.index, {NAMES[0]: TABLE.to_numpy()}) for name in NAMES]


@pytest.mark.parametrize(
    "draw",
    [
        lambda: plots.lines({NAMES[0]: TABLE}, x_label=NAMES[0]),
        lambda: plots.stacked({NAMES[0]: TABLE}, ax=plt.subplots()[1]),
        lambda: plots.fans(FANS),
        lambda: plots.densities(dict.fromkeys(NAMES, TABLE), NAMES[:1]),
        lambda: plots.bars(TABLE.T[[0]]),
    ],
)
def test_names_are_shown_as_they_are(draw):
    figure = draw()
    figure.draw_without_rendering()
    assert set(NAMES) <= {text.get_text() for text in figure.findobj(Text)}


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_a_density_does_not_depend_on_units(scale):
    draws = np.random.default_rng(0).normal(size=500)
    table = pd.DataFrame({"plain": draws, "scaled": scale * draws, "fixed": scale})
    axes = plots.densities({"posterior": table}).axes
    plain, scaled, fixed = (axis.lines[0] for axis in axes)
    np.testing.assert_allclose(scale * scaled.get_ydata(), plain.get_ydata())
    assert list(fixed.get_xdata()) == [scale, scale]


def test_distant_dates_are_drawn_or_named():
    early = TABLE.set_axis(pd.period_range("1300", periods=2, freq="Y"))
    figure = plots.stacked({"y": early})
    assert "1301" in [tick.get_text() for tick in figure.axes[0].get_xticklabels()]
    with pytest.raises(bj.ModelError, match="only the years 100 to 9000"):
        plots.lines({"y": early.set_axis(early.index + 9000)})
