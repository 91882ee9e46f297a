"""Placing conditions on a model: names, dates, repeats and contradictions."""

import numpy as np
import pandas as pd
import pytest

import bridgejax as bj
from bridgejax.scenarios.compiler.timeline import Timeline
from tests.support import SMALL_DATA, key, small_known

H = 5


def run(*conditions, draws=20_000):
    scenario = bj.Scenario(*conditions)
    return bj.forecast(
        key(0), small_known(), scenario, horizon=H, draws=draws, progress=False
    )


def test_repeats_are_harmless_even_through_the_model():
    base = bj.path("rate", 1, 2).equals([2.0, 3.0])
    repeats = (
        bj.path("rate", 1, 2).sum().equals(5.0),
        bj.path("b", 2).equals(1.0),
        bj.path("rate", 1).above(1.0),
        base,
    )
    one = run(base, draws=50)
    other = run(base, *repeats, draws=50)
    np.testing.assert_allclose(one.paths, other.paths, atol=1e-10)
    assert one.log_probability == pytest.approx(other.log_probability)


@pytest.mark.parametrize(
    ("conditions", "message"),
    [
        (
            (
                bj.path("rate", 1, 2).equals(2),
                bj.path("output", 1).equals(0),
                bj.path("rate", 1, 2).mean().equals(3),
            ),
            r"mean\(rate\[1..2\]\) = 3 contradicts these conditions: "
            r"rate\[1..2\] = 2 \(entry 1\); rate\[1..2\] = 2 \(entry 2\)\. "
            r"They put it at 2",
        ),
        (
            (bj.path("rate", 1).equals(2), bj.path("b", 1).equals(1)),
            r"b\[1\] = 1 contradicts these conditions: rate\[1\] = 2",
        ),
        (
            (bj.path("rate", 1).equals(2), bj.path("rate", 1).above(3)),
            "above 3 contradicts",
        ),
        (
            (bj.path("rate", 1).below(2), (2 * bj.path("rate", 1)).above(6)),
            "contradict one another",
        ),
        ((bj.path("rat", 1).equals(2),), "Did you mean 'rate'"),
        ((bj.path("rate", 6).equals(2),), "past horizon=5"),
        ((bj.path("rate", "1992Q4").equals(2),), "contradicts the data"),
        ((bj.path("rate", "1993M02").equals(2),), "not one period"),
        ((bj.path("rate", 3, 2).equals(2),), "end comes before"),
        ((bj.path("rate", 1, 3).equals([1, 2]),), "3 entries, but 2 numbers"),
        (
            (bj.path("rate", 1, 2).distributed(0, [[1, 2], [2, 1]]),),
            "positive semi-definite",
        ),
    ],
)
def test_bad_scenarios_are_named(conditions, message):
    with pytest.raises(bj.ScenarioError, match=message):
        run(*conditions)


def test_scenario_from_a_table_leaves_empty_cells_free():
    table = pd.DataFrame(
        {"Rate": [2.0, None, 3.0], "output": [None, 1.0, None]},
        ["1993Q1", "1993 Q2", "Q3 1993"],
    )
    forecast = bj.forecast(
        key(0), small_known(), bj.Scenario.from_table(table), horizon=H, draws=50
    )
    np.testing.assert_allclose(
        forecast.paths[:, [0, 2, 1], [1, 1, 0]], np.tile([2.0, 3.0, 1.0], (50, 1))
    )
    assert forecast.paths[:, 1, 1].std() > 0.1


def test_a_dated_series_must_have_the_dates_of_its_quantity():
    values = pd.Series([1.0, 2.0], pd.period_range(SMALL_DATA.index[-1] + 1, periods=2))
    np.testing.assert_allclose(
        run(bj.path("rate", 1, 2).equals(values))["rate"][0, :2], values
    )
    for other in (values[::-1], values.set_axis(values.index + 1).to_timestamp()):
        with pytest.raises(bj.ScenarioError, match="Match the dates"):
            run(bj.path("rate", 1, 2).equals(other))


def test_fiscal_quarters_go_by_their_own_labels():
    data = SMALL_DATA.set_axis(pd.period_range("2000Q1", periods=12, freq="Q-MAR"))
    future = Timeline(data.index, 4)
    assert future.stretch("2003Q2") == future.stretch(str(data.index[-1] + 2)) == (2, 2)
