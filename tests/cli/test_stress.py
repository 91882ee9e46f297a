import numpy as np
import pandas as pd

from bridgejax.cli import main
from bridgejax.cli.output import as_text
from tests.support import VAR_DATA, shared


def stress(*arguments):
    return main(["--no-cache", "stress", *map(str, arguments)])


def test_stress_on_the_federal_reserve_files(tmp_path, capsys):
    history, scenario = (
        shared(f"data/downloads/2022-table_{name}_domestic.csv")
        for name in ("1a_historic", "3a_supervisory_severely_adverse")
    )
    variables = [
        "real gdp growth",
        "Unemployment rate",
        "CPI inflation rate",
        "BBB corporate yield",
    ]
    options = ["--variables", *variables, "--draws", 500, "--output", tmp_path]
    assert stress(history, scenario, *options) == 0

    table = pd.read_csv(tmp_path / "quantiles.csv", index_col=[0, 1])
    np.testing.assert_allclose(
        table.loc["Unemployment rate", "50%"],
        pd.read_csv(scenario)["Unemployment rate"],
    )
    assert table.loc["CPI inflation rate", "sd"].between(1, 4).all()
    assert (tmp_path / "fan-chart.png").exists()
    assert pd.read_csv(tmp_path / "plausibility.csv")["shock_size"][0] > 26**0.5
    assert not capsys.readouterr().err


def test_errors_are_one_line_and_names_stay_text(tmp_path, capsys):
    data = VAR_DATA.rename(columns={"y": "=cmd()"})
    history = tmp_path / "history.csv"
    scenario = tmp_path / "scenario.csv"
    data[:-2].to_csv(history)
    data[-2:][["r"]].to_csv(scenario)
    arguments = [history, scenario, "--lags", 1, "--output", tmp_path]
    for more, message in (
        (["--variables", "gdp"], "Unknown column 'gdp'"),
        (["--lags", 0], "lags must be"),
        (["--lags", 10**20], "history has only 58 rows"),
        (["--draws", 10**12], "--draws is 1,000,000,000,000, above the limit"),
        (["--seed", 10**20], "--seed must fit"),
        (["--output", history], "File exists"),
    ):
        assert stress(*arguments, *more) == 1
        error = capsys.readouterr().err
        assert message in error
        assert error.count("\n") == 1

    assert stress(*arguments, "--draws", 50) == 0
    lines = (tmp_path / "quantiles.csv").read_text().splitlines()
    assert lines[1].startswith("'=cmd(),2004Q3")
    assert as_text("@x") == "'@x"
    assert as_text("1-2") == "'1-2"
    assert as_text("3-month rate") == "3-month rate"


def test_empty_cells_that_stop_a_stress_test_are_named(tmp_path, capsys):
    data = VAR_DATA[-24:].set_axis(pd.period_range("2017Q1", periods=24, freq="Q"))
    history = tmp_path / "history.csv"
    scenario = tmp_path / "scenario.csv"
    gappy = data[:-2].copy()
    gappy.loc["2019Q1", "y"] = np.nan
    gappy.to_csv(history)
    for paths, message in (
        (data[-2:], "lacks y at 2019Q1"),
        (data[-2:].assign(r=np.nan), "no value for r"),
    ):
        paths.to_csv(scenario)
        assert stress(history, scenario, "--lags", 1, "--output", tmp_path) == 1
        assert message in capsys.readouterr().err
