"""Ramsey, discretion and osr in a file."""

import json

import numpy as np
import pytest

import bridgejax as bj
from bridgejax.cli import main
from bridgejax.families import recipes
from tests.dynare.texts import ar, solved
from tests.support import shared

PLANNED = """var x pi; varexo u; parameters b w; b = 0.9; w = 0.25;
model(linear); pi = b*pi(+1) + 0.1*x + u; end; shocks; var u = 1; end;
planner_objective(pi^2 + w*x^2);
"""
RULED = """var y r; varexo e; parameters phi; phi = 0.5;
model; y = y(-1) - r(-1) + e; r = phi*y; end; shocks; var e = 1; end;
osr_params phi; optim_weights; y 1; r 2/2; end;
"""
GOLDEN = (5**0.5 - 1) / 2


@pytest.mark.parametrize(
    "file", ["ramsey_lq_nk", "ramsey_rotemberg", "discretion_nk", "osr_nk"]
)
def test_the_answers_are_dynares(file):
    reference = json.loads(shared("nonlinear/reference.json").read_text())
    expected = reference[f"{file}.mod"]
    mod = bj.read_mod(shared(f"nonlinear/{file}.mod"))
    params, tolerance = mod.params, 1e-9
    if expected["kind"] == "osr":
        rule = mod.optimal_rule()
        assert rule.coefficients == pytest.approx(expected["coefficients"], abs=1e-4)
        assert rule.loss == pytest.approx(expected["loss"], abs=1e-9)
        params, tolerance = rule.params, 1e-5  # that of Dynare's search
    solution = bj.solve(mod.model, params)
    assert solution.steady_state.to_dict() == pytest.approx(expected["steady_state"])
    responses = solution.responses(11)
    for shock, paths in expected["irf"].items():
        for name, path in paths.items():
            np.testing.assert_allclose(responses[shock, name], path, 0, tolerance)


@pytest.mark.parametrize(
    ("command", "discount"),
    [("ramsey_policy;", 1.0), ("ramsey_model(planner_discount=b); b = 0.8;", 0.9)],
)
def test_the_discount_is_one_or_its_value_at_the_command(read, command, discount):
    mod = read(PLANNED + command)
    x, pi = solved(mod).responses(5)["u"].to_numpy().T
    promise = mod.params["b"] / discount * x[:-1]
    np.testing.assert_allclose(x[1:], promise - 0.1 / 0.25 * pi[1:], atol=1e-12)
    assert mod.params["optimal_policy_discount_factor"] == discount


def test_a_planners_model_is_saved_without_its_file(read):
    mod = read(PLANNED + "discretionary_policy(instruments=(x));")
    description = json.loads(json.dumps(recipes.describe(mod.model)))
    assert recipes.rebuild(description) is mod.model
    impact = solved(mod).responses(0)["u"].iloc[0]
    np.testing.assert_allclose(impact, np.array([-0.1, 0.25]) / 0.26)


def test_a_planner_finds_the_growth_model_in_logs_from_a_rough_guess(read):
    text = """var c k; varexo e; model; c + k = exp(e)*k(-1)^0.3; end;
    initval; c = 0.6; k = 0.1; end; shocks; var e = 1; end;
    planner_objective log(c); ramsey_policy(planner_discount=0.95, loglinear);"""
    solution = solved(read(text))
    assert solution.steady_state["k"] == pytest.approx(np.log(0.3 * 0.95) / 0.7)
    np.testing.assert_allclose(solution.responses(3)["e", "c"], 0.3 ** np.arange(4))


def test_a_parameter_may_follow_the_steady_state_of_the_instrument(read):
    """The planner takes it as given: 2 (y - 3) slope + 2 r = 0, with slope = r."""
    text = """var y r; varexo e; parameters slope; model; y = slope*r + e; end;
    steady_state_model; slope = r; y = slope*r; end; initval; r = 1.3; end;
    planner_objective (y - 3)^2 + r^2; ramsey_policy(instruments=(r));"""
    mod = read(text)
    assert solved(mod).steady_state.tolist() == pytest.approx([2, 2**0.5])
    assert "slope" not in mod.params


