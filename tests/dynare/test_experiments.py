"""A file's perfect-foresight and OccBin experiments."""

import json

import numpy as np
import pandas as pd
import pytest

import bridgejax as bj
from tests.support import shared

#: y looks back and x looks ahead, so that each shows one end of the experiment.
MODEL = """var y x; varexo e; parameters a; a = 0.5;
model; y = a*y(-1) + e(-1); x = a*x(+1) + e; end;
"""
SOLVE = "perfect_foresight_setup(periods=40); perfect_foresight_solver;"
LEARN = SOLVE.replace("foresight", "foresight_with_expectation_errors")
ENDS = "initval; e = 1; end; steady; endval; e = 2; end; steady;"
BOUNDED = """var y; varexo e; model; [mcp = 'y %s'] y = 0.5*y(-1) + e; end;
shocks; var e; periods 1 3; values -4 4; end; simul(periods=40%s);"""


def path_of(e, text="shocks"):
    return f"{text}; var e; {e}; end;"


@pytest.mark.parametrize(
    "name",
    [
        pytest.param("occbin_nk_zlb", marks=pytest.mark.long),
        pytest.param("occbin_rbc_two", marks=pytest.mark.long),
        "pf_growth_histval",
        "pf_irreversible_mcp",
        "pf_nk_zlb_max",
        "pf_rbc_announced",
        "pf_tax_permanent",
    ],
)
def test_dynares_own_answers(name):
    entry = json.loads(shared("nonlinear/reference.json").read_text())[f"{name}.mod"]
    expected = pd.DataFrame(entry["path"])
    path = bj.read_mod(shared(f"nonlinear/{name}.mod")).simulate()
    np.testing.assert_allclose(
        path[expected.columns][: len(expected)], expected, 0, 1e-7
    )


@pytest.mark.parametrize(
    ("text", "y", "x"),
    [
        (ENDS + SOLVE, [2, 3, 3.5], [4, 4, 4]),
        (ENDS + path_of("periods 1:2; values 1") + SOLVE, [2, 2, 2], [2.5, 3, 4]),
        (
            ENDS + path_of("periods 2; values 3", "mshocks") + SOLVE,
            [2, 3, 7.5],
            [6, 8, 4],
        ),
        (
            "initval; e = 1; y = 8; end; endval; e = 2; end;"
            "simul(periods=40, endval_steady);",
            [5, 4.5, 4.25],
            [4, 4, 4],
        ),
        (
            "initval; e = 1; end; steady; histval; y(0) = 3*y; end; periods 40; simul;",
            [3, 2.5, 2.25],
            [2, 2, 2],
        ),
        (
            "v = [1; 2]';\nw = 2*cumsum(v);\n"
            + path_of("periods 1:2; values (w)")
            + SOLVE,
            [0, 2, 7],
            [5, 6, 0],
        ),
        (
            path_of("periods 1; values 9")
            + path_of("periods 2; values (2*a)", "shocks(overwrite)")
            + SOLVE.replace("; ", ";" + path_of("periods 3; values 9")),
            [0, 0, 1],
            [0.5, 1, 0],
        ),
        (
            path_of("periods 3; values 4")
            + path_of("periods 3; add 4", "shocks(learnt_in=2)")
            + path_of("periods 3; multiply 2", "shocks(learnt_in=3)")
            + LEARN,
            [0, 0, 0],
            [1, 4, 16],
        ),
        (
            "initval; e = 1; end; steady; endval(learnt_in=2); e += 1; end;"
            + LEARN.replace("solver", "solver(constant_simulation_length)"),
            [2, 2, 3],
            [2, 4, 4],
        ),
        (SOLVE.replace("; ", ";\noo_.endo_simul(:,1) = 8;\n"), [4, 2, 1], [0, 0, 0]),
    ],
)
def test_the_blocks_set_the_experiment(read, text, y, x):
    mod = read(MODEL + text)
    path = mod.simulate()
    assert len(path) == 40
    np.testing.assert_allclose(path[:3].T, [y, x], atol=1e-10)
    assert path.equals(mod.simulate())


def test_the_steady_state_in_an_equation_is_the_terminal_one(read):
    text = MODEL.replace("a*x(+1) + e;", "steady_state(y);") + ENDS + SOLVE
    np.testing.assert_allclose(read(text).simulate()["x"], 4)


