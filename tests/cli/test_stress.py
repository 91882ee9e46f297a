import argparse
import html

import numpy as np
import pandas as pd
import pytest

import bridgejax as bj
from bridgejax.cli import main
from bridgejax.cli.stress import add_command
from bridgejax.cli.stress.choices import choose
from bridgejax.cli.stress.inputs import Case, ScenarioFile
from bridgejax.data.spreadsheets import as_text
from tests.support import SIGMAS, VAR_DATA, quarterly, shared


def stress(*arguments):
    return main(["--no-cache", "stress", *map(str, arguments)])


def federal_reserve(name):
    return shared(f"data/downloads/2022-table_{name}_domestic.csv")


def quantiles(folder, suffix=""):
    return pd.read_csv(folder / f"quantiles{suffix}.csv", index_col=[0, 1])


@pytest.mark.long
def test_four_filled_columns_predict_the_federal_reserve_s_others(tmp_path, capsys):
    whole = pd.read_csv(
        federal_reserve("3a_supervisory_severely_adverse"), index_col=[0, 1]
    )
    filled = list(whole.filter(regex="^(Real GDP|Unemployment|Dow|House)"))
    free = whole.columns.difference(filled)
    scenario = tmp_path / "four.csv"
    whole[filled].reindex(columns=whole.columns).to_csv(scenario)
    folder = tmp_path / "results"
    history = federal_reserve("1a_historic")
    assert stress(history, scenario, "--draws", 1000, "--output", folder) == 0
    out, err = capsys.readouterr()
    assert "Imposed 52 values" in out and not err

    table = quantiles(folder)
    low, median, high = (table[x].unstack(0) for x in ("5%", "50%", "95%"))
    np.testing.assert_allclose(median[filled], whole[filled], rtol=1e-5)
    withheld = whole[free].to_numpy()
    assert ((low[free] <= withheld) & (withheld <= high[free])).mean(axis=None) >= 0.85
    assert (low.filter(regex="Treasury|yield|Mortgage|Prime|Level") >= 0).all(axis=None)

    completed = pd.read_csv(folder / "completed.csv", index_col=[0, 1])
    pd.testing.assert_frame_equal(completed[filled], whole[filled])
    np.testing.assert_allclose(completed[free], median[free], rtol=1e-3, atol=0.01)
    assert pd.read_csv(folder / "plausibility.csv")["shock_size"][0] > 52**0.5
    for name in ("fan-chart.png", "report.html", "report.xlsx"):
        assert (folder / name).exists()


@pytest.mark.long
def test_the_default_tells_the_federal_reserve_s_story(tmp_path, capsys):
    files = map(federal_reserve, ("1a_historic", "3a_supervisory_severely_adverse"))
    assert stress(*files, "--draws", 500, "--output", tmp_path) == 0
    out, err = capsys.readouterr()
    assert "breaks an order" not in out and "Left free" in out and not err
    median = quantiles(tmp_path)["50%"].unstack(0)
    assert median["House Price Index (Level)"].min() < 0.8 * 268
    treasuries = median.filter(regex="Treasury").max(axis=1)
    assert (median["BBB corporate yield"] > treasuries).all()


@pytest.mark.long
def test_a_broken_order_is_flagged_and_a_complete_table_mends_it(tmp_path, capsys):
    """The model has no link between the two rates, and none from growth to prices."""
    names = ["Real GDP growth", "safe", "risky", "prices"]
    noise = np.random.default_rng(0).normal(0, 0.2, (44, 4))
    history = quarterly(noise + np.array([-1, 2, 4, -5]), names)
    history[:40].to_csv(tmp_path / "history.csv")
    flags = ["--lags", 1, "--draws", 200, "--no-floor", "--output", tmp_path / "out"]

    def run(table, source="history.csv", flags=flags):
        table.to_csv(tmp_path / "scenario.csv")
        assert stress(tmp_path / source, tmp_path / "scenario.csv", *flags) == 0
        return " ".join(capsys.readouterr().out.split())

    assert "breaks an order" not in run(history[40:][["safe"]])
    saved = bj.load(tmp_path / "out" / "posterior.bjx")
    pd.testing.assert_frame_equal(saved.data, history[:40], check_names=False)

    again = {"source": "out/posterior.bjx", "flags": flags[2:4] + flags[5:]}
    out = run(history[40:][["risky"]].assign(risky=[4, 4, 1.5, 4]), **again)
    assert "risky is below safe at one date, most of all in 2000Q3" in out
    assert "risky is below safe" in (tmp_path / "out" / "report.html").read_text()

    out = run(history[40:].assign(prices=-7.0), **again)
    assert "paths of prices are imposed too" in out and "Left free: safe, risky." in out
    np.testing.assert_allclose(quantiles(tmp_path / "out").loc["prices", "50%"], -7)


def choices_for(history, *flags, least=None):
    parser = argparse.ArgumentParser()
    add_command(parser.add_subparsers())
    options = parser.parse_args(["stress", "a", "b", *flags])
    return choose(history, pd.Series(least, dtype=float), options)


