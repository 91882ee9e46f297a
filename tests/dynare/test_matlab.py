import numpy as np
import pytest
from scipy.io import savemat

import bridgejax as bj
from tests.dynare.texts import ar, solved


@pytest.mark.parametrize(
    ("matlab", "b"),
    [
        ("half = 1/2; twice = 2*half, \nb = twice + pi;", 1 + np.pi),
        ("b = 1;\nfoo = 1; b = 3;", 1),  # the whole line is MATLAB
        ("b = 1;\nfoo = 1; b = 3;\nc = b;\nb = c;", 3),
        ("x = 2^3^2 + ...\n 1;\nb = x;", 65),
        ("x = 1;\nif x == 2\nb = 1;\nelseif x > 0 && ~0\nb = 2;\nelse\nb = 3;\nend", 2),
        ("b = 1;\nset_param_value('b', 4*a)", 2),
        ("b = 1;\nfigure; plot([1 2\n 3 4]'); title('a = 9; % end');\nclose all", 1),
        ("b = 1;\nfor i = 1:3\n  z(i) = i';\nend\n[p, q] = size(z);", 1),
        ("x = fzero(@f, 1);\nx = 5;\nb = x;", 5),
        ("verbatim;\nvar = 6;\nend;\nb = var;", 6),
        ("calibrate\nb = x;", 8),
        ("x = 1;\nif x == 2 z = 3; elseif (x) z = 4; else z = 5; end\nb = z;", 4),
        ("b = 1;\nreport(b);", 1),
        ("b = 1;\nload other", 1),
        ("unknown_script;\na = 0.5; b = 2;", 2),
        ("b = 1;\nreturn\nb = 2; simul;", 1),
        ("b = 1;\nif b > 0, return, end\nb = 2;", 1),
        ("b = 1;\nif b < 0, return, end\nb = 2;", 2),
        ("b = 1;\nexit;\nb = 2;", 1),
        ("early\nb = x + 1;", 4),
    ],
)
def test_what_can_be_known_is(read, tmp_path, matlab, b):
    savemat(tmp_path / "other.mat", {"unrelated": 1.0})
    files = {
        "calibrate.m": "x = 8; % a script\n%{\nx = 9;\n%}\n",
        "early.m": "x = 3;\nif x\nreturn\nend\nx = 9;",
        "report.m": "function report(x)\nb = 2;",
    }
    assert read(ar(f"a = 0.5;\n{matlab}"), files).params["b"] == pytest.approx(b)


@pytest.mark.parametrize(
    ("matlab", "line"),
    [
        ("x = fzero(@f, 1);\nb = x;", 3),
        ("b = solve_for(a);", 3),
        ("x = 1;\nx(2) = 3;\nb = x;", 4),
        ("x = 1;\n[x, z] = f();\nb = x;", 4),
        ("b = 1;\nwhile rand > 0.5\nb = b/2;\nend", 4),
        ("b = 1;\nif exist('file')\nb = 2;\nend", 4),
        ("x = 1;\nload saved\nb = x;", 4),
        ("b = 1;\nload missing.mat", 4),
        ("b = 1;\neval('b = 2');", 4),
        ("b = 1;\nM_.params(2) = 3;", 4),
        ("b = 1;\n[M_.params, z] = f(1);", 4),
        ("b = 1;\nif exist('f') set_param_value('b', 2); end", 4),
        ("b = 1;\nset_param_value(name, 3);", 4),
        ("b = 1;\nunknown_script;", 4),
        ("b = 1;\nfor i = 1:2\nif i == 2\nb = 2;\nend\nend", 4),
        ("b = 1;\nset_shock_stderr_value('e', 2);", 4),
        ("b = 1;\nx = change(1);", 4),
        ("b = 1;\nload_params_and_steady_state('f.txt');", 4),
    ],
)
def test_what_may_set_a_value_stops_until_values_answers(read, tmp_path, matlab, line):
    savemat(tmp_path / "saved.mat", {"x": 2.0})
    files = {"change.m": "function x = change(y)\nset_param_value('b', y);"}
    text = ar(f"a = 0.5;\n{matlab}")
    with pytest.raises(bj.ModelError, match=f"m.mod, line {line}, column .*values="):
        read(text, files)
    assert solved(read(text, values={"b": 3})).steady_state["y"] == pytest.approx(6)


