"""`under=`: other parameters, another rule and a floor, from step 1."""

import json

import jax
import numpy as np
import pandas as pd
import pytest

import bridgejax as bj
from tests.scenarios import keynesian as nk
from tests.support import quarterly, shared

key = jax.random.key
POSTERIOR, LAST = nk.history([[1.0, 0.5, 0.0], [0.5, -2.0, 1.0]])
# In this model no spell at the floor answers a much deeper slump than this one.
CALM = nk.VALUES | {"noise": 0.05}
SLUMP, _ = nk.history([[0.0, -2.8, 0.0]], CALM)
FLOORED = bj.models.with_floor(nk.MODEL, "rate", 0.0)


def forecast(*parts, posterior=POSTERIOR, draws=64, **options):
    scenario = bj.Scenario(*parts, **options)
    return bj.forecast(
        key(0), posterior, scenario, horizon=8, draws=draws, progress=False
    )


def by_surprises(shocks, **options):
    rows = [LAST]
    for own in shocks:
        rows.append(nk.foresee(rows[-1], [own], **options)[0])
    return np.array(rows[1:])


def test_another_coefficient_acts_from_step_1_on_the_same_history():
    paths = forecast(under={"phi": 3.0})
    expected = by_surprises(paths.shocks[0], phi=3.0)
    np.testing.assert_allclose(nk.variables_of(paths)[0], expected, atol=1e-7)
    assert paths.diagnostics["unsolved_draws"] == 0
    np.testing.assert_array_equal(paths.params["phi"], 1.5)
    parts = bj.analysis.scenario_decomposition(paths, variables=["x"])
    quiet = np.zeros((8, 3))
    change = by_surprises(quiet, phi=3.0) - by_surprises(quiet)
    np.testing.assert_allclose(parts.draws[0, :, 0, -1], change[:, 0], atol=1e-7)


def test_a_new_target_starts_from_the_old_levels():
    """The model is in deviations, so inflation and the rate start one below target."""
    paths = forecast(under={"target": 1.0, "noise": 0.0})
    first = nk.foresee(LAST - [0, 1, 1, 0, 0], [paths.shocks[0, 0] * [0, 0, 1]])[0]
    np.testing.assert_allclose(
        paths.paths[0, 0], np.add(first[:3], [0, 1, 2]), atol=1e-7
    )


@pytest.mark.long
def test_a_rule_may_read_lags_that_the_estimated_model_does_not():
    def averaging(now, lag, p):
        return nk.taylor(now, lag, p) + 0.2 * lag[2].infl

    paths = forecast(under=nk.model_with(averaging))
    pi = POSTERIOR.data["pi"].to_numpy()
    rule = 0.7 * LAST[2] + 0.3 * (1.5 * paths["infl"] + 0.125 * paths["x"])
    rule += 0.2 * pi[-2] + 0.25 * paths.shocks[:, :, 2]
    np.testing.assert_allclose(paths["i"][:, 0], rule[:, 0], atol=1e-7)
    effect = paths.against(forecast())
    assert effect.common_random_numbers
    np.testing.assert_allclose(effect["rn"], 0, atol=1e-9)


def test_another_files_rule_gives_dynares_responses(tmp_path):
    models = {}
    for name in "ab":
        text = shared(f"nonlinear/rule_nk_{name}.mod").read_text()
        (tmp_path / f"{name}.mod").write_text(text + "varobs x infl i;")
        models[name] = bj.read_mod(tmp_path / f"{name}.mod").model
    data = quarterly(np.zeros((80, 3)), ["x", "infl", "i"])
    paths = forecast(
        posterior=bj.Posterior.at(models["a"], {}, data), under=models["b"]
    )
    reference = json.loads(shared("nonlinear/reference.json").read_text())
    responses = reference["rule_nk_b.mod"]["irf"]
    for name in nk.VARIABLES:
        expected = sum(
            np.convolve(paths.shocks[0, :, column], responses[shock][name])[:8]
            for column, shock in enumerate(nk.SHOCKS)
        )
        np.testing.assert_allclose(paths[name][0], expected, atol=1e-8)


def test_draws_without_a_unique_solution_are_counted():
    def weaker(now, lag, p):
        return nk.taylor(now, lag, p) - 0.3 * now.infl

    draws = {"phi": np.array([1.3, 1.5, 2.5, 3.0])}
    posterior = bj.Posterior.from_draws(nk.MODEL, draws, POSTERIOR.data)
    with pytest.warns(bj.BridgeWarning, match="2 of the 4 draws.*indeterminate"):
        paths = forecast(posterior=posterior, under=nk.model_with(weaker))
    assert paths.diagnostics["unsolved_draws"] == 2
    assert set(paths.params["phi"]) == {2.5, 3.0}
    with pytest.raises(bj.ScenarioError, match="No draw can be solved"):
        forecast(under={"phi": 0.5})


