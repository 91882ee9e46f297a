"""The units that models declare, and that charts write on their axes."""

import numpy as np
import pandas as pd

import bridgejax as bj
from bridgejax.analysis.bands import Bands
from bridgejax.analysis.selection import OWN_UNITS, change_units, level_units


def test_a_logged_series_is_a_level_and_responds_in_percent():
    model = bj.models.bvar(["gdp", "ffr"], 1, log=["gdp"])
    names = model.observables
    assert level_units(model, names) == {"gdp": "level", "ffr": OWN_UNITS}
    assert change_units(model, names) == {"gdp": "percent", "ffr": OWN_UNITS}


def test_an_extension_keeps_the_units_of_its_base():
    model = bj.models.andrle_bruha()
    assert set(model.units) <= {*model.observables, *model.states}
    assert change_units(model, ["gdp", "ffr", "inflation"], ["inflation"]) == {
        "gdp": "percent",
        "ffr": "percent a year",
        "inflation": "percent a year, summed",
    }


def test_bands_label_both_axes():
    index = pd.RangeIndex(3, name="period")
    draws = np.ones((2, 3, 2, 1))
    bands = Bands("responses", draws, index, ("a", "b"), ("e",), units={"a": "percent"})
    labels = [(axis.get_xlabel(), axis.get_ylabel()) for axis in bands.plot().axes]
    assert labels == [("period", "percent"), ("period", "responses")]