def test_the_rules_read_the_numbers_and_a_flag_overrides_each():
    random = np.random.default_rng(0)
    time = np.arange(120)
    wave = np.cos(time / 30)
    history = pd.DataFrame(
        {
            "Índice": 100 + 20 * wave,
            "Deflator": 0.5 * np.exp(0.01 * time),
            "Paro": 8 + 3 * wave,
            "Euribor": np.maximum(4 * wave, -0.5),
            "Saldo": 4 * wave,
            "Crecimiento": 4 + random.uniform(-2, 2, 120),
            "Diferencial": random.lognormal(size=120),
        },
        pd.period_range("1995Q1", periods=120, freq="Q"),
    )
    choices = choices_for(history)
    assert choices.logged == ["Índice", "Deflator"]
    assert choices.floors == {"Paro": 0, "Euribor": -0.5, "Diferencial": 0}
    assert set(history) - set(choices.persistent) == {"Crecimiento", "Diferencial"}
    assert choices.pandemic == "drop"
    assert choices_for(history[:"2019"]).pandemic is None

    lowered = choices_for(history, least={"Euribor": -0.75, "Índice": -3, "Paro": -2})
    assert lowered.logged == ["Deflator"]
    assert lowered.floors == {"Euribor": -0.75, "Diferencial": 0}
    assert lowered.unbounded == ["Índice", "Paro"]

    flags = "--log paro --no-log deflator --floor Saldo=-4,5 --no-floor"
    flags += " --persistent Crecimiento"
    own = choices_for(history, *flags.split(), "--pandemic", "estimate")
    assert (own.logged, own.floors) == (["Índice", "Paro"], {"Saldo": -4.5})
    assert "Crecimiento" in own.persistent and own.pandemic == "estimate"
    with pytest.raises(bj.ModelError, match="contradict each other about Paro"):
        choices_for(history, "--log", "Paro", "--no-log", "paro")


def test_a_path_in_other_units_than_its_history_gives_a_warning():
    history = pd.DataFrame({"u": [4.0, 9.0]})

    def check(*values):
        file = ScenarioFile(None, None, "bad")
        Case(file, pd.DataFrame({"u": values}), ["u"], False).check_units(history)

    check(0.5, 30.0)
    check(0.0, 0.0)
    for values in ((0.07, 0.1), (700.0, 1000.0)):
        with pytest.warns(bj.BridgeWarning, match="same units"):
            check(*values)


def test_sheets_with_a_baseline_years_and_a_complete_table(tmp_path, capsys):
    data = VAR_DATA.rename(columns={"y": "Real GDP growth"})
    book = tmp_path / "all.xlsx"
    with pd.ExcelWriter(book) as writer:
        data[:"2003Q2"].rename(str).to_excel(writer, sheet_name="Daten")
        pd.DataFrame({"r": [1.0, 2.0]}, [2003, 2004]).to_excel(
            writer, sheet_name="Jahre"
        )
        data["2003Q3":].rename(str).to_excel(writer, sheet_name="Basis")
        pd.DataFrame().to_excel(writer, sheet_name="leer")
    folder = tmp_path / "results"
    arguments = [book, book, "--lags", 1, "--draws", 200, "--output", folder]
    assert stress(*arguments) == 1
    assert "--history-sheet" in capsys.readouterr().err
    assert stress(*arguments, "--history-sheet", "Daten", "--baseline", "basis") == 0
    out, err = capsys.readouterr()
    assert (
        "Left free: p, r." in out and "12 values of the free series" in out and not err
    )

    rates = quantiles(folder).loc["r", "mean"]
    assert rates[:2].sum() + data["r"]["2003Q1":"2003Q2"].sum() == pytest.approx(
        4, abs=1e-4
    )
    assert rates[2:].mean() == pytest.approx(2, abs=1e-4)
    completed = bj.read_table(folder / "completed.xlsx")
    assert list(completed) == ["r", "Real GDP growth", "p"] and completed.notna().all(
        axis=None
    )

    beside = pd.read_csv(folder / "left-free-basis.csv", index_col=[0, 1])
    np.testing.assert_allclose(beside.loc["p", "scenario"], data["p"][-6:], rtol=1e-5)
    assert beside["50%"].equals(quantiles(folder, "-basis").loc[["p", "r"], "50%"])
    assert "Jahre less Basis" in (folder / "report.html").read_text()


