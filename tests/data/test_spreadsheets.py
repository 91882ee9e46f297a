import datetime

import openpyxl
import pandas as pd
import pytest
from numpy import nan

import bridgejax as bj
from bridgejax.data.spreadsheets import write_completed
from bridgejax.data.tables import read_file
from tests.data.clean import assert_table


def complete(path, columns):
    source = read_file(path)
    values = pd.DataFrame(columns, source.table.index)
    return write_completed(source, values, path.with_name("completed v1.2"))


def lines(path):
    return " / ".join(path.read_text("utf-8-sig").splitlines())


@pytest.mark.parametrize(
    ("content", "columns", "expected"),
    [
        pytest.param(
            "Titel;; / Datum;a;b / Q2 2020;1,5; / Q1 2020;2,5;7",
            {"B ": [nan, 12.3456]},
            "Titel;; / Datum;a;b / Q2 2020;1,5;12,35 / Q1 2020;2,5;7",
            id="decimal comma",
        ),
        pytest.param(
            "name,2025,2026 / a,1,2 / b,,",
            {"b": [10, 20], "c": [30, -0.0001]},
            "name,2025,2026 / a,1,2 / b,10.00,20.00 / c,30.00,0.00",
            id="dates across",
        ),
        pytest.param(
            "year,quarter,a / 2020,1,1 / ,2,2",
            {"new": [nan, 20]},
            "year,quarter,a,new / 2020,1,1, / ,2,2,20.00",
            id="new column",
        ),
        pytest.param(
            "date,x,X / 2020,1,7% / 2021,2,",
            {"X": [nan, 0.5]},
            "date,x,X / 2020,1,7% / 2021,2,0.5000%",
            id="percent signs",
        ),
        pytest.param(
            "date;geo;value / 2020;FR;1,5 / 2021;FR;2 / 2020;DE;3,125",
            {"FR": [nan, 25], "de": [nan, 40.5], "AT": [50, nan]},
            "date;FR;DE;AT / 2020;1,5;3,1250;50,00 / 2021;25,00;40,50;",
            id="long table",
        ),
        pytest.param(
            "=1+1, / date,=a / 2020,-1 / 2021,-",
            {"@b": [-10, nan]},
            "'=1+1,, / date,'=a,'@b / 2020,-1,-10.00 / 2021,-,",
            id="formulas",
        ),
    ],
)
def test_a_text_file_keeps_its_layout(text_file, content, columns, expected):
    path = complete(text_file(content), columns)
    assert path.name == "completed v1.2.csv"
    assert lines(path) == expected


def test_three_decimals_do_not_make_the_file_ambiguous(text_file):
    path = complete(text_file("date,a,b / 2020,1, / 2021,2,"), {"b": [1.234, 5.678]})
    assert_table(bj.read_table(path), "2020", {"a": [1, 2], "b": [1.234, 5.678]})


def test_a_workbook_keeps_its_percent_cells_and_its_text(workbook):
    rows = [
        ["date", "rate"],
        [datetime.date(2020, 3, 31), (0.07, "0.0%")],
        [datetime.date(2020, 6, 30), None],
    ]
    path = complete(workbook(data=rows), {"rate": [nan, 8.125], "=1+1": [1, 2]})
    assert_table(bj.read_table(path), "2020Q1", {"rate": [7, 8.125], "=1+1": [1, 2]})
    sheet = openpyxl.load_workbook(path).active
    assert sheet["B3"].value == 0.08125
    assert "%" in sheet["B3"].number_format
    assert sheet["A2"].number_format == "yyyy-mm-dd"
    assert sheet["C1"].data_type == "s"


def test_a_long_workbook_becomes_a_wide_one(workbook):
    rows = [["date", "geo", "value"], [2020, "a", 1], [2021, "a", 2], [2020, "b", 3]]
    path = complete(workbook(data=rows), {"b": [nan, 4]})
    assert_table(bj.read_table(path), "2020", {"a": [1, 2], "b": [3, 4]})