def test_a_var_takes_other_parameters():
    params = {"intercept": [0.0], "ar": [[[0.5]]], "cov": [[1.0]]}
    posterior = bj.Posterior.at(
        bj.models.var(["y"], 1), params, quarterly([1, 2, 4], "y")
    )
    paths = forecast(posterior=posterior, under={"intercept": [3.0]})
    np.testing.assert_allclose(paths["y"][:, 0], 5 + paths.shocks[:, 0, 0])


def test_paths_at_a_floor_are_those_of_the_piecewise_solution(tmp_path):
    paths = forecast(posterior=SLUMP, under=FLOORED)
    solution = bj.solve(FLOORED, CALM)
    for number in range(4):
        shocks = pd.DataFrame(
            [[0, -2.8 / 0.05, 0], *paths.shocks[number]], columns=nk.SHOCKS
        )
        expected = solution.simulate(shocks).iloc[1:]
        for name in ("x", "rate_shadow", "rate_spell"):
            np.testing.assert_allclose(paths[name][number], expected[name], atol=1e-7)
    np.testing.assert_array_equal(paths["rate"], np.maximum(paths["rate_shadow"], 0))
    spell = paths.spell()
    np.testing.assert_allclose(spell["probability"], (paths["rate"] == 0).mean(axis=0))
    assert spell["probability"].max() > 0.2
    assert (spell["expected length"].dropna() >= 1).all()

    effect = paths.against(forecast(posterior=SLUMP))
    never = (effect.scenario["rate_spell"] == 0).all(axis=1)
    assert effect.common_random_numbers and never.any()
    assert effect["gap"].mean() < 0 and np.median(np.abs(effect["gap"][never])) < 1e-9
    parts = bj.analysis.scenario_decomposition(paths, variables=["gap"])
    assert parts.parts[-3:] == ("state and errors", "under", "floor")
    np.testing.assert_allclose(parts.draws[..., -3:-1], 0, atol=1e-6)

    bj.report(tmp_path / "page.html", paths, baseline=forecast(posterior=SLUMP))
    page = (tmp_path / "page.html").read_text()
    assert "under a floor of 0 on rate" in page and "likeliest to bind" in page

    paths.save(tmp_path / "floor.bjx")
    loaded = bj.load(tmp_path / "floor.bjx", model=nk.MODEL)
    pd.testing.assert_frame_equal(loaded.spell(), spell)
    assert loaded.against(forecast(posterior=SLUMP)).common_random_numbers


@pytest.mark.long
def test_a_promise_to_stay_at_the_floor_only_ever_eases():
    promise = bj.path("rate", 1, 3).equals(0.0).by("em", announced=True)
    paths = forecast(promise, posterior=SLUMP, under=FLOORED)
    assert (paths["rate"][:, :3] == 0).all() and (paths["rate_spell"][:, 0] >= 3).all()
    effect = paths.against(forecast(posterior=SLUMP, under=FLOORED))
    moves = effect.scenario.shocks[..., 2] - effect.baseline.shocks[..., 2]
    assert moves.max() < 1e-9 and moves.min() < -0.5
    assert effect["gap"][:, 0].mean() > 0


@pytest.mark.long
def test_at_a_floor_optimal_policy_is_that_with_a_bound_and_news_holds():
    loss = bj.minimise(bj.path("pi", 1, 40), 0.5 * bj.path("gap", 1, 40), discount=0.99)
    optimal = loss.by("em", announced=True)
    floored = forecast(optimal, posterior=SLUMP, under=FLOORED)
    bound = bj.path("rate", 1, 40).above(0.0).by("em")
    bounded = forecast(optimal, bound, posterior=SLUMP)
    np.testing.assert_allclose(floored.paths, bounded.paths, atol=1e-6)
    assert (floored["rate"] == 0).mean() > 0.2

    # The density of the gap at a point, from the share of free paths near it.
    free = forecast(posterior=SLUMP, under=FLOORED, draws=20_000)["gap"][:, 0]
    value, width = np.quantile(free, 0.2), 0.1 * free.std()
    near = np.abs(free - value) < width / 2
    news = bj.path("gap", 1).equals(value)
    paths = forecast(news, posterior=SLUMP, under=FLOORED, draws=2000)
    np.testing.assert_allclose(paths["gap"][:, 0], value, atol=1e-8)
    error = np.hypot(paths.log_probability_error, near.sum() ** -0.5)
    assert error < 0.1
    expected = np.log(near.mean() / width)
    assert paths.log_probability == pytest.approx(expected, abs=4 * error)


def test_paths_without_a_solution_are_counted():
    hurried = bj.models.with_floor(nk.MODEL, "rate", 0.0, look_ahead=2)
    with pytest.warns(bj.BridgeWarning, match="of the paths have no solution"):
        paths = forecast(posterior=SLUMP, under=hurried)
    assert 0 < paths.diagnostics["unsolved"] < 1 and np.isfinite(paths.paths).all()