@pytest.mark.parametrize("matlab", ["M_.Sigma_e(1, 1) = 4;", "Sigma_e = [4];"])
def test_a_covariance_matrix_in_matlab_needs_its_own_values(read, matlab):
    with pytest.raises(bj.ModelError, match=r"line 5, .*standard deviation 'e'"):
        read(ar(tail=matlab), values={"b": 1})
    assert read(ar(tail=matlab), values={"e": 2}).params["e"] == 2


TWO = """var y w; varexo e u; model; y = e; w = u; end; varobs y w;
shocks; var e = 1; var u = 1; end;
"""


@pytest.mark.parametrize(
    "matlab", ["M_.Sigma_e(2, 1) = 0.5;", "M_.Sigma_e = f(1);", "M_.Sigma_e(i, j) = 1;"]
)
@pytest.mark.parametrize("pair", [{"cov e, u": 1.0}, {"corr u, e": 0.5}])
def test_a_covariance_in_matlab_is_asked_for_and_used(read, matlab, pair):
    sds = {"e": 2, "u": 1}
    with pytest.raises(bj.ModelError, match=r"line 3, .*'cov e, u'.*Sigma_e"):
        read(TWO + matlab, values=sds)
    mod = read(TWO + matlab, values=sds | pair)
    assert solved(mod).responses(0)["e", "w"].iloc[0] == pytest.approx(0.5)


def test_a_measurement_error_in_matlab_is_asked_for(read):
    with pytest.raises(bj.ModelError, match=r"line 3, .*deviation 'y'.*M_\.H"):
        read(TWO + "M_.H(k, k) = 1;")
    assert read(TWO + "M_.H(k, k) = 1;", values={"y": 1, "w": 0}).params["y"] == 1


def test_an_error_that_is_reached_stops_the_file(read):
    with pytest.raises(bj.ModelError, match=r"line 3, .*stops itself"):
        read(ar("a = 0.5; b = 1;\nif a < 1, error('low'); end"))


@pytest.mark.parametrize(
    "tail",
    [
        "if exist('done'), return, end\nstoch_simul;",
        "for i = 1:2, if f(i), continue, end\nstoch_simul;\nend",
        "if f(1)\noptions_.loglinear = 1;\nend",
    ],
)
def test_what_matlab_may_not_reach_warns(read, tail):
    with pytest.warns(bj.BridgeWarning, match="line 6, .*taken to run.*line 5"):
        read(ar(tail=tail))


def test_a_command_under_an_open_condition_warns(read):
    with pytest.warns(bj.BridgeWarning, match="line 6, .*condition at line 5"):
        read(ar(tail="if strcmp(rule, 'a')\nstoch_simul;\nend"))


def test_given_values_reach_what_depends_on_them(read):
    mod = read(ar("x = f(1);\na = x; b = 2*a;"), values={"x": 0.25, "e": 3})
    assert mod.params == {"a": 0.25, "b": 0.5, "e": 3}
    with pytest.raises(bj.ModelError, match="Unknown name in values 'aa'"):
        read(ar(), values={"aa": 1})


def test_values_are_those_at_the_first_command(read):
    tail = "for i = 2:5\nset_param_value('b', i);\nstoch_simul;\nend\nb = 9; eval(x)"
    assert read(ar(tail=tail)).params["b"] == 2


def test_a_steady_state_in_matlab_needs_a_function(read, tmp_path):
    text = ar("a = 0.5;")
    with pytest.raises(
        bj.ModelError, match=r"line 3, .*m_steadystate.m.*steady_state="
    ):
        read(text, {"m_steadystate.m": "function ys = m_steadystate()"})
    mod = read(text, steady_state=lambda p: {"y": 4.0, "b": 4 * (1 - p.a)})
    assert mod.params["b"] == 2
    assert bj.solve(mod.model, {"a": 0.1}).steady_state["y"] == pytest.approx(4)
    with pytest.raises(bj.ModelError, match="Unknown variable or parameter"):
        read(ar(), steady_state=lambda p: {"z": 1.0})


def test_no_text_is_executed(read, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    attempts = "system('touch made');\n!touch made\nx = __import__('os').mkdir('made');"
    assert read(ar(f"a = 0.5; b = 1;\n{attempts}"), values={}).params["b"] == 1
    assert not (tmp_path / "made").exists()
