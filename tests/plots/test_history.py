"""What charts and reports show as published, against pandas on the same data."""

import html
import re

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import bridgejax as bj
from bridgejax import path
from tests.support import key

WHOLE = bj.datasets.us_macro_levels()[["unemp", "realgdp", "tbilrate"]]
#: The data end in 2008Q2, but GDP in 2008Q1.
DATA = WHOLE["1985Q1":"2008Q2"].copy()
DATA.loc["2008Q2", "realgdp"] = np.nan
U, GDP, RATE = (DATA[name] for name in DATA)
YOY = 100 * (GDP / GDP.shift(4) - 1)
YEARLY = np.exp(np.log(GDP).groupby(GDP.index.asfreq("Y")).sum(min_count=4) / 4)
SIZE = {"horizon": 6, "draws": 200}


@pytest.fixture(scope="module")
def paths():
    model = bj.models.bvar(list(DATA), 2, log=["realgdp"])
    posterior = bj.estimate(key(0), model, DATA, particles=200)
    rise = path("unemp", 4).equals(7.0)
    return bj.forecast(key(1), posterior, rise, update_parameters=False, **SIZE)


def drawn(paths, subject, **options):
    """The lines of a chart by label, each on the starts of its periods."""
    figure = paths.plot({"x": subject}, label="median", **options)
    plt.close(figure)
    return {
        line.get_label(): pd.Series(line.get_ydata(), line.get_xdata()).dropna()
        for line in figure.axes[0].lines
    }


def assert_same(line, expected):
    assert list(line.index) == list(expected.index.to_timestamp())
    np.testing.assert_allclose(line, expected, atol=1e-9)


@pytest.mark.parametrize(
    ("quantity", "expected"),
    [
        (4 * path("tbilrate", 1, 4), 4 * RATE),
        (2 - path("tbilrate", 3, 6) / 4, 2 - RATE / 4),
        (path("realgdp", 1, 6) / 1000, GDP / 1000),
        (path("tbilrate", "2008", "2009") - path("unemp", "2008", "2009"), RATE - U),
        (path("unemp", 2, 6) - path("unemp", 1, 5), U.diff()),
        (path("unemp", 1, 6) - path("unemp", "2007Q4"), U - U["2007Q4"]),
        (path("unemp", 1, 4).mean(), U.rolling(4).mean()),
        (path("unemp", 1, 4).cumsum(), U.cumsum() - U.sum()),
        (path("unemp", "2008Q1", 4).cumsum(), U.cumsum() - U[:"2007Q4"].sum()),
        (path("realgdp", "2007Q1", "2009Q4").growth("yoy"), YOY),
        (path("realgdp", 1, 6).growth("yoy") - path("tbilrate", 1, 6), YOY - RATE),
    ],
    ids=str,
)
def test_a_derived_quantity_keeps_its_history(paths, quantity, expected):
    assert_same(drawn(paths, quantity)["data"], expected.tail(24).dropna())


def test_a_year_is_history_only_once_it_is_wholly_published(paths):
    lines = drawn(paths, 2 * path("realgdp", "2006", "2009").growth("annual"))
    assert_same(lines["data"], 200 * (YEARLY / YEARLY.shift() - 1)["2002":"2007"])
    assert list(lines["median"].index.year) == [2007, 2008, 2009]


def test_what_the_data_cannot_tell_has_no_history(paths):
    assert "data" not in drawn(paths, path("unemp", 1, 3) * [1, 2, 3])
    assert "data" not in drawn(paths, path("unemp", 1, 3) - path("unemp", 1))
    assert "data" not in drawn(paths, path("unemp", 1, 3) - path("unemp", 2))
    assert "data" not in drawn(paths, 2 * bj.shocks("unemp", 1, 3))


def test_a_rescaled_series_is_not_said_to_be_as_in_the_data(paths):
    rate, other = path("tbilrate", 1, 3), path("unemp", 1, 3)
    figure = paths.plot([4 * rate, other - rate / 4, other - rate])
    labels = [axis.get_ylabel() for axis in figure.axes[:3]]
    assert labels == ["rescaled", "rescaled", "as in the data"]


@pytest.mark.parametrize(("name", "last"), [("unemp", "2008Q2"), ("realgdp", "2008Q1")])
def test_the_fan_starts_from_the_last_published_value(paths, name, last):
    median = drawn(paths, path(name, "2007", "2009"))["median"]
    assert_same(median.head(1), DATA.loc[last:last, name])
    assert len(median) == (pd.Period("2009Q4") - pd.Period(last)).n + 1


def test_marks_and_outcomes_follow_a_scale_and_a_shift(paths):
    lines = drawn(paths, 1 - 2 * path("unemp", 1, 5), outcomes=WHOLE)
    assert lines["condition"].tolist() == [-13.0]
    assert_same(lines["what happened"], 1 - 2 * WHOLE["unemp"]["2008Q3":])


def test_outcomes_of_one_series_also_fill_its_ragged_edge(paths):
    gdp = WHOLE["realgdp"]
    growth = path("realgdp", 1, 5).growth("yoy")
    lines = drawn(paths, growth, outcomes=gdp.to_frame())
    assert_same(lines["what happened"], 100 * (gdp / gdp.shift(4) - 1)["2008Q3":])


def test_the_report_names_the_last_published_value(paths, tmp_path):
    shown = {
        "Growth": path("realgdp", "2007", "2009").growth("yoy"),
        "Rate": 4 * path("tbilrate", "2008", "2009"),
        "Level": "realgdp",
    }
    bj.report(tmp_path / "page.html", paths, variables=shown)
    text = html.unescape((tmp_path / "page.html").read_text("utf-8"))
    for title, series in zip(shown, (YOY, 4 * RATE, GDP), strict=True):
        value, date = re.search(rf"{title}, last at (\S+) in (\w+)", text).groups()
        assert date == str(series.last_valid_index())
        assert float(value.replace(",", "")) == pytest.approx(series[date], rel=0.02)
    assert "realgdp 2008Q1" in text