@pytest.mark.parametrize(
    ("bound", "expected"), [("> -1", [-1, -0.5, 3.75]), ("< 1e0", [-4, -2, 1])]
)
def test_a_bound_holds_under_lmmcp(read, bound, expected):
    mod = read(BOUNDED % (bound, ", lmmcp"))
    np.testing.assert_allclose(mod.simulate()["y"][:3], expected)
    path = bj.perfect_foresight(mod.model, mod.params, {"e": [-4, 0, 4]})
    np.testing.assert_allclose(path["y"][:3], expected)
    with pytest.warns(bj.BridgeWarning, match="only with the option lmmcp"):
        assert read(BOUNDED % (bound, "")).simulate()["y"][3] == 3


def test_a_planner_keeps_promises(read):
    text = """var p x; varexo u; model; p = 0.9*p(+1) + 0.5*x + u; end;
    planner_objective p^2 + x^2; ramsey_model(planner_discount=0.9); steady;
    shocks; var u; periods 3; values 1; end;"""
    p, x = read(text + SOLVE).simulate().to_numpy().T
    np.testing.assert_allclose(np.diff(x, prepend=0), -0.5 * p, atol=1e-12)
    assert p[0] > 0.01


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("steady;", "no perfect-foresight or occbin experiment"),
        ("simul;", "line 3, column 1: simul needs the option periods"),
        ("perfect_foresight_solver;", "needs perfect_foresight_setup"),
        (path_of("periods 41; values 1") + SOLVE, "after the last period, 40"),
        (path_of("periods 1 2; values 1") + SOLVE, "a value for each span"),
        ("v = rand(2, 1);\n" + path_of("periods 1:2; values (v)") + SOLVE, "rand"),
        (
            "v = [1 2];\nv(1) = 3;\n" + path_of("periods 1:2; values (v)") + SOLVE,
            "v\\(1",
        ),
        (path_of("periods 3; add 4", "shocks(learnt_in=2)") + SOLVE, "learnt_in needs"),
        (ENDS + "histval; y(0) = 1; end;" + SOLVE, "cannot be combined"),
        (SOLVE.replace("; ", ";\noo_.exo_simul(2) = 1;\n"), "line 4.*changes the exp"),
        ("simul(periods=9, linear_approximation);", "linear_approximation changes"),
        ("histval_file(datafile=d);" + SOLVE, "histval_file changes"),
        ("steady_state_model; y = 1; end;" + SOLVE, "No steady state .*number 1"),
    ],
)
def test_what_cannot_be_carried_out_is_refused(read, text, message):
    with pytest.raises(bj.ModelError, match=message):
        read(MODEL + text).simulate()


FLOORED = """var y x; varexo e; model; x = 0.5*x(-1) + e;
[name='rule', relax='low'] y = x + 0.1*y(+1); [name='rule', bind='low'] y = -1; end;
occbin_constraints; name 'low'; bind y < -1; relax x + 0.1*y > -1; end;
shocks(surprise); var e; periods 2; values -6; end;
occbin_setup; occbin_solver(simul_periods=6);"""


def test_occbin_is_the_model_and_the_experiment(read):
    mod = read(FLOORED)
    expected = [0, -1, -1, -1, -0.75 / 0.95, -0.375 / 0.95]
    np.testing.assert_allclose(mod.simulate()["y"], expected, atol=1e-10)
    path = bj.solve(mod.model, mod.params).simulate({"e": [0, -6, 0, 0, 0, 0]})
    np.testing.assert_allclose(path["y"], expected, atol=1e-10)
    assert "2 variables" in repr(mod)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("bind='low'", "bind='lo'", "Unknown constraint 'lo'"),
        ("'rule', bind", "'other', bind", "No equation named 'other'"),
        (", relax='low'", "", "No equation named 'rule'"),
        ("y = -1;", "y = -1; [name='rule', bind='low'] y = 0;", "'rule' has 2 eq"),
        ("bind y <", "bind y(-1) <", "cannot read a lead"),
        ("bind y < -1", "bind y", "is an inequality"),
        ("occbin_setup;", "", "needs occbin_setup"),
        ("setup;", "setup;\noptions_.occbin.simul.SHOCKS = 1;\n", "changes the exp"),
    ],
)
def test_faults_in_occbin_are_named(read, old, new, message):
    with pytest.raises(bj.ModelError, match=message):
        read(FLOORED.replace(old, new)).simulate()
