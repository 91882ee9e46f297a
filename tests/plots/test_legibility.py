"""What a reader sees, measured on the rendered figure."""

import itertools

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

from bridgejax import plots
from bridgejax.plots.outliers import spikes
from bridgejax.plots.style import number_text

TITLE = "Dow Jones Total Stock Market Index (Level)"
WORD = "Bruttoinlandsproduktveraenderungsratenprognosefehler"
PAST = pd.period_range("2016Q1", "2021Q4", freq="Q")
AHEAD = pd.period_range("2022Q1", periods=9, freq="Q")
CALM = pd.Series(2 + np.sin(2.0 * np.arange(len(PAST))), PAST)
PANDEMIC = CALM.copy()
PANDEMIC["2020Q2":"2020Q3"] = [-31.2, 33.8]


def fan(names=("y",), low=-8.0, high=8.0, dates=AHEAD, label="scenario"):
    draws = np.linspace(low, high, 21)[:, None] * np.ones(len(dates))
    return plots.Fan(label, dates, dict.fromkeys(names, draws))


def tick_labels(scale):
    low, high = sorted(scale.get_view_interval())
    pairs = zip(scale.get_majorticklocs(), scale.get_majorticklabels(), strict=True)
    return [label for place, label in pairs if low <= place <= high]


def assert_legible(figure):
    """All text is on the page, apart from other text, and off the panels."""
    figure.draw_without_rendering()
    outside = [*figure.legends]
    inside = []
    for axis in figure.axes:
        texts = [axis._left_title, axis.xaxis.label, axis.yaxis.label]
        texts += tick_labels(axis.xaxis) + tick_labels(axis.yaxis)
        outside += [text for text in texts if text.get_text()]
        outside += filter(None, [axis.get_legend()])
        inside += axis.texts
    boxes = {artist: artist.get_window_extent() for artist in outside + inside}
    for artist, box in boxes.items():
        assert figure.bbox.padded(1).count_contains(box.corners()) == 4, artist
    for one, other in itertools.combinations(boxes, 2):
        assert not boxes[one].overlaps(boxes[other]), (one, other)
    for artist, axis in itertools.product(outside, figure.axes):
        assert not boxes[artist].overlaps(axis.bbox), artist


def notes(axis):
    return [text.get_text().replace("\N{MINUS SIGN}", "-") for text in axis.texts]


@pytest.mark.parametrize("count", [1, 16])
def test_long_text_wraps_and_is_kept_whole(count):
    names = [f"{(TITLE, WORD)[number % 2]} {number}" for number in range(count)]
    series = [fan(names, 3e4, 5e4, label=TITLE * 2), fan(names, 3e4, 4e4, label=WORD)]
    unit = "billions of chained 2012 dollars at an annual rate"
    figure = plots.fans(series, units=dict.fromkeys(names, unit))
    assert_legible(figure)
    for axis, name in zip(figure.axes, names, strict=True):
        assert "".join(axis.get_title("left").split()) == name.replace(" ", "")
        assert axis.get_ylabel().split() == unit.split()


def test_the_largest_grid_is_legible():
    draws = np.random.default_rng(0).normal(0, 1e5, (50, 42))
    table = pd.DataFrame(draws, columns=[f"{TITLE} {n}" for n in range(42)])
    figure = plots.densities({"posterior": table})
    assert_legible(figure)
    assert {axis.get_ylabel() for axis in figure.axes} == {"density"}
    assert all(len(tick_labels(axis.xaxis)) >= 2 for axis in figure.axes)


@pytest.mark.parametrize("layout", [None, "constrained"])
def test_the_callers_axes_get_room_for_text_and_legend(layout):
    figure, axes = plt.subplots(2, 2, figsize=(8, 6), layout=layout)
    names = [TITLE, WORD, "c", "d"]
    history = dict.fromkeys(names, PANDEMIC)
    units = dict.fromkeys(names, "percent a year")
    plots.fans([fan(names)], history, units=units, ax=axes)
    assert axes[0, 0].get_legend() is not None
    assert_legible(figure)


def test_long_names_of_bars_wrap():
    table = pd.DataFrame({"q": [0.6, np.inf, 12345.0]}, [TITLE * 4, WORD, "c"])
    figure = plots.bars(table, units={"q": "percent"})
    assert_legible(figure)
    assert notes(figure.axes[0]) == ["0.6", "inf", "12,345"]


