import numpy as np
import pandas as pd
import pytest

import bridgejax as bj
from bridgejax.cli import main

MODEL = """var y (long_name='Output') r; varexo e u; parameters a b;
a = @{A}; b = from_matlab();
model; y = a*y(-1) - r + b + e; r = u; end;
shocks; var e = 1; var u; stderr 0.5; end;
"""


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(commands, *options):
        (tmp_path / "m.mod").write_text(MODEL + commands)
        settings = ["-DA=0.5", "--value", "b=1", "--draws", "512", *options]
        code = main(["--no-cache", "dynare", "m.mod", *settings])
        out, err = capsys.readouterr()
        return code, " ".join(out.split()), err

    return run


def table(name):
    return pd.read_csv(f"m-results/{name}.csv", index_col=[0, 1])


def test_the_commands_of_a_calibrated_model(run):
    code, out, err = run("""steady; check; stoch_simul(irf=3, periods=99) y;
    disp(1)
    histval; y(0) = 4; end;
    conditional_forecast_paths; var y; periods 1:2; values 0; end;
    conditional_forecast(parameter_set=calibration, controlled_varexo=(u), periods=3);
    a = 0.9; stoch_simul(nograph, noprint); extended_path;""")
    assert code == 0 and not err
    assert (
        "STEADY-STATE RESULTS y 2.000000" in out and "rank condition is verified" in out
    )
    assert "Constant 2.000000 y(-1) 0.500000 e 1.000000 u -1.000000" in out
    assert f"y 2.0000 {(1.25 / 0.75) ** 0.5:.4f}" in out and "y 80.00 20.00" in out
    assert "periods is no more than drop" in out and "MATLAB in m.mod, lines 6" in out
    assert "line 10: extended_path (an extended path is not supported)" in out
    assert table("stoch_simul-responses").loc["u", "y"].tolist() == [
        -0.5,
        -0.25,
        -0.125,
    ]
    assert table("stoch_simul-2-responses").loc["e", "y"].iloc[1] == 0.9
    # The rate offsets what is left of y(0), the constant and the other shock.
    rate = table("conditional_forecast-paths").loc["r"]
    np.testing.assert_allclose(rate["mean"], [3, 1, 0], atol=4 / 512**0.5)
    np.testing.assert_allclose(rate["sd"], [1, 1, 0.5], rtol=4 / 1024**0.5)


def test_the_commands_that_follow_an_estimation(run, tmp_path):
    y = 3 + np.random.default_rng(0).normal(size=12)
    pd.DataFrame({"y": y}).to_csv("d.csv", index=False)
    commands = """estimated_params; a, beta_pdf, 0.5, 0.1; end; varobs y;
    estimation(datafile=d, forecast=0, mode_file=m_mode);
    shock_decomposition y; forecast(periods=2) y;
    stoch_simul(irf=2, nograph, noprint);"""
    code, out, err = run(commands, "--particles", "256")
    assert code == 0 and not err and "Log data density" in out
    mean = bj.load("m-results/estimation-posterior.bjx").params["a"].mean()
    assert table("stoch_simul-responses").loc["e", "y"].iloc[1] == pytest.approx(
        mean, 1e-5
    )
    np.testing.assert_allclose(
        table("shock_decomposition-contributions").sum(axis=1), y, 1e-4
    )
    first = table("forecast-paths").loc["y"].iloc[0]
    assert abs(first["mean"] - 1 - mean * y[-1]) < 4 * first["sd"] / 512**0.5
    assert len(list(tmp_path.glob("m-results/*.png"))) == 3


def test_controlled_shocks_are_paired_with_the_variables_as_declared(run):
    code, _, _ = run("""conditional_forecast_paths;
    var r; periods 1:2; values 1; var y; periods 1; values 0; end;
    conditional_forecast(controlled_varexo=(e, u), periods=2);""")
    assert code == 0
    assert table("conditional_forecast-paths").loc["r", "mean"].tolist() == [1, 1]


def test_a_failure_names_the_command_and_the_roots(run):
    code, out, err = run("a = 2;\nsteady; check;\nstoch_simul;")
    assert code == 1 and "y -1.000000" in out and "explosive" in out
    assert "m.mod, line 7, column 1: " in err and "1 unstable root for 0" in err


@pytest.mark.parametrize(
    ("commands", "name"),
    [
        ("options_.irf_opt.diagonal_only = 1;\nstoch_simul(nomoments);", "irf_opt"),
        ("stoch_simul(one_sided_hp_filter=9);", "one_sided_hp_filter"),
        ("smoother2histval;\nforecast;", "smoother2histval"),
        ("histval_file(datafile='last.csv');\nforecast;", "histval_file"),
        ("M_.endo_histval = [1; 0];\nforecast;", "M_.endo_histval"),
        ("forecast(parameter_set=prior_mode);", "parameter_set=prior_mode"),
    ],
)
def test_what_would_change_a_table_is_refused(run, commands, name):
    code, _, err = run(commands)
    assert code == 1 and "line 5, column" in err and name in err


def test_blocks_act_where_they_stand_and_return_ends_the_file(run):
    code, out, _ = run("""histval_file(datafile='last.csv'); histval; y(0) = 9; end;
    histval; r(0) = 0; end;
    conditional_forecast_paths; var y; periods 1; values (a); end;
    a = 0.25; conditional_forecast(controlled_varexo=(u), periods=1);
    return
    stoch_simul;""")
    assert code == 0 and "all after the return at line 9" in out
    assert "stoch_simul" not in out
    means = table("conditional_forecast-paths")["mean"]
    assert means["y"].iloc[0] == 0.5
    assert means["r"].iloc[0] == pytest.approx(1 - 0.5, abs=1e-9)


def test_perfect_foresight_is_tabled_and_drawn(run, tmp_path):
    code, out, err = run("""steady; shocks; var u; periods 2; values 1; end;
    perfect_foresight_setup(periods=30); perfect_foresight_solver; rplot y u;""")
    assert code == 0 and not err and "perfect_foresight_setup" not in out
    assert "y 2.000000 1.000000 1.500000 1.750000" in out
    path = pd.read_csv("m-results/perfect_foresight_solver-path.csv", index_col=0)
    assert path.loc["u"].tolist() == [0, 1] + [0] * 28
    assert (tmp_path / "m-results" / "rplot-paths.png").exists()


def test_shocks_are_added_up_by_groups(run):
    pd.DataFrame({"y": [1.0, 3.0, 2.5]}).to_csv("d.csv", index=False)
    code, _, err = run("""varobs y; shock_groups(name=g); 'all shocks' = e, u; end;
    shock_decomposition(datafile=d, use_shock_groups=g, nograph) y;""")
    parts = table("shock_decomposition-contributions")
    assert code == 0 and not err and list(parts) == ["all shocks", "other"]
    np.testing.assert_allclose(parts.sum(axis=1), [1, 3, 2.5], 1e-4)
    # The first deviation, -1, splits as the variances of the shocks and of y(0) do.
    np.testing.assert_allclose(parts["all shocks"], [-0.75, 1.125, 0.5625], 1e-5)
