import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import bridgejax as bj
from tests.support import (
    SMALL,
    SMALL_DATA,
    SMALL_PARAMS,
    VAR_DATA,
    condition,
    given_data,
    small_space,
    stacked_law,
)


@pytest.mark.parametrize(
    ("kind", "weights"),
    [("sum", [1, 1, 1, 1]), ("growth", np.array([1, 2, 3, 4, 3, 2, 1]) / 4)],
)
def test_mixed_frequencies_match_the_joint_law(kind, weights):
    yearly = pd.Series(
        [8.0, 7.0], pd.period_range("1991", periods=2, freq="Y"), name="rate"
    )
    rows = np.zeros((2, 84))
    for row, last in zip(rows, (7, 11), strict=True):
        row[7 * (last - np.arange(len(weights))) + 1] = weights
    expected = condition(
        *stacked_law(small_space(SMALL_PARAMS), 12),
        np.vstack([np.eye(84)[::7], rows]),
        np.r_[SMALL_DATA["output"], yearly],
    )[2]
    model = bj.models.with_frequencies(SMALL, {"rate": (kind, 4)})
    assert bj.log_likelihood(
        model, SMALL_PARAMS, [SMALL_DATA[["output"]], yearly]
    ) == pytest.approx(expected)
    with pytest.raises(bj.DataError, match="before the data start"):
        model.table(SMALL_DATA)


def test_frequencies_that_do_not_fit_the_data_are_pointed_out():
    monthly = pd.DataFrame(
        {"y": np.ones(12)}, pd.period_range("2000-01", periods=12, freq="M")
    )
    with pytest.warns(bj.BridgeWarning, match="periods_per_year=12"):
        bj.models.trend_cycle(["y"], {"y": bj.trends.local_linear()}).table(monthly)
    mixed = bj.models.with_frequencies(
        bj.models.trend_cycle(["y"], {}), {"y": ("stock", 3)}
    )
    mixed.check_data(mixed.table(monthly[2::3].reindex(monthly.index)))
    with pytest.warns(bj.BridgeWarning, match="value at 2000-01"):
        mixed.check_data(mixed.table(monthly[::3].reindex(monthly.index)))


def test_judgement_is_one_more_observation():
    mean, cov, _ = given_data(small_space(SMALL_PARAMS), SMALL_DATA)
    judged_mean = condition(mean, cov, np.eye(84)[7 * 4 + 2], 3.0, 0.25)[0]
    expected = judged_mean.reshape(12, 7)[:, 2:5]
    model = bj.models.with_judgement(SMALL, "a", {"1991Q1": 3.0}, sd=0.5)
    np.testing.assert_allclose(
        bj.smooth(model, SMALL_PARAMS, SMALL_DATA).mean, expected, atol=1e-9
    )


def test_multi_step_criterion():
    space = small_space(SMALL_PARAMS)
    data = SMALL_DATA[:7]
    two_steps = 0.0
    errors = 0.0
    for t in range(1, 7):
        hidden = data[: t + 1].copy()
        hidden.iloc[t - 1] = np.nan
        two_steps += given_data(space, hidden)[2] - (
            given_data(space, data[: t - 1])[2] if t > 1 else 0.0
        )
        mean = (
            given_data(space, data[: t - 1], 2)[0]
            if t > 1
            else stacked_law(space, 2)[0]
        )
        errors += np.sum((data.iloc[t] - mean[-7:-5]) ** 2)
    value = bj.log_likelihood(
        bj.models.with_criterion(SMALL, [0.7, 0.3]), SMALL_PARAMS, data
    )
    assert value == pytest.approx(0.7 * given_data(space, data)[2] + 0.3 * two_steps)
    own = bj.models.with_criterion(
        SMALL, lambda p, e: -jnp.sum(e.values[:, 1] ** 2), steps=2
    )
    assert bj.log_likelihood(own, SMALL_PARAMS, data) == pytest.approx(-errors)


@pytest.mark.parametrize(
    "model",
    [
        bj.models.var(["y", "r"], 1),
        bj.models.bvar(["y", "r"], 1, floor={"y": -9.0}),
        bj.models.with_frequencies(bj.models.bvar(["y", "r"], 1), {"y": ("sum", 1)}),
        bj.models.trend_cycle(["y", "r"], {"r": bj.trends.random_walk()}),
        bj.models.switching_ar("r", 2, 1),
    ],
    ids=lambda model: model.name,
)
def test_a_series_without_values_is_named(model):
    with pytest.raises(bj.DataError, match="no value of r"):
        model.prepare(model.table(VAR_DATA.assign(r=np.nan)))


def test_later_rows_may_come_in_a_list_of_tables():
    model = bj.Model(
        lambda p, x: bj.StateSpace(p["rho"] * x["p"], 1.0, 1.0),
        {"rho": 0.1},
        observables=["y"],
        exogenous=["p"],
    )
    mixed = bj.models.with_frequencies(model, {"y": ("stock", 4)})
    tables = [VAR_DATA[["y"]][:40], VAR_DATA[["p"]]]
    later = mixed.later_rows(tables, mixed.table(tables))
    np.testing.assert_array_equal(later, VAR_DATA[["p"]][40:])
