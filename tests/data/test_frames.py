import numpy as np
import pandas as pd
import pytest

import bridgejax as bj
from bridgejax.data.frames import observations, require_values
from tests.data.clean import CLEAN


@pytest.mark.parametrize(
    "change",
    [
        lambda t: t.iloc[::-1, ::-1].assign(note="text"),
        lambda t: t.rename(columns=lambda name: f" {name.upper()}"),
        lambda t: t.to_timestamp(how="end").tz_localize("UTC"),
        lambda t: t.convert_dtypes(),
        lambda t: t.astype(str).set_axis(t.index.astype(str)),
        lambda t: t.reset_index(),
        lambda t: t.reindex(pd.period_range("2020Q1", periods=7, freq="Q")),
    ],
)
def test_data_frames_as_people_have_them(change):
    pd.testing.assert_frame_equal(observations(change(CLEAN), list(CLEAN)), CLEAN)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (CLEAN.drop(CLEAN.index[2]), "skip from 2020Q2 to 2020Q4"),
        (CLEAN.iloc[[0, 1, 1]], "2020Q2 appears more than once"),
        (CLEAN.replace(1240.0, np.inf), "'GDP' is infinite at 2020Q2"),
        (CLEAN.astype(object).replace(1240.0, "high"), "'GDP' holds 'high' at 2020Q2"),
        (CLEAN.rename(columns={"GDP": "GNP"}), "Did you mean 'GNP'"),
        (CLEAN.to_numpy(), "must be a pandas DataFrame"),
    ],
)
def test_bad_data_frames(data, message):
    with pytest.raises(bj.DataError, match=message):
        observations(data, list(CLEAN))


def test_data_on_the_wrong_scale_warn():
    model = bj.models.an_schorfheide()
    data = bj.datasets.us_macro()
    model.check_data(data)
    with pytest.warns(
        bj.BridgeWarning, match=r"'gdp_growth' averages 2.*percent per quarter"
    ):
        model.check_data(data.assign(gdp_growth=4 * data["gdp_growth"]))


def test_a_series_without_values_passes_and_is_named_where_it_is_needed():
    table = observations(CLEAN.assign(survey=np.nan), [*CLEAN, "survey"])
    require_values(table[list(CLEAN)])
    with pytest.raises(bj.DataError, match="no value of survey from 2020Q1 to 2021Q1"):
        require_values(table)
