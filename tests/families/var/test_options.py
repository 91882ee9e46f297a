"""Logs, exogenous series, the pandemic and the choice of hyperparameters."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.tsa.api import VAR

import bridgejax as bj
from tests.families.var.textbook import POINT, errors, given_values, simulate
from tests.support import (
    VAR_DATA,
    assert_moments,
    assert_probability,
    key,
    quarterly,
    shared,
    shared_data,
)

NAMES = ["y", "r"]
EFFECTS = np.array([[0.5], [-0.3]])
RNG = np.random.default_rng(3)
OIL = RNG.normal(2.0, 1.0, size=(64, 1))
VALUES = simulate(POINT, np.zeros((2, 2)), errors(RNG, 64) + OIL @ EFFECTS.T)
DATA = quarterly(np.hstack([VALUES, OIL]), [*NAMES, "oil"])
DATA.iloc[60:, :2] = np.nan


def test_logs_give_the_same_draws_and_the_evidence_of_the_levels():
    levels = VAR_DATA.assign(y=np.exp(VAR_DATA["y"] / 100))
    levels.iloc[20, 0] = levels.iloc[-1, 1] = np.nan
    logs = levels.assign(y=100 * np.log(levels["y"]))
    own = bj.models.bvar(list(levels), 1, log=["y"]).exact(levels)
    plain = bj.models.bvar(list(levels), 1).exact(logs)
    jacobian = np.log(100 / levels["y"].iloc[1:]).sum()
    np.testing.assert_allclose(own.law.mean, plain.law.mean, rtol=1e-6)
    assert own.log_evidence == pytest.approx(plain.log_evidence + jacobian)
    with pytest.raises(bj.DataError, match=r"'y' is -1 at 1990Q3, which has no log"):
        own.model.table(levels.assign(y=levels["y"].mask(levels.index == "1990Q3", -1)))


def test_exogenous_series_are_regressors():
    model = bj.models.var(NAMES, 2, exogenous=["oil"])
    posterior = bj.estimate(key(0), model, DATA)
    fit = VAR(VALUES[:60], exog=OIL[:60]).fit(2)
    assert_moments(posterior.params["exogenous"], fit.params[1])
    assert_moments(posterior.params["ar"], fit.coefs)
    assert posterior.data.index[-1] == DATA.index[59] and len(posterior.later) == 4


def test_gaps_outliers_and_exogenous_series_match_the_joint_law():
    data = DATA.copy()
    data.iloc[[7, 8, 30, 59], 0] = np.nan
    data.iloc[31, 1] = np.nan
    scales = np.ones(61)
    scales[[6, 40]] = [3.0, 7.0]
    outliers = {data.index[8]: 3, data.index[42]: 7}
    model = bj.models.var(NAMES, 2, exogenous=["oil"], outliers=outliers)
    point = POINT | {"exogenous": EFFECTS}
    oil = np.vstack([OIL[2:61], [[5.0], [5.0]]])
    mean, cov, log_density = given_values(
        POINT, data.iloc[:60, :2], 3, shifts=oil @ EFFECTS.T, scales=scales
    )
    assert bj.log_likelihood(model, point, data) == pytest.approx(log_density)
    smoothed = bj.smooth(model, point, data)
    np.testing.assert_allclose(smoothed.mean.to_numpy().ravel(), mean[:-6])
    np.testing.assert_allclose(
        smoothed.sd.to_numpy().ravel() ** 2, np.diag(cov)[:-6], atol=1e-9
    )

    # The first future value comes from the data, and the others from the scenario.
    known = bj.Posterior.at(model, point, data)
    forecast = bj.forecast(key(0), known, bj.path("oil", 2, 3).equals(5), horizon=3)
    drawn = np.hstack([forecast[bj.path("y", "2004Q4")], forecast.paths.reshape(-1, 6)])
    places = [-8, *range(-6, 0)]
    assert_moments(drawn, mean[places], cov[np.ix_(places, places)])
    assert forecast["oil"][0].tolist() == [OIL[60, 0], 5.0, 5.0]


def test_a_missing_exogenous_value_is_named():
    model = bj.models.var(NAMES, 2, exogenous=["oil"])
    known = bj.Posterior.at(model, POINT | {"exogenous": EFFECTS}, DATA)
    with pytest.raises(bj.ScenarioError, match="'oil' has no value at 2006Q1"):
        bj.forecast(key(0), known, horizon=5)
    with pytest.raises(bj.ScenarioError, match="contradicts the exogenous path"):
        bj.forecast(key(0), known, bj.path("oil", 1).above(90), horizon=2)
    with pytest.raises(bj.DataError, match="'oil' has no value at 1995Q1"):
        bj.estimate(key(0), model, DATA.assign(oil=DATA["oil"].drop("1995Q1")))
    with pytest.raises(bj.ModelError, match="both explained and exogenous"):
        bj.models.bvar(NAMES, 1, exogenous=["y"])


def test_against_sees_other_later_rows():
    model = bj.models.var(NAMES, 2, exogenous=["oil"])
    dearer = DATA.copy()
    dearer.iloc[60:, 2] += 10
    low, high = (
        bj.forecast(
            key(0),
            bj.Posterior.at(model, POINT | {"exogenous": EFFECTS}, data),
            horizon=3,
        )
        for data in (DATA, dearer)
    )
    effect = high.against(low)
    assert effect.common_random_numbers
    np.testing.assert_allclose(effect["oil"], 10.0)
    for name, coefficient in zip(NAMES, EFFECTS[:, 0], strict=True):
        np.testing.assert_allclose(effect[name][:, 0], 10 * coefficient)


def test_an_exogenous_mean_sets_the_dates_that_are_still_open():
    model = bj.models.var(NAMES, 2, exogenous=["oil"])
    known = bj.Posterior.at(model, POINT | {"exogenous": EFFECTS}, DATA)
    conditions = [
        bj.path("oil", 1, 3).mean().equals(9),
        bj.path("oil", 1, 2).mean().equals(6),
        bj.path("oil", 1).equals(7),
    ]
    for ordered in (conditions, conditions[::-1]):
        forecast = bj.forecast(key(0), known, bj.Scenario(*ordered), horizon=3)
        np.testing.assert_allclose(forecast["oil"][0], [7, 5, 15])


@pytest.mark.long
def test_parameters_learn_from_a_scenario_with_exogenous_series():
    """A whole path is more data."""
    model = bj.models.var(NAMES, 2, exogenous=["oil"])
    future = pd.DataFrame({"y": [6.0, 7.0], "r": [0.0, 1.0]}, DATA.index[60:62])
    posterior = bj.estimate(key(0), model, DATA)
    scenario = bj.Scenario.from_table(future)
    forecast = bj.forecast(key(1), posterior, scenario, horizon=2, progress=False)
    extended = model.exact(model.table(DATA.fillna(future)))
    assert_moments(forecast.params["exogenous"], extended.law.mean[4], effective=1000)
    gain = extended.log_evidence - posterior.log_evidence
    assert_probability(forecast, gain)


def pandemic_data(frequency="Q", first="2020Q1", dates=120):
    index = pd.period_range(end=pd.Period(first, frequency) + 19, periods=dates)
    scales = np.ones(dates)
    scales[-20:] = [3.0, 40.0, *(1 + 19 * 0.6 ** np.arange(18))]
    shocks = errors(np.random.default_rng(0), dates) * scales[:, None]
    return pd.DataFrame(simulate(POINT, np.zeros((2, 2)), shocks), index, NAMES)


@pytest.mark.parametrize(("frequency", "first"), [("Q", "2020Q1"), ("M", "2020-03")])
def test_the_pandemics_scales_are_at_their_posterior_mode(frequency, first):
    data = pandemic_data(frequency, first)
    fixed = {"tightness": 0.3, "scales": [0.8, 0.6]}
    exact = bj.models.bvar(NAMES, 2, pandemic="estimate", **fixed).exact(data)

    def log_evidence(s0, s1, s2, decay):
        factors = [s0, s1, *(1 + (s2 - 1) * decay ** np.arange(18))]
        outliers = dict(zip(data.index[-20:], factors, strict=True))
        model = bj.models.bvar(NAMES, 2, outliers=outliers, **fixed)
        return model.exact(data).log_evidence

    def log_posterior(point):
        of_decay = 2.035 * np.log(point[3]) + 0.509 * np.log(1 - point[3])
        return log_evidence(*point) + of_decay - 2 * np.log(point[:3]).sum()

    found = np.array([v for k, v in exact.diagnostics.items() if "pandemic" in k])
    assert exact.log_evidence == pytest.approx(log_evidence(*found))
    for change in np.vstack([np.eye(4), -np.eye(4)]):
        other = found * (1 + 0.05 * change)
        assert other[:3].min() < 1 or log_posterior(other) < log_posterior(found)


def test_a_forecast_from_within_the_pandemic_has_its_fading_scales():
    data = pandemic_data()[:"2020Q4"]
    model = bj.models.bvar(NAMES, 2, pandemic="estimate")
    chosen = model.exact(data).diagnostics
    excess = (chosen["pandemic_scale[2]"] - 1) * chosen["pandemic_decay"] ** np.r_[2:5]
    forecast = bj.forecast(key(0), bj.Posterior.at(model, POINT, data), horizon=3)
    mean, cov, _ = given_values(
        POINT, np.vstack([data[-2:], [np.nan] * 2]), 2, scales=1 + excess
    )
    assert_moments(forecast.paths, mean, cov)


@pytest.mark.parametrize("method", ["direct", "recursive"])
def test_both_forms_of_the_bridge_follow_dated_intercepts_and_scales(method):
    data = pandemic_data().assign(oil=np.cos(np.arange(120)))[:"2021Q3"].copy()
    data.iloc[-3:, :2] = np.nan
    model = bj.models.bvar(NAMES, 2, exogenous=["oil"], pandemic="estimate")
    known = bj.Posterior.at(model, POINT | {"exogenous": EFFECTS}, data)
    chosen = model.exact(known.data).diagnostics
    excess = (chosen["pandemic_scale[2]"] - 1) * chosen["pandemic_decay"] ** np.r_[2:5]
    condition = bj.path("r", 2).equals(4.0)
    forecast = bj.forecast(key(0), known, condition, horizon=3, method=method)

    values = data[NAMES][-5:].to_numpy(copy=True)
    values[3, 1] = 4.0
    shifts = data[["oil"]][-3:].to_numpy() @ EFFECTS.T
    mean, cov, log_density = given_values(
        POINT, values, shifts=shifts, scales=1 + excess
    )
    assert forecast.diagnostics["form"] == method
    assert_moments(forecast.paths, mean, cov)
    assert forecast.log_probability == pytest.approx(log_density)


def test_a_ragged_pandemic_date_gets_its_scale():
    data = pandemic_data()[:"2020Q2"].copy()
    data.iloc[-1] = [np.nan, 30.0]
    chosen = bj.models.bvar(NAMES, 2, pandemic="estimate").exact(data).diagnostics
    assert chosen["pandemic_scale[1]"] > 10


def test_drop_leaves_out_the_pandemic_and_its_lags_whatever_the_gaps():
    data = pandemic_data()
    data.iloc[10, 0] = np.nan
    model = bj.models.var(NAMES, 2, pandemic="drop")
    assert str(data.index.difference(model.counted_rows(data).index)[-1]) == "2021Q1"
    before = given_values(POINT, data[:"2019Q4"])[2]
    after = given_values(POINT, data["2020Q4":])[2]
    assert bj.log_likelihood(model, POINT, data) == pytest.approx(before + after)


def test_extreme_residuals_warn_with_their_dates():
    with pytest.warns(bj.BridgeWarning, match=r'2020Q2.*pandemic="estimate"'):
        bj.estimate(key(0), bj.models.bvar(NAMES, 2), pandemic_data(), particles=8)
    typo = DATA.assign(y=DATA["y"].mask(DATA.index == "1999Q1", 400.0))
    with pytest.warns(bj.BridgeWarning, match=r"1999Q1.*Check the data"):
        bj.estimate(key(0), bj.models.bvar(NAMES, 2), typo, particles=8)
    with pytest.raises(bj.DataError, match="monthly, quarterly or yearly"):
        bj.models.bvar(NAMES, 2, pandemic="drop").exact(DATA.reset_index(drop=True))


def test_real_data_before_2020_do_not_warn():
    levels = shared_data("us_quarterly")[:"2019Q4"]
    names = ["GDPC1", "PAYEMS", "CPIAUCSL", "UNRATE", "FEDFUNDS", "GS10", "WTISPLC"]
    model = bj.models.bvar(names, 4, log=[*names[:3], "WTISPLC"])
    for start in ("1959Q1", "1985Q1"):
        model.check_fit(model.table(levels[start:]))
    with pytest.warns(bj.BridgeWarning, match="2020Q2"):
        model.check_fit(model.table(shared_data("us_quarterly")))


@pytest.mark.parametrize("pandemic", ["drop", "estimate"])
def test_a_treated_pandemic_leaves_other_dates_checked(pandemic):
    levels = shared_data("us_quarterly")[["GDPC1", "UNRATE", "FEDFUNDS"]].copy()
    model = bj.models.bvar(list(levels), 2, log=["GDPC1"], pandemic=pandemic)
    model.check_fit(model.table(levels))
    levels.loc["1995Q1", "UNRATE"] *= 10
    with pytest.warns(bj.BridgeWarning, match=r"1995Q1.*Check the data"):
        model.check_fit(model.table(levels))

    history = pd.read_csv(shared("data/downloads/2022-table_1a_historic_domestic.csv"))
    rates = quarterly(history.iloc[:, [2, 4, 6]], ["gdp", "income", "u"], "1976Q1")
    model = bj.models.bvar(list(rates), 1, pandemic=pandemic)
    model.check_fit(model.table(rates))


def test_optimised_hyperparameters_are_a_maximum_of_the_evidence():
    names = list(VAR_DATA)
    best = bj.models.bvar(names, 2, optimise=True).exact(VAR_DATA)
    chosen = best.diagnostics
    chosen["scales"] = np.array([chosen.pop(f"scales[{name}]") for name in names])

    def log_evidence(**changes):
        return bj.models.bvar(names, 2, **chosen | changes).exact(VAR_DATA).log_evidence

    assert best.log_evidence == pytest.approx(log_evidence())
    assert best.log_evidence > bj.models.bvar(names, 2).exact(VAR_DATA).log_evidence
    for name in ("tightness", "decay", "scales", "initial_observation"):
        for factor in (0.8, 1.25):
            other = log_evidence(**{name: factor * chosen[name]})
            assert other < best.log_evidence + 0.01


def test_the_evidence_by_lags_is_of_the_same_rows():
    data = pandemic_data()
    table = bj.evaluation.lag_evidence(bj.models.bvar(NAMES, 3, pandemic="drop"), data)
    outliers = dict.fromkeys(pd.period_range("2020Q1", "2021Q2", freq="Q"), np.inf)
    for lags in (1, 3):
        model = bj.models.bvar(NAMES, lags, presample=3, outliers=outliers)
        assert table["log_evidence"][lags] == pytest.approx(
            model.exact(data).log_evidence
        )
    assert table["probability"].sum() == pytest.approx(1.0)
    with pytest.raises(bj.ModelError, match="no evidence"):
        bj.evaluation.lag_evidence(bj.models.bvar(NAMES, 2, volatility="common"), data)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"log": ["gdp"]}, "Unknown series in log: 'gdp'"),
        ({"floor": {"ffr": 0}}, "Unknown series in floor"),
        ({"floor": 0.1}, "floor must be a dict"),
        ({"floor": {"r": 0}, "log": "r"}, "positive number"),
        ({"steady_state": {"r": 2.0}}, "a mean and an sd"),
        ({"steady_state": {"r": (2.0, 0)}}, "positive number"),
        ({"volatility": True}, "Unknown volatility"),
        ({"pandemic": "ignore"}, "Unknown pandemic"),
        ({"optimise": ["lambda"]}, "Unknown hyperparameter"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(bj.ModelError, match=message):
        bj.models.bvar(NAMES, 1, **options)
