import numpy as np

import bridgejax as bj
from tests.support import (
    SMALL_DATA,
    SMALL_PARAMS,
    future_law,
    key,
    small_known,
    small_space,
)


def test_scenario_less_baseline_adds_up():
    forecast = bj.forecast(
        key(0), small_known(), bj.path("rate", 1, 2).equals(4.0), horizon=5, draws=200
    )
    parts = bj.analysis.scenario_decomposition(forecast)
    mean, _ = future_law(small_space(SMALL_PARAMS), SMALL_DATA, 5)
    baseline = mean.reshape(5, 7)[:, :2]
    assert parts.parts == ("demand", "policy", "state and errors")
    np.testing.assert_allclose(
        parts.draws.sum(axis=3), forecast.paths - baseline, atol=1e-9
    )
    np.testing.assert_allclose(
        parts.draws[:, 0, 1, 1], 0.9 * 0.8 * forecast.shocks[:, 0, 1], atol=1e-9
    )
