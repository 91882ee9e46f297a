"""Long leads and lags, and correlated shocks, in equations written in JAX."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.tsa.arima_process import arma2ma
from statsmodels.tsa.statespace.sarimax import SARIMAX

import bridgejax as bj


def arma(lead, now, lag, shock, p):
    moving = shock.e + 0.4 * lag.e - 0.3 * shock[-3].e
    return [p.a * lag.y + 0.2 * lag[4].y + moving - now.y]


def test_long_lags_of_variables_and_shocks_give_an_arma_likelihood():
    model = bj.models.dsge(
        arma,
        lambda now, lag, p: {"y": now.y},
        {"a": 0.5},
        variables=["y"],
        shocks=["e"],
    )
    data = pd.DataFrame({"y": np.random.default_rng(0).normal(size=20)})
    theirs = SARIMAX(data.y, order=([1, 4], 0, [1, 3])).loglike(
        [0.5, 0.2, 0.4, -0.3, 1]
    )
    assert bj.log_likelihood(model, {}, data) == pytest.approx(theirs, abs=1e-8)
    responses = bj.solve(model, {}).responses(9)
    assert model.states == ("y",) and list(responses) == [("e", "y")]
    expected = arma2ma([1, -0.5, 0, 0, -0.2], [1, 0.4, 0, -0.3], 10)
    np.testing.assert_allclose(responses["e", "y"], expected, atol=1e-12)


def test_long_leads_are_expectations_and_measurement_may_look_back():
    def equations(lead, now, lag, shock, p):
        return [
            0.8 * lag.x + shock.e - now.x,
            0.5 * lead[3].v + lead[4].x + lead[2].e - now.v,
        ]

    def measurement(now, lag, p):
        return {"change": now.x - lag[4].x}

    model = bj.models.dsge(
        equations, measurement, {}, variables=["x", "v"], shocks=["e"]
    )
    responses = bj.solve(model).responses(6, ["x", "v", "change"])["e"]
    x = 0.8 ** np.arange(7)
    np.testing.assert_allclose(responses.v, x * 0.8**4 / (1 - 0.5 * 0.8**3))
    np.testing.assert_allclose(responses.change, x - np.r_[0, 0, 0, 0, x[:3]])


def test_a_lagged_shock_includes_its_news():
    model = bj.models.dsge(
        lambda lead, now, lag, shock, p: [lag[2].e - now.y],
        None,
        {},
        variables=["y"],
        shocks=["e"],
        anticipated={"e": 1},
    )
    responses = bj.solve(model).responses(4).xs("y", axis=1, level=1)
    np.testing.assert_allclose(responses, np.eye(5)[:, [2, 3]], atol=1e-12)


def test_a_double_unit_root_is_solved_and_a_mild_explosion_is_not():
    def equations(lead, now, lag, shock, p):
        return [(1 + p.root) * lag.g - p.root * lag[2].g + shock.e - now.g]

    model = bj.models.dsge(
        equations, None, {"root": 1.0}, variables=["g"], shocks=["e"]
    )
    np.testing.assert_allclose(bj.solve(model).responses(3)["e", "g"], [1, 2, 3, 4])
    with pytest.raises(bj.ModelError, match="1 unstable root for 0 forward"):
        bj.solve(model, {"root": 1.0003})


def three_shocks(correlation, prior=None):
    return bj.models.dsge(
        lambda lead, now, lag, e, p: [2 * e.a - now.x, e.b - now.y, e.c - now.z],
        lambda now, lag, p: {"x": now.x, "y": now.y},
        prior or {"r": 0.6},
        variables=["x", "y", "z"],
        shocks=["a", "b", "c"],
        correlation=correlation,
    )


def test_correlated_shocks_follow_the_cholesky_order():
    model = three_shocks({("b", "a"): "r", ("b", "c"): 0.5})
    correlations = np.array([[1, 0.6, 0], [0.6, 1, 0.5], [0, 0.5, 1]])
    impact = bj.solve(model).responses(0).to_numpy().reshape(3, 3).T
    np.testing.assert_allclose(
        impact, np.diag([2, 1, 1]) @ np.linalg.cholesky(correlations)
    )

    data = pd.DataFrame({"x": [1.0], "y": [-0.5]})
    law = stats.multivariate_normal(cov=[[4, 1.2], [1.2, 1]])
    assert bj.log_likelihood(model, {}, data) == pytest.approx(law.logpdf([1, -0.5]))
    value, status = bj.log_likelihood(model, {"r": 0.95}, data, return_status=True)
    assert value == -np.inf and status == bj.Status.INVALID
    with pytest.raises(bj.ModelError, match="no covariance matrix has these"):
        bj.solve(model, {"r": 0.95})


def test_a_perfect_correlation_leaves_the_later_shock_idle():
    responses = bj.solve(three_shocks({("a", "b"): -1.0})).responses(0).iloc[0]
    assert responses["a"].tolist() == [2, -1, 0] and not responses["b"].any()


@pytest.mark.parametrize(
    ("correlation", "message"),
    [
        ({"a": 0.1}, "pairs of shocks"),
        ({("a", "d"): 0.1}, "Unknown shock"),
        ({("a", "b"): "rho"}, "Unknown parameter"),
        ({("a", "b"): 1.5}, "outside"),
        ({("a", "b"): 0.1, ("b", "a"): 0.2}, "twice"),
    ],
)
def test_bad_correlations_are_named(correlation, message):
    with pytest.raises(bj.ModelError, match=message):
        three_shocks(correlation)


@pytest.mark.parametrize(
    ("read", "message"),
    [(lambda lag: lag[-2].y, "from 1"), (lambda lag: lag[5000].y, "limit")],
)
def test_bad_dates_are_named(read, message):
    with pytest.raises(bj.ModelError, match=message):
        bj.models.dsge(
            lambda lead, now, lag, e, p: [read(lag)],
            None,
            {},
            variables=["y"],
            shocks=[],
        )