def test_a_files_own_rule_gives_way_to_a_loss(read):
    text = PLANNED.replace("end;", "x = -pi; end;", 1).partition("planner")[0]
    mod = read(text)

    def loss(now, p):
        return now.pi**2 + p.w * now.x**2

    model = bj.models.with_optimal_policy(mod.model, loss, 2, commitment=False)
    impact = bj.solve(model, mod.params).responses(0)["u"].iloc[0]
    np.testing.assert_allclose(impact, np.array([-0.1, 0.25]) / 0.26)


def test_osr_is_found_after_other_commands_and_within_bounds(read):
    mod = read(RULED + "phi = 0.9; stoch_simul; osr;")
    assert mod.params["phi"] == 0.9
    assert mod.optimal_rule().params == pytest.approx({"phi": GOLDEN, "e": 1.0})
    bounded = read(RULED + "osr_params_bounds; phi, -Inf, 0.55; end; osr(opt_algo=9);")
    assert bounded.optimal_rule().coefficients == {"phi": 0.55}
    with pytest.raises(bj.ModelError, match="no osr command"):
        read(RULED).optimal_rule()


def test_a_weight_on_a_pair_counts_its_covariance_once(read):
    rule = read(RULED.replace("r 2/2;", "y, r 3;") + "osr;").optimal_rule()
    assert rule.initial_loss == pytest.approx((1 + 3 * 0.5) / 0.75)


def test_what_osr_chooses_is_not_known_to_a_later_estimation(read):
    with pytest.warns(bj.BridgeWarning, match="'phi', but osr chooses it"):
        read(RULED + "osr; estimated_params; stderr e, 1; end; estimation;")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (ar(tail="ramsey_model;"), "needs one planner_objective, not 0"),
        (ar(tail="planner_objective y^2; ramsey_model;"), "has 0 fewer"),
        (PLANNED + "ramsey_model(instruments=(x, pi));", "has 1 fewer"),
        (PLANNED + "ramsey_model(instruments=(r));", "variable 'r'"),
        (PLANNED + "ramsey_model; discretionary_policy;", "after ramsey_model"),
        (PLANNED + "ramsey_model; ramsey_constraints; x > 0; end;", "not supported"),
        (PLANNED + "stoch_simul; ramsey_model;", "optimal_policy_discount_factor"),
        (PLANNED.replace("w*x", "x(-1)") + "ramsey_model;", "current variables"),
        (ar(tail="  osr y;"), "line 5, column 3: osr needs osr_params"),
        (RULED + "optim_weights; z 1; end;", "variable 'z'"),
        (RULED + "osr_params_bounds; phi, 1; end;", "lower and upper bound"),
    ],
)
def test_faults_are_named(read, text, message):
    with pytest.raises(bj.ModelError, match=message):
        read(text)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (
            RULED + "osr(nograph); stoch_simul(nograph);",
            [
                f"phi {GOLDEN:.6f}",
                f"at the optimum {1 + GOLDEN:.6f}",
                "e 1.000000 0.618",
            ],
        ),
        (
            PLANNED + "discretionary_policy(instruments=(x), nograph) pi;",
            [f"u {0.25 / 0.26:.6f}"],
        ),
        (
            PLANNED + "ramsey_model(planner_discount=b); check; stoch_simul(nograph);",
            ["rank condition is verified", "multiplier 1(-1)"],
        ),
    ],
)
def test_the_command_carries_them_out(text, expected, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "m.mod").write_text(text)
    assert main(["--no-cache", "dynare", "m.mod"]) == 0
    out = " ".join(capsys.readouterr().out.split())
    assert "Skipped" not in out
    for words in expected:
        assert words in out


def test_after_histval_a_planner_has_made_no_promise(tmp_path, monkeypatch, capsys):
    """With a target above potential, it starts with a surprise (Woodford 2003)."""
    text = PLANNED.replace("w*x^2", "w*(x - 1)^2").replace("u = 1", "u = 1e-12")
    text += "ramsey_model(planner_discount=b); histval; x(0) = 0; end;"
    monkeypatch.chdir(tmp_path)
    (tmp_path / "m.mod").write_text(text + "forecast(periods=1, nograph) pi;")
    assert main(["--no-cache", "dynare", "m.mod", "--draws", "512"]) == 0
    root = np.roots([0.9, -(1 + 0.9 + 0.1**2 / 0.25), 1]).min()
    assert f"1 {(1 - root) * 0.25 / 0.1:.4f}" in capsys.readouterr().out