@pytest.mark.filterwarnings("default::bridgejax.BridgeWarning")
def test_a_saved_posterior_takes_the_place_of_the_bvar(tmp_path, capsys):
    point = {
        "intercept": [0, 0],
        "ar": np.zeros((1, 2, 2)),
        "cov": [[1, 0.8], [0.8, 1]],
    }
    bj.Posterior.at(bj.models.var(["y", "r"], 1), point, VAR_DATA).save(tmp_path / "p")
    scenario = tmp_path / "scenario.csv"
    scenario.write_text("Datum;R;Öl\n2005Q1;2,5;1\n2005Q2;;1\n2005Q3;100;1\n", "utf-8")
    folder = tmp_path / "results"
    assert stress(tmp_path / "p", scenario, "--lags", 2, "--output", folder) == 0
    warnings = capsys.readouterr().err.splitlines()
    page = (folder / "report.html").read_text()
    for line, words in zip(warnings, ("--lags is ignored", "Öl", "units"), strict=True):
        assert words in line and line.removeprefix("bridgejax: warning: ") in page

    y = quantiles(folder).loc["y"]
    np.testing.assert_allclose(y["mean"], [2, 0, 80], atol=SIGMAS / np.sqrt(4000))
    assert (folder / "completed.csv").read_text("utf-8-sig").startswith("Datum;R;Öl;y")

    baseline = tmp_path / "calm.csv"
    baseline.write_text("date,r,y\n2005Q1,0,0\n")
    scenario.write_text("date,r,y\n2005Q1,1,9\n2005Q2,,\n2005Q3,1,-8\n")
    flags = ["--baseline", baseline, "--condition-on", "r", "--output", folder]
    assert stress(tmp_path / "p", scenario, *flags) == 0
    answer = html.unescape((folder / "report.html").read_text().split("Charts")[0])
    assert "about y: 2 of the file's 2 values lie outside" in answer
    assert "In 2005Q3 the file has \N{MINUS SIGN}8, and the model 0.8." in answer
    of_baseline = answer.partition("The baseline: calm")[2]
    assert "Nothing is imposed from 2005Q2 to 2005Q3." in of_baseline
    assert "values of y are not imposed" in of_baseline

    numbered = VAR_DATA.reset_index(drop=True)
    bj.Posterior.at(bj.models.var(["y", "r"], 1), point, numbered).save(tmp_path / "n")
    assert stress(tmp_path / "n", scenario, "--output", folder) == 1
    assert "no calendar dates" in capsys.readouterr().err

    scenario.write_text("date,r\n2004Q4,1\n2005Q1,1\n")
    assert stress(tmp_path / "p", scenario, "--output", folder) == 1
    assert "data end at 2004Q4" in capsys.readouterr().err


def test_errors_are_one_line_and_names_stay_text(tmp_path, capsys):
    data = VAR_DATA.rename(columns={"y": "=cmd()"})
    history = tmp_path / "history.csv"
    scenario = tmp_path / "scenario.csv"
    data[:-2].to_csv(history)
    data[-2:][["r", "p"]].assign(p=np.nan).to_csv(scenario)
    arguments = [history, scenario, "--lags", 1, "--output", tmp_path]
    for more, message in (
        (["--variables", "gdp"], "Unknown column 'gdp'"),
        (["--condition-on", "p"], "no value for p"),
        (["--lags", 0], "lags must be"),
        (["--lags", 10**20], "history has only 58 rows"),
        (["--draws", 10**12], "--draws is 1,000,000,000,000, above the limit"),
        (["--seed", 10**20], "--seed must fit"),
        (["--output", history], "File exists"),
        (["--floor", "r"], "NAME=VALUE"),
        (["--floor", "r=50"], "below the model's floor of 50"),
        (["--log", "r"], "has no log"),
        (["--sheet", "one"], "Unknown sheet"),
        (["--baseline", "calm"], "in --baseline"),
        (["--baseline", scenario], "only scenario is the baseline"),
    ):
        assert stress(*arguments, *more) == 1
        error = capsys.readouterr().err
        assert message in error
        assert error.count("\n") == 1

    data.to_csv(tmp_path / "report-data.csv")
    (tmp_path / "left-free.csv").write_text("an earlier run's")
    assert stress(tmp_path / "report-data.csv", *arguments[1:], "--draws", 200) == 0
    assert "values from 2004Q3 on are not used" in capsys.readouterr().out
    assert not (tmp_path / "left-free.csv").exists()
    lines = (tmp_path / "quantiles.csv").read_text().splitlines()
    assert lines[1].startswith("'=cmd(),2004Q3")
    assert as_text("@x") == "'@x"
    assert as_text("1-2") == "'1-2"
    assert as_text("3-month rate") == "3-month rate"

    assert stress(history, tmp_path / "completed.csv", "--output", tmp_path) == 1
    assert "could replace" in capsys.readouterr().err


def test_an_empty_series_and_a_link_to_an_input_are_named(tmp_path, capsys):
    history, scenario, folder = (tmp_path / x for x in ("h.csv", "s.csv", "out"))
    VAR_DATA[:-4].assign(survey=np.nan).to_csv(history)
    VAR_DATA.iloc[-4:, :1].to_csv(scenario)
    flags = ["--output", folder, "--variables", "survey"]
    assert stress(history, scenario, *flags) == 1
    assert "no value of survey" in capsys.readouterr().err
    (folder / "completed.csv").symlink_to(scenario)
    assert stress(history, scenario, *flags) == 1
    assert "could replace" in capsys.readouterr().err