def test_a_loaded_forecast_keeps_the_names_of_a_model_that_was_not_saved(tmp_path):
    other = bj.models.with_floor(nk.MODEL.with_prior(phi=2.0), "rate", 0.0)
    paths = forecast(posterior=SLUMP, under=other)
    paths.save(tmp_path / "other.bjx")
    loaded = bj.load(tmp_path / "other.bjx", model=nk.MODEL)
    np.testing.assert_array_equal(loaded["rate_shadow"], paths["rate_shadow"])
    with pytest.raises(bj.ScenarioError, match="not saved"):
        forecast(loaded.scenario)


@pytest.mark.parametrize(
    ("under", "words"),
    [
        ({"phi_pi": 3.0}, "phi_pi"),
        ({"phi": [1.0, 2.0]}, "shape"),
        ({"phi": np.nan}, "finite"),
        ("floor", "takes a model"),
        (bj.models.var(["gap"], 1), "both are DSGE"),
        (bj.models.an_schorfheide(), "same observables"),
    ],
)
def test_a_change_that_does_not_fit_is_refused(under, words):
    with pytest.raises(bj.ScenarioError, match=words):
        forecast(under=under)


def drifting(lead, now, lag, shock, p):
    return {
        "level": lag.level + p.growth + 0.3 * shock.trend - now.level,
        "output": 0.5 * lag.y + 0.2 * lead.y + 0.3 * now.level + shock.cycle - now.y,
    }


TRENDING = bj.models.dsge(
    drifting,
    lambda now, lag, p: {"gdp": now.y},
    {"growth": bj.priors.normal(0.5, 0.1)},
    variables=["level", "y"],
    shocks=["trend", "cycle"],
    measurement_error={"gdp": 0.1},
    expectations={"next": ("gdp", 2)},
)


@pytest.mark.long
def test_a_change_to_the_same_value_changes_nothing():
    """With a drifting trend, an aggregated series, judgement and a ragged edge."""
    summed = bj.models.with_frequencies(TRENDING, {"gdp": ("sum", 2)})
    model = bj.models.with_judgement(summed, "y", {"1991Q4": 4.0}, sd=0.5)
    values = np.cumsum(np.random.default_rng(0).normal(1.0, 1.0, 20))
    data = quarterly(values, ["gdp"]).assign(next=np.nan)
    data.iloc[::2, 0] = data.iloc[-1, 0] = np.nan
    data.iloc[-1, 1] = values[-1] / 2
    posterior = bj.Posterior.at(model, {"growth": 0.5}, data)
    same = forecast(posterior=posterior, under={"growth": 0.5})
    plain = forecast(posterior=posterior)
    np.testing.assert_allclose(same.paths, plain.paths, atol=1e-7)
    np.testing.assert_allclose(
        same.missing["values"], plain.missing["values"], atol=1e-7
    )
    faster = forecast(posterior=posterior, under={"growth": 0.7})
    np.testing.assert_allclose(
        (faster["level"] - plain["level"])[0], 0.2 * np.arange(1, 9), atol=1e-7
    )


@pytest.mark.long
def test_observed_expectations_heed_an_announcement():
    data = quarterly(np.arange(12) / 2, ["gdp"]).assign(next=np.nan)
    posterior = bj.Posterior.at(TRENDING, {"growth": 0.5}, data)
    target = bj.path("y", 1, 3).equals([6, 7, 9]).by("cycle", announced=True)
    np.testing.assert_allclose(forecast(target, posterior=posterior)["next"][:, 0], 9)


@pytest.mark.long
def test_a_new_planner_has_no_past_promises_and_a_timeless_one_has():
    """With a target for the gap: Clarida, Gali and Gertler (1999), section 4."""

    def equations(lead, now, lag, shock, p):
        return {
            "demand": lead.x - (now.i - lead.pi) + 1e-6 * shock.demand - now.x,
            "prices": 0.99 * lead.pi + 0.1 * now.x + 1e-6 * shock.costs - now.pi,
            "policy": 1.5 * now.pi - now.i,
        }

    def loss(now, p):
        return now.pi**2 + 0.25 * (now.x - p.target) ** 2

    names = {"variables": ["x", "pi", "i"], "shocks": ["demand", "costs"]}
    model = bj.models.dsge(
        equations, lambda now, lag, p: {"gap": now.x}, {"target": 1.0}, **names
    )
    posterior = bj.Posterior.at(model, {}, quarterly([0, 0], ["gap"]))
    root = np.roots([0.99, -(1.99 + 0.01 / 0.25), 1]).min()
    for timeless, start in ((False, 2.5 * (1 - root)), (True, 0.0)):
        planner = bj.models.with_optimal_policy(model, loss, timeless=timeless)
        inflation = forecast(posterior=posterior, under=planner)["pi"].mean(axis=0)
        np.testing.assert_allclose(inflation, start * root ** np.arange(8), atol=1e-5)
