import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import bridgejax as bj
from bridgejax.results import dataset, datatree, describe_draws

NAMES = ["date", "date_", "draw", "chain", "a/b", "a_b", "a_b_dim_0", "/", "posterior"]


@given(st.lists(st.sampled_from(NAMES), min_size=1, unique=True))
@example(NAMES)
def test_every_name_keeps_its_own_values_in_a_tree(names):
    arrays = {name: np.full((2, 3, 4), place) for place, name in enumerate(names)}
    dates = pd.period_range("2020Q1", periods=3, freq="Q")
    group = datatree(posterior=dataset(arrays, {"date": dates}))["posterior"]
    found = {}
    for name, variable in group.data_vars.items():
        assert variable.dims[:3] == ("chain", "draw", "date")
        found[variable.attrs.get("long_name", name)] = variable.to_numpy().max()
    assert found == {name: place for place, name in enumerate(names)}
    assert set(names) & {"date_", "a_b"} <= set(group.data_vars)


def test_distant_dates_label_a_dataset():
    dates = pd.period_range("1300", periods=2, freq="Y")
    group = dataset({"y": np.zeros(2)}, {"date": dates}, draws=False)
    assert group["date"].to_numpy().tolist() == ["1300", "1301"]


@pytest.mark.parametrize("quantiles", ["median", [5, 95], [[0.5]], None])
def test_bad_quantiles_are_named(quantiles):
    with pytest.raises(bj.ModelError, match="quantiles must lie between"):
        describe_draws(np.zeros((2, 1)), pd.Index(["y"]), quantiles)
