"""Models whose matrices change with the date, against the joint normal law."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import bridgejax as bj
from tests.support import (
    all_outputs,
    assert_evidence,
    assert_moments,
    assert_probability,
    condition,
    future_law,
    given_data,
    key,
    quarterly,
    stacked_law,
)

ROWS, HORIZON = 40, 4
POINT = {"rho": 0.6, "sd": 0.8}
PRIOR = {"rho": 0.6, "sd": bj.priors.uniform(0.2, 2.0)}
NAMES = {"observables": ["y", "z"], "states": ["a", "b"], "shocks": ["e", "u"]}
#: The outputs of a date: y, z, a, b, e and u.
WIDTH = 6


def space(p, slope=1.0, late=0.0, scale=1.0, mean=0.0):
    return bj.StateSpace(
        transition=jnp.array([[p["rho"] - 0.9 * late, 0.2], [0.3 * late, 0.5]]),
        shock_loading=p["sd"] * jnp.array([[scale, 0.0], [0.4, 0.8]]),
        design=jnp.array([[slope, 0.5], [0.0, 1.0]]),
        state_intercept=jnp.array([0.1 + late, -0.2]),
        obs_intercept=jnp.array([1.0 + p["rho"] * mean, 2.0]),
        obs_cov=jnp.diag(jnp.array([0.3 * scale, 0.0])),
    )


BUILDS = {
    "drift": lambda p, x: space(p, slope=x["oil"]),
    "break": lambda p, x: space(p, late=x["late"]),
    "variances": lambda p, x: space(p, scale=x["scale"]),
    "means": lambda p, x: space(p, mean=x["oil"]),
    "all": lambda p, x: space(p, x["oil"], x["late"], x["scale"], x["oil"]),
}
EXOGENOUS = ["oil", "late", "scale"]
MODELS = {
    name: bj.Model(build, PRIOR, **NAMES, exogenous=EXOGENOUS)
    for name, build in BUILDS.items()
}


def make_data():
    """With gaps, a ragged edge, and later rows of the exogenous series."""
    rng, dates = np.random.default_rng(0), np.arange(ROWS + HORIZON)
    values = rng.normal([1.0, 2.0], 1.0, (len(dates), 2))
    values[[3, 17, ROWS - 1], 0] = values[[17, 30], 1] = values[ROWS:] = np.nan
    late = (dates >= 25) & (dates < ROWS + 2)
    given = [rng.normal(1, 1, len(dates)), late, rng.uniform(0.5, 2.5, len(dates))]
    return quarterly(np.column_stack([values, *given]), ["y", "z", *EXOGENOUS])


DATA = make_data()
OBSERVED = DATA[["y", "z"]][:ROWS]


def spaces(name, params=POINT, data=DATA):
    return [BUILDS[name](params, row) for _, row in data.iterrows()]


@functools.cache
def known(name):
    return bj.Posterior.at(MODELS[name], POINT, DATA)


@functools.cache
def future(name):
    return future_law(spaces(name), OBSERVED, HORIZON)


def entries(column, steps):
    return np.eye(HORIZON * WIDTH)[WIDTH * (np.array(steps) - 1) + column]


@pytest.mark.parametrize("name", BUILDS)
def test_likelihood_and_smoother_match_the_joint_normal_law(name):
    mean, cov, log_density = given_data(spaces(name), OBSERVED)
    assert known(name).log_likelihood[0] == pytest.approx(log_density, abs=1e-8)
    smoothed = bj.smooth(MODELS[name], POINT, DATA)
    mean, variance = mean.reshape(ROWS, WIDTH), np.diag(cov).reshape(ROWS, WIDTH)
    np.testing.assert_allclose(smoothed.mean, mean[:, 2:4], atol=1e-8)
    np.testing.assert_allclose(smoothed.shocks, mean[:, 4:], atol=1e-8)
    np.testing.assert_allclose(smoothed.sd**2, variance[:, 2:4], atol=1e-8)


@pytest.mark.parametrize("name", ["means", "all"])
def test_gradient(name):
    def exact(parameter, step):
        params = POINT | {parameter: POINT[parameter] + step}
        return given_data(spaces(name, params), OBSERVED)[2]

    gradient = jax.grad(lambda p: bj.log_likelihood(MODELS[name], p, DATA))(POINT)
    for parameter, slope in gradient.items():
        expected = (exact(parameter, 1e-5) - exact(parameter, -1e-5)) / 2e-5
        assert slope == pytest.approx(expected, rel=1e-6)


def regression(p, x):
    """y on a constant and on oil, whose coefficient drifts."""
    design = jnp.array([[1.0, x["oil"]]])
    loading = jnp.array([[0.0], [p["sd"]]])
    return bj.StateSpace(np.eye(2), loading, design, obs_cov=x["scale"])


REGRESSION = bj.Model(
    regression,
    {"sd": bj.priors.gamma(0.3, 0.2)},
    observables=["y"],
    states=["constant", "slope"],
    diffuse=["constant", "slope"],
    exogenous=["oil", "scale"],
)


def by_statsmodels(data, sd):
    peer = KalmanSmoother(1, 2, 1, tolerance=0)
    peer.bind(data[["y"]].to_numpy().copy())
    peer["design"] = np.array([[np.ones(len(data)), data["oil"]]])
    peer["obs_cov"] = data["scale"].to_numpy()[None, None].copy()
    peer["transition"] = np.eye(2)
    peer["selection"] = np.array([[0.0], [sd]])
    peer["state_cov"] = np.eye(1)
    peer.initialize_diffuse()
    return peer.smooth()


@pytest.mark.parametrize("idle", [0, 11], ids=["at once", "after a break"])
def test_a_drifting_regression_with_a_flat_start_matches_statsmodels(idle):
    data = DATA[: ROWS - 1].copy()
    data.iloc[:idle, data.columns.get_loc("oil")] = 0.0
    expected = by_statsmodels(data, 0.3)
    log_likelihood = bj.log_likelihood(REGRESSION, {"sd": 0.3}, data)
    assert log_likelihood == pytest.approx(expected.llf_obs.sum(), abs=1e-8)
    smoothed = bj.smooth(REGRESSION, {"sd": 0.3}, data)
    variances = np.diagonal(expected.smoothed_state_cov)
    np.testing.assert_allclose(smoothed.mean, expected.smoothed_state.T, atol=1e-8)
    np.testing.assert_allclose(smoothed.sd**2, variances, atol=1e-8)


@pytest.mark.parametrize("start", [(1.0, 1 + 5e-7), (1.0, 1 + 1e-5), (1e-9, -1e-9)])
def test_a_regressor_that_hardly_moves_at_first_costs_no_digits(start):
    """The reference is generalised least squares on the whole sample."""
    data = DATA[4:17].copy()
    data.iloc[:2, data.columns.get_loc("oil")] = start
    y, oil, dates = data["y"].to_numpy(), data["oil"].to_numpy(), np.arange(len(data))
    walk = 0.3**2 * np.minimum.outer(dates, dates)
    cov = np.outer(oil, oil) * walk + np.diag(data["scale"])
    regressors = np.c_[np.ones(len(y)), oil]
    weighted = np.linalg.solve(cov, regressors)
    information = regressors.T @ weighted
    fitted = regressors @ np.linalg.solve(information, weighted.T @ y)
    expected = stats.multivariate_normal.logpdf(y, fitted, cov)
    expected -= np.linalg.slogdet(information)[1] / 2
    log_likelihood = bj.log_likelihood(REGRESSION, {"sd": 0.3}, data)
    assert log_likelihood == pytest.approx(expected, abs=1e-8)


def quadrature(rows):
    """The grid of `sd`, its posterior weights, and the log evidence."""
    grid = np.linspace(0.2, 2.0, 91)
    values = OBSERVED[:rows].to_numpy().ravel()
    seen = ~np.isnan(values)
    places = (WIDTH * np.arange(rows)[:, None] + np.arange(2)).ravel()[seen]
    # The covariance is linear in the square of `sd`.
    (mean, fixed), (_, at_one) = (
        stacked_law(spaces("all", POINT | {"sd": sd}), rows) for sd in (0.0, 1.0)
    )
    covs = [(fixed + sd**2 * (at_one - fixed))[np.ix_(places, places)] for sd in grid]
    logs = [
        stats.multivariate_normal.logpdf(values[seen], mean[places], c) for c in covs
    ]
    return grid, special.softmax(logs), special.logsumexp(logs) - np.log(90)


def assert_posterior(posterior, rows):
    grid, weights, evidence = quadrature(rows)
    variance = weights @ (grid - weights @ grid) ** 2
    assert_moments(posterior.params["sd"], weights @ grid, variance, effective=300)
    assert_evidence(posterior, evidence)


@pytest.mark.long
def test_estimate_update_save_and_forecast(tmp_path):
    options = {"progress": False}
    early = bj.estimate(key(0), MODELS["all"], DATA[:37], particles=1024, **options)
    assert_posterior(early, 37)
    posterior = bj.update(key(1), early, DATA, **options)
    assert_posterior(posterior, ROWS)

    posterior.save(tmp_path / "posterior")
    loaded = bj.load(tmp_path / "posterior", model=MODELS["all"])
    pd.testing.assert_frame_equal(
        loaded.later, DATA[EXOGENOUS][ROWS:], check_names=False
    )
    hold = bj.path("y", 3).equals(6.0)
    forecast = bj.forecast(key(2), loaded, hold, horizon=HORIZON, draws=2000, **options)
    grid, weights, _ = quadrature(ROWS)
    densities = []
    for sd in grid[::3]:
        law = future_law(spaces("all", POINT | {"sd": sd}), OBSERVED, HORIZON)
        densities.append(np.exp(condition(*law, entries(0, [3]), 6.0)[2]))
    assert_probability(forecast, np.log(np.average(densities, weights=weights[::3])))

    forecast.save(tmp_path / "forecast")
    again = bj.load(tmp_path / "forecast", model=MODELS["all"])
    pd.testing.assert_frame_equal(again.summary(), forecast.summary())
    with pytest.raises(bj.ModelError, match="other equations"):
        bj.load(tmp_path / "posterior", model=MODELS["break"])
    renamed = bj.Model(lambda p, x: space(p), PRIOR, **NAMES, exogenous=["gas"])
    with pytest.raises(bj.ModelError, match=r"exogenous \['oil'.*\['gas'\]"):
        bj.load(tmp_path / "posterior", model=renamed)


def draw(name, *conditions, driven_by=None, **options):
    scenario = bj.Scenario(*conditions, driven_by=driven_by)
    options = {"horizon": HORIZON, "draws": 4000, "progress": False} | options
    return bj.forecast(key(0), known(name), scenario, **options)


def test_the_baseline_takes_the_later_rows_and_draws_the_ragged_edge():
    forecast = draw("all")
    assert_moments(all_outputs(forecast), *future("all"))
    mean, cov, _ = given_data(spaces("all"), OBSERVED)
    last = (ROWS - 1) * WIDTH
    assert_moments(forecast[bj.path("y", "1999Q4")], mean[last], cov[last, last])


@pytest.mark.parametrize("method", ["auto", "recursive"])
def test_a_path_is_imposed_exactly(method):
    conditions = (bj.path("y", 2, 3).equals([3.0, 0.0]), bj.path("z", 4).equals(1.0))
    rows = np.vstack([entries(0, [2, 3]), entries(1, [4])])
    mean, cov, log_density = condition(*future("all"), rows, [3.0, 0.0, 1.0])
    forecast = draw("all", *conditions, method=method)
    assert_moments(all_outputs(forecast), mean, cov)
    assert_probability(forecast, log_density)


def test_the_scenario_overrides_the_later_rows():
    changed = DATA.copy()
    changed.iloc[ROWS : ROWS + 2, changed.columns.get_loc("oil")] = [4.0, -3.0]
    law = future_law(spaces("all", data=changed), OBSERVED, HORIZON)
    mean, cov, log_density = condition(*law, entries(0, [2]), 1.0)
    oil = bj.path("oil", 1, 2).equals([4.0, -3.0])
    forecast = draw("all", oil, bj.path("y", 2).equals(1.0))
    assert_moments(all_outputs(forecast), mean, cov)
    assert_probability(forecast, log_density)


def test_an_intervention_moves_only_its_shock():
    forecast = draw("all", bj.path("z", 1, 3).equals(0.0), driven_by="u")
    np.testing.assert_allclose(forecast["z"][:, :3], 0.0, atol=1e-9)
    assert_moments(forecast.shocks[:, :, 0], np.zeros(HORIZON), np.eye(HORIZON))
    for step, now in enumerate(spaces("all")[ROWS + 1 :], start=1):
        moved = forecast.states[:, step - 1] @ np.asarray(now.transition).T
        moved += forecast.shocks[:, step] @ np.asarray(now.shock_loading).T
        moved += np.asarray(now.state_intercept)
        np.testing.assert_allclose(forecast.states[:, step], moved, atol=1e-9)


@pytest.mark.long
def test_an_event_has_its_probability():
    mean, cov = future("all")
    place = 2 * WIDTH
    expected = stats.norm.logsf(4.0, mean[place], np.sqrt(cov[place, place]))
    high = bj.event(lambda paths: paths["y"][2]).above(4.0)
    assert_probability(draw("all", high), expected)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:The scenario rests on only 2")
@pytest.mark.parametrize(
    ("name", "method"), [("all", "rejection"), ("all", "gibbs"), ("means", "duan_zhu")]
)
def test_the_other_samplers_read_the_dates_too(name, method):
    sds, place = [0.6, 1.2], 2 * WIDTH
    laws = [future_law(spaces(name, POINT | {"sd": sd}), OBSERVED, 3) for sd in sds]
    tails = [stats.norm.sf(3, m[place], np.sqrt(cov[place, place])) for m, cov in laws]
    posterior = bj.Posterior.from_draws(MODELS[name], {"sd": np.tile(sds, 200)}, DATA)
    options = {"horizon": HORIZON, "draws": 2000, "method": method, "progress": False}
    forecast = bj.forecast(key(0), posterior, bj.path("y", 3).above(3.0), **options)
    wide = 1.0 * (forecast.params["sd"] > 1)
    assert_moments(wide, tails[1] / sum(tails), effective=500)
    assert_probability(forecast, np.log(np.mean(tails)), largest_error=0.3)


def test_a_predictive_density_and_a_backtest_take_the_series_as_they_turned_out():
    mean, cov = future("all")
    density = bj.evaluation.predictive(known("all"), bj.path("y", 3))
    np.testing.assert_allclose(density.mean, mean[2 * WIDTH])
    np.testing.assert_allclose(density.covs.ravel(), cov[2 * WIDTH, 2 * WIDTH])

    origin = str(DATA.index[ROWS - 3])
    options = {"horizons": [1], "reestimate_every": None, "progress": False}
    test = bj.evaluation.backtest(
        key(0), known("all"), DATA, origins=(origin, origin), **options
    )
    before, after = (
        given_data(spaces("all"), OBSERVED[:rows])[2] for rows in (ROWS - 2, ROWS - 1)
    )
    assert test.records["log_score"].iloc[-1] == pytest.approx(after - before)


def test_the_shocks_explain_all_but_the_mean_once_the_start_is_forgotten():
    parts = bj.analysis.historical_decomposition(key(0), known("all"), variables=["z"])
    mean, _ = stacked_law(spaces("all"), ROWS)
    unexplained = parts.mean("z")[-10:].drop(columns=NAMES["shocks"]).sum(axis=1)
    np.testing.assert_allclose(unexplained, mean[1::WIDTH][-10:], atol=1e-4)


def test_responses_exist_if_only_the_means_are_dated():
    constant = bj.Model(space, PRIOR, **NAMES)
    expected = bj.solve(constant, POINT).responses(3)
    pd.testing.assert_frame_equal(
        bj.solve(MODELS["means"], POINT).responses(3), expected
    )
    with pytest.raises(bj.ModelError, match="differ from date to date"):
        bj.analysis.impulse_responses(known("drift"))
    in_logs = bj.Model(
        lambda p, x: space(p, mean=jnp.log(x["oil"])), PRIOR, **NAMES, exogenous=["oil"]
    )
    with pytest.raises(bj.ModelError, match="oil, which solve takes to be zero"):
        bj.solve(in_logs, POINT)


def test_a_judgement_is_a_further_observation_of_a_dated_model():
    date = str(DATA.index[30])
    judged = bj.models.with_judgement(MODELS["all"], "a", {date: 2.0}, sd=0.5)
    mean, cov, of_data = given_data(spaces("all"), OBSERVED)
    row = np.eye(len(mean))[30 * WIDTH + 2]
    _, _, of_judgement = condition(mean, cov, row, 2.0, noise=0.25)
    log_likelihood = bj.log_likelihood(judged, POINT, DATA)
    assert log_likelihood == pytest.approx(of_data + of_judgement, abs=1e-8)


def test_a_sum_over_two_dates_takes_the_matrices_of_each():
    model = bj.models.with_frequencies(MODELS["all"], {"z": ("sum", 2)})
    data = DATA[:ROWS].assign(z=DATA["z"][1:ROWS:2])
    mean, cov = stacked_law(spaces("all"), ROWS)
    each = np.eye(len(mean)).reshape(ROWS, WIDTH, -1)
    rows = np.vstack([each[:, 0], each[::2, 1] + each[1::2, 1]])
    values = np.r_[data["y"], data["z"][1::2]]
    seen = ~np.isnan(values)
    _, _, expected = condition(mean, cov, rows[seen], values[seen])
    assert bj.log_likelihood(model, POINT, data) == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize(
    ("build", "exogenous", "message"),
    [
        (lambda p: space(p), ["oil"], r"With exogenous=.*build\(params, x\)"),
        (BUILDS["drift"], [], r"Without exogenous=.*build\(params\)"),
        (BUILDS["drift"], ["gas"], "exogenous series.*'oil'"),
        (BUILDS["drift"], ["oil", "oil"], "oil"),
        (BUILDS["drift"], ["oil", "y"], "'y' cannot be both"),
        (BUILDS["drift"], ["oil", "a"], "'a' cannot be both"),
        (lambda p, x: space(p, 1.0 if x["oil"] else 0.0), ["oil"], "jnp.where"),
    ],
)
def test_a_mistaken_model_is_named(build, exogenous, message):
    with pytest.raises(bj.ModelError, match=message):
        bj.Model(build, PRIOR, **NAMES, exogenous=exogenous)


def test_mistaken_data_and_scenarios_are_named():
    model, gap = MODELS["all"], DATA.index != "1992Q1"
    with pytest.raises(bj.DataError, match="'oil'"):
        bj.log_likelihood(model, POINT, DATA.drop(columns="oil"))
    with pytest.raises(bj.DataError, match="'oil' has no value at 1992Q1"):
        bj.smooth(model, POINT, DATA.assign(oil=DATA["oil"].where(gap)))
    with pytest.raises(bj.DataError, match=r"At 1992Q1, where .* scale is -1"):
        bj.smooth(model, POINT, DATA.assign(scale=DATA["scale"].where(gap, -1.0)))
    with pytest.raises(bj.ScenarioError, match="'oil' has no value at 2001Q1"):
        draw("all", horizon=HORIZON + 1)
    negative = bj.path("scale", 1).equals(-1.0)
    with pytest.raises(bj.ScenarioError, match="future values of its exogenous"):
        draw("all", negative)
    with pytest.raises(bj.ScenarioError, match="future values of its exogenous"):
        bj.evaluation.predictive(known("all"), bj.path("y", 1), given=negative)
    with pytest.raises(bj.ScenarioError, match="oil"):
        draw("all", bj.path("oil", 2).above(0.0))
    with pytest.raises(bj.DataError, match="do not pin down"):
        bj.log_likelihood(REGRESSION, {"sd": 0.3}, DATA.assign(oil=2.0))


def test_an_empty_series_that_leaves_a_trend_open_is_named():
    model = bj.Model(
        lambda p: bj.StateSpace(np.eye(2), p["sd"] * np.eye(2), np.eye(2)),
        {"sd": 1.0},
        **NAMES,
        diffuse=["a", "b"],
    )
    with pytest.raises(bj.DataError, match="no value of z"):
        bj.log_likelihood(model, {}, DATA.assign(z=np.nan))
