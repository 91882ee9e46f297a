import matplotlib.pyplot as plt
import numpy as np
import pytest

import bridgejax as bj
from tests.support import (
    SMALL,
    SMALL_DATA,
    SMALL_PARAMS,
    key,
    small_known,
    var_posterior,
)


def results():
    forecast = bj.forecast(
        key(0), small_known(), bj.path("rate", 1, 2).equals(4.0), horizon=5, draws=200
    )
    analysis = bj.analysis
    return [
        var_posterior(),
        forecast,
        bj.smooth(SMALL, SMALL_PARAMS, SMALL_DATA),
        analysis.impulse_responses(small_known(), 8),
        analysis.variance_decomposition(small_known(), 9),
        analysis.scenario_decomposition(forecast),
        analysis.shock_distribution(forecast),
        analysis.real_time(small_known()),
        analysis.plausibility(forecast),
        bj.evaluation.predictive(small_known(), bj.path("rate", 1, 2)),
    ]


@pytest.mark.long
def test_every_result_shows_itself():
    for result in results():
        assert len(repr(result)) < 160
        assert "<table" in result._repr_html_()
        assert len(result.summary())
        figure = result.plot()
        assert all(axis.has_data() for axis in figure.axes)
        own, axes = plt.subplots(len(figure.axes), squeeze=False)
        assert result.plot(ax=axes) is own
        assert axes.flat[0].has_data()
        assert any(group.data_vars for group in result.to_datatree().children.values())
        plt.close("all")


def test_fan_chart_draws_history_conditions_and_levels():
    forecast = bj.forecast(
        key(0), small_known(), bj.path("rate", 1, 2).equals(4.0), horizon=5, draws=200
    )
    level, rate = forecast.plot(cumulative=["output"], compare={"same": forecast}).axes
    history, median = (line.get_ydata() for line in level.lines[:2])
    np.testing.assert_allclose(np.diff(history), SMALL_DATA["output"][1:])
    np.testing.assert_allclose(
        median[1:], forecast.summary(cumulative=["output"]).loc["output", "50%"]
    )
    marks = [line for line in rate.lines if line.get_label() == "condition"]
    assert [mark.get_ydata()[0] for mark in marks] == [4.0, 4.0]
    exported = forecast.to_datatree()["predictions"]["rate"]
    assert exported.dims == ("chain", "draw", "date")