@pytest.mark.parametrize(
    ("frequency", "periods"), [("Q", 8), ("M", 18), ("W", 30), ("D", 9), ("Y", 300)]
)
def test_dates_stay_apart_on_a_narrow_axis(frequency, periods):
    dates = pd.period_range("1900-01-01", periods=periods, freq=frequency)
    figure, axis = plt.subplots(figsize=(2.4, 1.8))
    plots.fans([fan(dates=dates)], legend=False, ax=axis)
    assert_legible(figure)
    assert tick_labels(axis.xaxis)
    assert axis.get_legend() is None


def test_large_levels_are_written_out():
    (axis,) = plots.fans([fan(low=2_000_000, high=2_000_010)]).axes
    assert "2,000,004" in [label.get_text() for label in tick_labels(axis.yaxis)]
    assert not axis.yaxis.get_offset_text().get_text()


@pytest.mark.parametrize(
    ("value", "decimals", "text"),
    [(-1e-17, 1, "0.0"), (0.25, 2, "0.25"), (100.0, None, "100"), (2e-12, 12, "2e-12")],
)
def test_numbers_have_the_digits_that_they_need(value, decimals, text):
    assert number_text(value, decimals).replace("\N{MINUS SIGN}", "-") == text


def test_a_spike_is_marked_and_all_else_is_in_view():
    mark = plots.Mark("y", AHEAD[0], AHEAD[0], -11.0, np.inf)
    outcomes = {"y": pd.Series([1.0, 12.0], AHEAD[:2])}
    (axis,) = plots.fans([fan()], {"y": PANDEMIC}, [mark], outcomes=outcomes).axes
    bottom, top = axis.get_ylim()
    assert -16 < bottom < -11 and 12 < top < 17
    assert notes(axis) == ["-31.2", "33.8"]
    assert "what happened" in [line.get_label() for line in axis.lines]


def test_neighbouring_spikes_share_a_note():
    history = CALM.copy()
    history.iloc[[10, 11, -1]] = [48.0, 54.0, 60.0]
    figure = plots.fans([fan()], {"y": history})
    assert notes(figure.axes[0]) == ["48; 54", "60"]
    assert_legible(figure)


def test_a_spike_near_the_fan_is_not_clipped():
    (axis,) = plots.fans([fan(low=-25, high=25)], {"y": PANDEMIC}).axes
    assert axis.get_ylim()[1] > 33.8 and not notes(axis)


@pytest.mark.parametrize(
    "history",
    [
        np.geomspace(100, 200, 24),
        np.geomspace(1, 1e6, 24),
        np.r_[5, 4.5, 3, 2, 0.5, np.zeros(35)],
        np.r_[5, 5, np.zeros(38)],
        np.r_[np.zeros(36), 0.8, 2.2, 3.7, 4.5],
        np.r_[np.zeros(20), 2, 4, 4.5, 2, np.zeros(20)],
        np.full(24, np.nan),
    ],
)
def test_trends_steps_and_swings_are_no_spikes(history):
    assert not spikes(history).any()


@pytest.mark.parametrize("scale", [1e-9, -1.0, 1e9])
def test_spikes_do_not_depend_on_units_or_gaps(scale):
    history = scale * (PANDEMIC.to_numpy() + 100)
    history[3] = np.nan
    assert list(PAST[spikes(history)].astype(str)) == ["2020Q2", "2020Q3"]


def test_a_decomposition_marks_the_total_of_a_clipped_bar():
    table = pd.DataFrame({"demand": PANDEMIC + 1, "supply": -1.0})
    (axis,) = plots.stacked({"y": table}, clip_spikes=True).axes
    assert axis.get_ylim()[1] < 6
    assert notes(axis) == ["-31.2", "33.8"]


@pytest.mark.parametrize("clip_spikes", [False, True])
def test_a_fan_is_clipped_only_on_request(clip_spikes):
    draws = PANDEMIC.to_numpy() + np.linspace(-1, 1, 5)[:, None]
    states = plots.Fan("smoothed", PAST, {"y": draws})
    (axis,) = plots.fans([states], clip_spikes=clip_spikes).axes
    assert notes(axis) == (["-31.2", "33.8"] if clip_spikes else [])
    assert (axis.get_ylim()[1] < 6) == clip_spikes
