import numpy as np
import pytest
from statsmodels.tsa.arima_process import arma_acf, arma_acovf
from statsmodels.tsa.filters.hp_filter import hpfilter

import bridgejax as bj


def fisher(lead, now, lag, shock, p):
    """A Taylor rule, a price level that wanders, and output that drifts."""
    return [
        lead.pi + now.r - p.phi * now.pi,
        p.rho * lag.r + shock.real - now.r,
        lag.price + now.pi - now.price,
        lag.y + p.growth + 0.5 * shock.output - now.y,
        now.y - lag.y - now.dy,
    ]


FISHER = bj.models.dsge(
    fisher,
    None,
    {"phi": 1.5, "rho": 0.5, "growth": 0.0},
    variables=["pi", "r", "price", "y", "dy"],
    shocks=["real", "output"],
)


def test_responses_and_moments_have_their_closed_forms():
    solution = bj.solve(FISHER)
    responses = solution.responses(3)
    assert responses.columns.names == ["shock", "variable"] and list(
        responses.index
    ) == [0, 1, 2, 3]
    np.testing.assert_allclose(
        responses["real", "price"], np.cumsum(0.5 ** np.arange(4))
    )
    moments = solution.moments(2)
    np.testing.assert_allclose(
        moments.loc["pi"], [0, 0.75**-0.5, 0.5, 0.25], atol=1e-12
    )
    np.testing.assert_allclose(moments.loc["dy"], [0, 0.5, 0, 0], atol=1e-12)
    assert moments.loc[["price", "y"]].isna().all(axis=None)
    assert not solution.steady_state.any()
    assert solution.correlations().loc["pi", "r"] == pytest.approx(1)
    assert solution.variance_decomposition().loc["dy"].tolist() == pytest.approx([0, 1])


def test_a_variable_that_drifts_has_no_steady_state():
    steady = bj.solve(FISHER, {"growth": 0.4}).steady_state
    assert steady["dy"] == pytest.approx(0.4) and steady.isna().to_dict() == {
        name: name == "y" for name in FISHER.states
    }


@pytest.mark.parametrize(
    ("params", "message"),
    [
        (
            {"phi": 0.8},
            "indeterminate.* 0 unstable roots for 1 forward-looking variable",
        ),
        ({"rho": 1.2}, "explosive.* 2 unstable roots for 1 forward-looking variable"),
        ({"phi": 0.8, "rho": 1.2}, "1 unstable root for 1 .* rank condition fails"),
    ],
)
def test_no_unique_solution_is_explained_by_the_roots(params, message):
    with pytest.raises(bj.ModelError, match=message):
        bj.solve(FISHER, params)


def test_a_repeated_equation_is_named():
    model = bj.models.dsge(
        lambda lead, now, lag, e, p: [now.x + now.y - e.e, 2 * (now.x + now.y - e.e)],
        None,
        {},
        variables=["x", "y"],
        shocks=["e"],
    )
    with pytest.raises(bj.ModelError, match="not independent"):
        bj.solve(model)


def test_a_var_agrees_with_statsmodels():
    params = {"intercept": [1.0], "ar": [[[1.1]], [[-0.3]]], "cov": [[4.0]]}
    moments = bj.solve(bj.models.var(["y"], 2), params).moments(3).loc["y"]
    sd = arma_acovf([1, -1.1, 0.3], [1], 1, 4.0)[0] ** 0.5
    np.testing.assert_allclose(moments, [5, sd, *arma_acf([1, -1.1, 0.3], [1], 4)[1:]])


def test_filtered_moments_agree_with_the_filter_applied_to_the_responses():
    solution = bj.solve(FISHER)
    response = np.r_[np.zeros(400), solution.responses(400)["real", "price"]]
    cycle = hpfilter(response, 1600)[0]
    filtered = solution.moments(1, hp_filter=1600).loc["price"]
    assert filtered["sd"] == pytest.approx(np.linalg.norm(cycle), rel=1e-6)
    assert filtered.iloc[2] == pytest.approx(cycle[1:] @ cycle[:-1] / (cycle @ cycle))


def test_the_result_shows_itself():
    solution = bj.solve(FISHER)
    assert len(solution.plot(["pi", "price"]).axes) == 2
    assert "5 variables" in repr(solution) and "<table" in solution._repr_html_()
    assert solution.to_datatree()["moments"]["sd"].shape == (5,)
    with pytest.raises(bj.ModelError, match="no observables"):
        bj.Posterior.at(FISHER, {}, bj.datasets.us_macro())


def test_the_stationary_part_is_found_once_and_cannot_be_spoilt(monkeypatch):
    params = {"intercept": [0.5], "ar": [[[0.9]]], "cov": [[1.0]]}
    solution = bj.solve(bj.models.var(["ffr"], 1), params)
    steady = solution.steady_state
    steady["ffr"] = 0.0
    monkeypatch.delattr("bridgejax.analysis.solution.stationary_part")
    assert solution.steady_state["ffr"] == pytest.approx(5)
    assert solution.moments().loc["ffr", "sd"] == pytest.approx(0.19**-0.5)
