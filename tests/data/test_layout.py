"""Where the dates, the names and the values stand."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy import nan

import bridgejax as bj
from tests.data.clean import assert_table
from tests.support import shared

X = {"x": [1, 2]}
TWO = {"DE": [1, 2], "FR": [3, 4]}
DISJOINT = {"DE": [1, nan], "FR": [nan, 2]}


@pytest.mark.parametrize(
    ("content", "start", "columns"),
    [
        ("Jahr;Quartal;x / 2020;4;1 / 2021;1;2", "2020Q4", X),
        ("Año;Trim;x / 2020;I;1 / ;II;2", "2020Q1", X),
        ("année;mois;x / 2020;janvier;1 / 2020;février;2", "2020-01", X),
        ("year,quarter,x / 2020,2020Q1,1 / 2020,2020Q2,2", "2020Q1", X),
        ("Year,Period,x / 2020,M01,1 / 2020,M02,2", "2020-01", X),
        ("date,DE,time,FR / 2020Q1,1,2020,3 / 2020Q2,2,2020,4", "2020Q1", TWO),
        (
            "d,Jahr,Monat / 2020-01,2020,1 / 2020-02,2020,2",
            "2020-01",
            {"Jahr": [2020, 2020], "Monat": [1, 2]},
        ),
        ("date,1,10 / 2020Q1,1,3 / 2020Q2,2,4", "2020Q1", {"1": [1, 2], "10": [3, 4]}),
        ("date,DE,date,FR / 2020Q1,1,2020Q1,3 / 2020Q2,2,2020Q2,4", "2020Q1", TWO),
    ],
)
def test_dates_down(text_file, content, start, columns):
    assert_table(bj.read_table(text_file(content)), start, columns)


@pytest.mark.parametrize(
    ("content", "start", "columns"),
    [
        ("name,2025,2026 / DE,1,2 / FR,3,4", "2025", TWO),
        (
            "case,name,2025Q1,2025Q2 / a,x,1,1 / ,y,2,2 / b,x,3,3 / ,y,4,4",
            "2025Q1",
            {"a.x": [1, 1], "a.y": [2, 2], "b.x": [3, 3], "b.y": [4, 4]},
        ),
        ("name,2025Q1,2025Q2 / x,1,2", "2025Q1", X),
        ("Title /  / unit,geo,2025,2026,Mean / %,DE,1,2,1 / %,FR,3,4,3", "2025", TWO),
        ("name,2025,2026 / DE,1,2 / name,2025,2026 / FR,3,4", "2025", TWO),
        (",2020,,2021 / ,Q3,Q4,Q1 / x,1,2,3", "2020Q3", {"x": [1, 2, 3]}),
        ("freq,geo\\TIME\t2020\t2021 / A,DE\t1 p\t2 / A,FR\t3\t4 e", "2020", TWO),
    ],
)
def test_dates_across(text_file, content, start, columns):
    assert_table(bj.read_table(text_file(content)), start, columns)


@pytest.mark.parametrize(
    ("content", "columns"),
    [
        ("Jahr;Land;Wert / 2020;DE;1 / 2020;FR;3 / 2021;DE;2 / 2021;FR;4", TWO),
        (
            "date,item,OBS_VALUE / 2020,M1,1 / 2020,M2,3 / 2021,M1,2 / 2021,M2,4",
            {"M1": [1, 2], "M2": [3, 4]},
        ),
        ("geo,year,x / DE,2020,1 / DE,2021,2 / FR,2020,3 / FR,2021,4", TWO),
        ("date,geo,OBS_VALUE / 2020,DE,1 / 2021,FR,2", DISJOINT),
        ("date,geo,OBS_VALUE,Flag / 2020,DE,1, / 2021,DE,2,p", {"OBS_VALUE": [1, 2]}),
        (
            "date,geo,unit,OBS_VALUE / 2020,DE,pc,1 / 2020,DE,eur,3 / 2021,FR,pc,2",
            {"DE.pc": [1, nan], "DE.eur": [3, nan], "FR.pc": [nan, 2]},
        ),
        (
            "date,status,OBS_VALUE / 2020,DE,1 / 2021,DE,2 / 2020,FR,3 / 2021,FR,4",
            TWO,
        ),
        (
            "date,id,value / 2020,134,1 / 2021,134,2 / 2020,132,3 / 2021,132,4",
            {"134": [1, 2], "132": [3, 4]},
        ),
        (
            "geo,year,value,y / DE,2020,1,5 / DE,2021,2,6 / FR,2020,3,7 / FR,2021,4,8",
            {"DE.value": [1, 2], "DE.y": [5, 6], "FR.value": [3, 4], "FR.y": [7, 8]},
        ),
        (
            "LAST UPDATE,TIME_PERIOD,OBS_VALUE / 12/03/24,2020,1 / 12/03/24,2021,2",
            {"OBS_VALUE": [1, 2]},
        ),
    ],
)
def test_long_tables(text_file, content, columns):
    assert_table(bj.read_table(text_file(content)), "2020", columns)


def test_the_headed_dates_win_over_those_of_release(text_file):
    path = text_file("out,date,x / 2024-01-05,2020-01-01,1 / 2024-02-05,2020-04-01,2")
    assert_table(bj.read_table(path)[["x"]], "2020Q1", X)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("date,a,date,b / 2020Q1,1,2019Q1,5 / 2020Q2,2,2019Q2,6", "different dates"),
        ("date,a / 2020Q1,1 /  / date,b / 2020Q2,5", "Row 4 begins a table"),
        ("date,a,b / 2020Q1,1,2 / date,b,a / 2020Q2,2,1", "Row 3 begins a table"),
        ("n,2019,2020 / a,1,2 / n,2021,2022 / b,3,4", "Row 3 begins a table"),
        ("n,2019,2020,2021 / a,1,5,2,5,3,5", "Column 5 has numbers but no date"),
        ("n,2019,2020,2021", "No series"),
        ("year,x / 2008-09,1 / 2009-10,2", "fiscal years"),
        ("time,x / 5000,1 / 5001,2 / 5002,3", "No column holds dates"),
        (
            "date,x,remark / 2017,1,a / 2018,1,b / 2019,1,c / 2020,2,d / 2020,3,e",
            "2020 appears more than once",
        ),
    ],
)
def test_what_would_be_misread_is_refused(text_file, content, message):
    with pytest.raises(bj.DataError, match=message):
        bj.read_table(text_file(content))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("date,x / 2O20Q1,1 / 2020Q2,2 / 2020Q3,3", "'2O20Q1' is not a date"),
        ("n,2020Q2,2020Q3,2020Q4,2020Q5 / x,1,2,3,4", "'2020Q5' is not a date"),
        ("date,x / 2020Q1,7% / 2020Q2,0.071", "If it means 7.1%"),
        ("date,x / 2019-12-31T23:00:00Z,1 / 2020-03-31T22:00:00Z,2", "a period early"),
        ("date,geo,OBS_VALUE / 2020,DE,1 / 2021,de,2", "read as two series"),
        ("date,OBS_VALUE,UNIT_MULT / 2020,1,6 / 2021,2000,3", "'UNIT_MULT' changes"),
    ],
)
def test_what_may_be_misread_is_warned_of(text_file, content, message):
    with pytest.warns(bj.BridgeWarning, match=message):
        bj.read_table(text_file(content))


GDP = [3.85, 4.44, 5.16]
CASES = {
    "bank_1Q22.csv": ("2022Q1", {"gdp": GDP}),
    "bear_annual.csv": ("1971", {"gdp": [1.1, 1.2, 1.3], "cpi": [2.1, 2.2, 2.3]}),
    "boe_iadb.csv": ("2023Q1", {"Bank Rate IUQABEDR": GDP}),
    "decimal_quarters.csv": ("1990Q1", {"gdp": [*GDP, 5.2, 5.3]}),
    "decimal_years.csv": ("1990Q1", {"gdp": [*GDP, 5.2, 5.3]}),
    "empty_second_sheet.xlsx": ("2020Q1", {"gdp": [1.5, 2.5, 3.5]}),
    "eurostat_tsv.csv": ("2023Q1", {"DE": [1.1, 1.2, 1.3], "FR": [2.1, 2.2, nan]}),
    "imf_weo.csv": (
        "2020",
        {"NGDP_RPCH": [-4.095, 3.67, 1.369, -0.264], "LUR": [3.625, 3.575, 3.067, nan]},
    ),
    "numbered_names.csv": ("2022Q1", {"1": [1.1, 1.2], "5": [4, 4.1], "10": [5, 5]}),
    "oecd_old_long.csv": ("2022Q1", {"DEU": [1, -0.1], "FRA": [-0.1, 0.4]}),
    "ons_single.csv": (
        "2023Q1",
        {
            "Gross Domestic Product: chained volume measures: Seasonally adjusted £m": [
                552_000,
                552_500,
                552_700,
                552_800,
            ]
        },
    ),
    "percent_cells.xlsx": (
        "2022Q1",
        {"Real GDP growth": [-1.4, -6.2, -4], "Unemployment rate": [7, 8.1, 8.9]},
    ),
    "serial_dates.csv": ("2022Q1", {"gdp": GDP}),
    "worldbank_api.csv": (
        "2019",
        {"Germany": [1, -4.1, 3.7, 1.4], "France": [2, -7.4, 6.9, 2.6]},
    ),
    "worldbank_databank.csv": (
        "2019",
        {"Germany": [1, -4.1, 3.7], "France": [2, nan, 6.9]},
    ),
    "yyyymm.csv": ("2023-01", {"cpi": GDP}),
}


@pytest.mark.parametrize("name", CASES)
def test_the_layouts_of_statistical_offices(name):
    frequency = "Q" if name == "ons_single.csv" else None  # it has years too
    table = bj.read_table(shared(f"cases/tables/{name}"), frequency=frequency)
    assert_table(table, *CASES[name])


SPELLINGS = [
    ("Y", lambda date: f"{date.year}"),
    ("Y", lambda date: f"{date.year}y"),
    ("Q", lambda date: f"{date.quarter}Q{date.year % 100:02}"),
    ("Q", lambda date: f"{date.year}.{date.quarter}"),
    ("Q", lambda date: f"{date.end_time:%d %b %y}"),
    ("M", lambda date: f"{date.year}{date.month:02}"),
    ("M", lambda date: f"{date.year}M{date.month}"),
]


@pytest.mark.parametrize("layout", ["down", "across", "long"])
@given(
    spelling=st.sampled_from(SPELLINGS),
    start=st.dates(pd.Timestamp("1970").date(), pd.Timestamp("2030").date()),
    cents=st.lists(st.integers(-(10**7), 10**7), min_size=10, max_size=10),
    marks=st.sampled_from([",.", ";,", "\t.", "\t,"]),
)
def test_a_written_table_reads_back(
    tmp_path_factory, layout, spelling, start, cents, marks
):
    frequency, spell = spelling
    dates = pd.period_range(start, periods=5, freq=frequency, name="date")
    table = pd.DataFrame(np.reshape(cents, (5, 2)) / 100, dates, ["gdp", "rate"])
    written = table.rename(index=spell)
    if layout == "across":
        written = written.T
    if layout == "long":
        written = written.melt(var_name="series", ignore_index=False)
    path = tmp_path_factory.getbasetemp() / "written.csv"
    written.to_csv(path, sep=marks[0], decimal=marks[1])
    pd.testing.assert_frame_equal(bj.read_table(path), table)


def with_notes(header, row, count=6):
    return " / ".join([header, *(row.format(n=n, cycle=n % 3) for n in range(count))])


@pytest.mark.parametrize(
    "content",
    [
        with_notes("geo,2020,2021,Estimates Start After", "L{n},1,2,201{cycle}"),
        with_notes("geo,2020,2021,Estimates Start After", "L{n},1,2,201{n}"),
        with_notes("geo,Base year,2020,2021", "L{n},201{n},1,2"),
        with_notes("geo,Year,2020,2021", "L{n},201{cycle},1,2"),
        with_notes("geo,Last update,2020,2021", "L{n},2024-05-1{n},1,2"),
        with_notes("geo,2020,2021,date", "L{n},1,2,2024-05-01"),
        with_notes("geo,Breaks,Actual 2020,2021 forecast", "L{n},199{n}-Q1,1,2"),
    ],
)
def test_dates_that_are_notes_on_the_rows_do_not_label_them(text_file, content):
    columns = {f"L{n}": [1, 2] for n in range(6)}
    assert_table(bj.read_table(text_file(content)), "2020", columns)


@pytest.mark.parametrize(
    ("content", "start", "columns"),
    [
        (
            "Title,a,b,c / Series Start,Sep-1959,Sep-1960,Sep-1974 / No. Obs,9,8,7"
            " / Mar-2020,1,3,5 / Jun-2020,2,4,6",
            "2020Q1",
            {"a": [1, 2], "b": [3, 4], "c": [5, 6]},
        ),
        (
            "geo,2020,2021 / a,2001,1501 / b,2002,1502 / c,2003,1503",
            "2020",
            {"a": [2001, 1501], "b": [2002, 1502], "c": [2003, 1503]},
        ),
        (
            "date,a,b,c / 2020Q1,2001,2002,2003 / 2020Q2,1,2,3",
            "2020Q1",
            {"a": [2001, 1], "b": [2002, 2], "c": [2003, 3]},
        ),
        ("year,x,updated / 2019,1,2020-03-01 / 2020,2,2021-03-01", "2019", X),
        ("date,quarter,x / 2020-01-01,2020Q1,1 / 2020-02-01,2020Q1,2", "2020-01", X),
        ("id,label,description / x,CPI,All / date,x / 2020,1 / 2021,2", "2020", X),
        ("Sample,2020Q1,2020Q2 / when,x / 2020Q1,1 / 2020Q2,2", "2020Q1", X),
        (";;x / 2023;Dezember;1 / 2024;Januar;2", "2023-12", X),
        ("year,quarter,x / 1959.0,4.0,1 / 1960.0,1.0,2", "1959Q4", X),
        ("# Exported today / date,x / 1990.1,1 / 1990.2,2", "1990Q1", X),
        ("date;x / 2020;2 182,681 / 2021;1,000", "2020", {"x": [2182.681, 1]}),
    ],
)
def test_the_reading_that_explains_the_table(text_file, content, start, columns):
    table = bj.read_table(text_file(content))
    assert_table(table.select_dtypes(float), start, columns)


def test_dates_that_label_the_values_both_ways_are_ambiguous(text_file):
    body = ",2021Q1,2021Q2 / 2020Q1,1,2 / 2020Q2,3,4"
    down = {"2021Q1": [1, 3], "2021Q2": [2, 4]}
    assert_table(bj.read_table(text_file(f"date{body}")), "2020Q1", down)
    path = text_file(body)
    with pytest.warns(bj.BridgeWarning, match="ambiguous.*dates='across'"):
        bj.read_table(path)
    assert_table(bj.read_table(path, dates="down"), "2020Q1", down)
    across = {"2020Q1": [1, 2], "2020Q2": [3, 4]}
    assert_table(bj.read_table(path, dates="across"), "2021Q1", across)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("out,for,x / 2020-04-28,2020-01-01,1 / 2020-07-30,2020-04-01,2", "ambiguous"),
        (",x / 192607,2 / Annual / 1927,29 / 1928,35", "'192607' is not a date"),
        ("date,x / #REF!,1.5 / 2020Q2,2.5 / 2020Q3,3.5", "'#REF!' is not a date"),
    ],
)
def test_other_dates_and_values_without_one_are_warned_of(text_file, content, message):
    with pytest.warns(bj.BridgeWarning, match=message):
        bj.read_table(text_file(content))
