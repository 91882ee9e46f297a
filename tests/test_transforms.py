import numpy as np
import pandas as pd
import pytest

import bridgejax as bj
from tests.support import shared_data


def test_transformations():
    monthly = pd.Series(
        np.exp(np.arange(8) / 100),
        pd.period_range("2020-01", periods=8, freq="M"),
        name="x",
    )
    np.testing.assert_allclose(
        bj.transforms.annualise(bj.transforms.log_growth(monthly))[1:], 12
    )
    for how, value in (
        ("mean", monthly[3:6].mean()),
        ("sum", monthly[3:6].sum()),
        ("last", monthly.iloc[5]),
    ):
        result = bj.transforms.to_quarterly(monthly, how)
        assert result["2020Q2"] == pytest.approx(value)
        assert np.isnan(result["2020Q3"])
    with pytest.raises(bj.DataError, match="not positive at 2020-01"):
        bj.transforms.log_growth(monthly - 1)


def test_smets_wouters_recipe_reproduces_the_next_vintage():
    """That vintage is five months younger.

    It differs only in its last quarters, and so in the ends of the smoothed population.
    """
    levels = shared_data("us_nominal_2016-08-12")
    ours = bj.transforms.smets_wouters(levels)["1965Q4":"2012Q4"]
    theirs = shared_data("cai_swff_vintage_2017-01-10").loc[ours.index, ours.columns]
    gaps = (ours - theirs).abs().max()
    assert (gaps.drop("hours") < 0.005).all(), gaps
    assert gaps["hours"] < 0.05, gaps
