import matplotlib.pyplot as plt
import numpy as np
import pytest
from statsmodels.tsa.api import VAR

import bridgejax as bj
from tests.support import (
    SMALL,
    SMALL_DATA,
    SMALL_PARAMS,
    VAR_DATA,
    assert_moments,
    future_law,
    given_data,
    key,
    small_known,
    small_space,
    var_posterior,
)


@pytest.fixture(scope="module")
def fitted():
    fit = VAR(VAR_DATA.to_numpy()).fit(2)
    known = bj.Posterior.at(
        bj.models.var(list(VAR_DATA), 2),
        {"intercept": fit.params[0], "ar": fit.coefs, "cov": fit.sigma_u},
        VAR_DATA,
    )
    return fit, bj.identify(key(0), known)


def test_responses_and_variances_match_statsmodels(fitted):
    fit, posterior = fitted
    expected = fit.irf(8).orth_irfs
    np.testing.assert_allclose(
        bj.analysis.impulse_responses(posterior, 8).draws[0], expected, atol=1e-10
    )
    scaled = bj.analysis.impulse_responses(
        posterior, 8, variables=["y"], scale={"r": ("r", 0.25)}, cumulative=["y"]
    )
    np.testing.assert_allclose(
        scaled.mean("y")["r"],
        expected[:, 0, 2].cumsum() * 0.25 / expected[0, 2, 2],
        atol=1e-10,
    )
    np.testing.assert_allclose(
        bj.analysis.variance_decomposition(posterior, 9).draws[0],
        fit.fevd(9).decomp.swapaxes(0, 1),
        atol=1e-10,
    )
    with pytest.raises(bj.ModelError, match="no impact on 'y'"):
        bj.analysis.impulse_responses(
            posterior, 8, variables=["y"], scale={"r": ("y", 1.0)}
        )


def test_history_is_the_deterministic_path_plus_the_shocks(fitted):
    fit, posterior = fitted
    parts = bj.analysis.historical_decomposition(key(0), posterior)
    np.testing.assert_allclose(parts.draws[0].sum(axis=2), VAR_DATA[2:], atol=1e-9)
    np.testing.assert_allclose(
        parts.draws[0, :, :, -1], fit.forecast(VAR_DATA.to_numpy()[:2], 58), atol=1e-9
    )
    assert parts.index.equals(VAR_DATA.index[2:])


def test_scenario_less_baseline_adds_up():
    forecast = bj.forecast(
        key(0), small_known(), bj.path("rate", 1, 2).equals(4.0), horizon=5, draws=200
    )
    parts = bj.analysis.scenario_decomposition(forecast)
    baseline = future_law(small_space(SMALL_PARAMS), SMALL_DATA, 5)[0].reshape(5, 7)[
        :, :2
    ]
    assert parts.parts == ("demand", "policy", "state and errors")
    np.testing.assert_allclose(
        parts.draws.sum(axis=3), forecast.paths - baseline, atol=1e-9
    )
    np.testing.assert_allclose(
        parts.draws[:, 0, 1, 1], 0.9 * 0.8 * forecast.shocks[:, 0, 1], atol=1e-9
    )


def test_components_and_real_time_estimates():
    space = small_space(SMALL_PARAMS)
    mean = given_data(space, SMALL_DATA)[0].reshape(12, 7)[:, 2:5]
    assert_moments(
        bj.analysis.components(key(0), small_known(), draws=4000).draws, mean
    )
    estimates = bj.analysis.real_time(small_known()).draws[0]
    np.testing.assert_allclose(estimates[:, :, 0], mean, atol=1e-9)
    np.testing.assert_allclose(
        estimates[5, :, 1], given_data(space, SMALL_DATA[:6])[0][-5:-2], atol=1e-9
    )


def results():
    forecast = bj.forecast(
        key(0), small_known(), bj.path("rate", 1, 2).equals(4.0), horizon=5, draws=200
    )
    analysis = bj.analysis
    return [
        var_posterior(),
        forecast,
        bj.smooth(SMALL, SMALL_PARAMS, SMALL_DATA),
        analysis.impulse_responses(small_known(), 8),
        analysis.variance_decomposition(small_known(), 9),
        analysis.scenario_decomposition(forecast),
        analysis.shock_distribution(forecast),
        analysis.real_time(small_known()),
        analysis.plausibility(forecast),
        bj.evaluation.predictive(small_known(), bj.path("rate", 1, 2)),
    ]


def test_every_result_shows_itself():
    for result in results():
        assert (
            len(repr(result)) < 160
            and "<table" in result._repr_html_()
            and len(result.summary())
        )
        figure = result.plot()
        assert all(axis.has_data() for axis in figure.axes)
        own, axes = plt.subplots(len(figure.axes), squeeze=False)
        assert result.plot(ax=axes) is own and axes.flat[0].has_data()
        assert any(group.data_vars for group in result.to_datatree().children.values())
        plt.close("all")


def test_fan_chart_draws_history_conditions_and_levels():
    forecast = bj.forecast(
        key(0), small_known(), bj.path("rate", 1, 2).equals(4.0), horizon=5, draws=200
    )
    level, rate = forecast.plot(cumulative=["output"], compare={"same": forecast}).axes
    history, median = (line.get_ydata() for line in level.lines[:2])
    np.testing.assert_allclose(np.diff(history), SMALL_DATA["output"][1:])
    np.testing.assert_allclose(
        median[1:], forecast.summary(cumulative=["output"]).loc["output", "50%"]
    )
    assert [
        line.get_ydata()[0] for line in rate.lines if line.get_label() == "condition"
    ] == [4.0, 4.0]
    assert forecast.to_datatree()["predictions"]["rate"].dims == (
        "chain",
        "draw",
        "date",
    )
