import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bridgejax as bj
from bridgejax import limits
from tests.data.clean import CLEAN
from tests.support import quarterly, shared

CELLS = [
    ["1234.5", "-0.25"],
    ["1240", ""],
    ["1251.25", "3"],
    ["1260.5", "0.125"],
    ["1270", "1"],
]
DATES = {
    "2020Q1": lambda p: str(p),
    "2020 Q1": lambda p: f"{p.year} Q{p.quarter}",
    "2020-Q1": lambda p: f"{p.year}-Q{p.quarter}",
    "Q1 2020": lambda p: f"Q{p.quarter} {p.year}",
    "2020:1": lambda p: f"{p.year}:{p.quarter}",
    "2020-03-31": lambda p: f"{p.end_time:%Y-%m-%d}",
    "2020-01-01 00:00:00": lambda p: str(p.start_time),
    "3/1/2020": lambda p: f"{3 * p.quarter}/1/{p.year}",
    "01.01.2020": lambda p: f"{p.start_time:%d.%m.%Y}",
    "31-Mar-2020": lambda p: f"{p.end_time:%d-%b-%Y}",
    "20200331": lambda p: f"{p.end_time:%Y%m%d}",
}


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    def read(content, **options):
        path = tmp_path_factory.getbasetemp() / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return bj.read_table(path, **options)

    return read


def text(
    date=str,
    delimiter=",",
    missing="",
    pad="",
    newest_first=False,
    before=(),
    after=(),
    gap=False,
    end="\n",
):
    """`CLEAN` as the text of a file that was written with these habits."""
    decimal = "," if delimiter == ";" else "."
    rows = []
    for period, cells in zip(CLEAN.index, CELLS, strict=True):
        rows.append([date(period), *(cell.replace(".", decimal) for cell in cells)])
    if newest_first:
        rows.reverse()
    lines = []
    for row in [["date", *CLEAN], *rows]:
        lines.append(delimiter.join(pad + (cell or missing) + pad for cell in row))
    if gap:
        lines[3:3] = ["", delimiter * 2]
    return end.join([*before, *lines, *after]) + end


@pytest.mark.parametrize("form", DATES)
def test_date_forms(read, form):
    pd.testing.assert_frame_equal(read(text(DATES[form])), CLEAN)


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"]
)
@given(
    date=st.sampled_from(list(DATES.values())),
    delimiter=st.sampled_from(",;\t|"),
    missing=st.sampled_from(["", ".", "NA", "n/a", "#N/A", ":", "NaN", "-", "null"]),
    pad=st.sampled_from(["", " ", "\u00a0"]),
    newest_first=st.booleans(),
    before=st.sampled_from([(), ("US data, quarterly", ""), ("Updated 2021-05-01",)]),
    after=st.sampled_from([(), ("", "Source: statistics office")]),
    gap=st.booleans(),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
)
def test_any_mix_of_habits(read, encoding, **habits):
    pd.testing.assert_frame_equal(read(text(**habits).encode(encoding)), CLEAN)


def test_legacy_code_pages_and_grouped_thousands(read):
    with pytest.warns(bj.BridgeWarning, match="Windows-1252"):
        pd.testing.assert_frame_equal(read(text().encode("cp1252")), CLEAN)
    pd.testing.assert_frame_equal(read(text().encode("cp850"), encoding="cp850"), CLEAN)
    pd.testing.assert_frame_equal(
        read(text().replace("1234.5", '"1,234.5"').replace("-0.25", "(0.25)")), CLEAN
    )
    pd.testing.assert_frame_equal(
        read(text(delimiter=";").replace("1234,5", "1.234,5").replace("1240", "1 240")),
        CLEAN,
    )
    assert read('date,x\n2020Q1,"1,234"\n2020Q2,5\n', decimal=".")["x"].iloc[0] == 1234


def test_other_layouts_and_excel(read, tmp_path):
    pd.testing.assert_frame_equal(read(CLEAN.T.to_csv()), CLEAN)
    apart = CLEAN.assign(year=CLEAN.index.year, quarter=CLEAN.index.quarter)
    pd.testing.assert_frame_equal(read(apart.to_csv(index=False)), CLEAN)
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        pd.DataFrame([["Read me"]]).to_excel(book, sheet_name="notes")
        CLEAN.to_timestamp().to_excel(book, sheet_name="data", startrow=3, startcol=1)
    pd.testing.assert_frame_equal(bj.read_table(tmp_path / "book.xlsx"), CLEAN)
    with pd.ExcelWriter(tmp_path / "book.xlsx", mode="a") as book:
        CLEAN.to_timestamp().to_excel(book, sheet_name="more")
    with pytest.raises(bj.DataError, match="several sheets: data, more"):
        bj.read_table(tmp_path / "book.xlsx")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('date,x\n2020Q1,"1,234"\n2020Q2,5\n', "decimal mark or a thousands separator"),
        ("date;x\n2020Q1;1,5\n2020Q2;1.5\n", "different decimal marks"),
        ("date,x\n2020Q1,1,5\n2020Q2,2,5\n", "numbers but no name"),
        (
            "date,x\n01/02/2020,1\n01/03/2020,2\n01/04/2020,3\n",
            "day first or with the month first",
        ),
        ("date,x\n3/1/20,1\n6/1/20,2\n", "two-digit year"),
        ("date,x\n2020Q1,1\n2020Q1,2\n", "2020Q1 appears more than once"),
        (
            "date,x\n2020Q1,1\n2020Q5,2\n2020Q3,2\n",
            "Row 3 has numbers, but '2020Q5' is not a date",
        ),
        ("date,x\n2020Q1,1\n2020-06-30,2\n", "different forms"),
        ("date,x\n2020Q1,1\n2020Q2,1.5 bn\n", "'x' holds '1.5 bn' at 2020Q2"),
        ("date,x\n2020Q1,1\n2020Q2,inf\n", "infinite at 2020Q2"),
        ("date,x,x\n2020Q1,1,2\n", "Two columns are named 'x'"),
        ("2020Q1,1\n2020Q2,2\n", "No row of names"),
        ("date,x\n2020Q1,1.5 m\n2020Q2,1.6 m\n", "No number stands beside a date"),
        ("id,x\n43467,1234.5\n43556,1240.25\n", "No column holds dates"),
        (
            "date,x\n2020Q1,1234.5\n2020Q2,1240.25\nTotal,2474.75\n",
            "'Total' is not a date",
        ),
        ("a,b\n1,2\n", "No column holds dates"),
        ("", "No column holds dates"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), "neither a text file"),
        (b"PK\x03\x04 broken", "as a workbook"),
    ],
)
def test_what_cannot_be_read_is_named(read, content, message):
    with pytest.raises(bj.DataError, match=message):
        read(content)


def test_values_in_the_thousands_are_not_taken_for_dates(read):
    table = read("x,date\n2011.03,2019-01-01\n2040.11,2019-04-01\n")
    assert table["x"].rename(str).to_dict() == {"2019Q1": 2011.03, "2019Q2": 2040.11}
    assert list(read("date,x\n2019.09,1\n2019.10,2\n").index.astype(str)) == [
        "2019-09",
        "2019-10",
    ]


def test_a_huge_file_is_refused_unread(tmp_path):
    with open(tmp_path / "huge.csv", "wb") as file:
        file.truncate(limits.MOST_TABLE_BYTES + 1)
    with pytest.raises(bj.DataError, match="over the limit of 100"):
        bj.read_table(tmp_path / "huge.csv")


@pytest.mark.parametrize(
    ("name", "date_column", "value_column", "first", "skipped"),
    [
        ("2022-table_1a_historic_domestic.csv", "Date", "Real GDP growth", "1976Q1", 0),
        (
            "2022-table_2a_supervisory_baseline_domestic.csv",
            "Date",
            "Prime rate",
            "2022Q1",
            0,
        ),
        (
            "2022-table_3a_supervisory_severely_adverse_domestic.csv",
            "Date",
            "Prime rate",
            "2022Q1",
            0,
        ),
        (
            "2024-Table_4A_Supervisory_Severely_Adverse_Domestic.csv",
            "Date",
            "Prime rate",
            "2024Q1",
            0,
        ),
        (
            "2025-Table_3A_Supervisory_Severely_Adverse_Domestic.csv",
            "Date",
            "Prime rate",
            "2025Q1",
            0,
        ),
        ("CNP16OV.csv", "observation_date", "CNP16OV", "1948-01", 0),
        ("GDPC1.csv", "observation_date", "GDPC1", "1947Q1", 0),
        ("FRED-QD_excerpt.csv", "sasdate", "PCDGx", "1959Q1", 2),
        ("ECB Data Portal_20251125214629.csv", "DATE", 2, "1999Q1", 0),
    ],
)
def test_downloads(name, date_column, value_column, first, skipped):
    path = shared(f"data/downloads/{name}")
    table = bj.read_table(path)
    raw = pd.read_csv(path)[skipped:]
    if isinstance(value_column, int):
        value_column = raw.columns[value_column]
    assert str(table.index[0]) == first
    assert (np.diff(table.index.asi8) == 1).all()
    assert (table.dtypes == "float64").all()
    assert date_column not in table
    np.testing.assert_allclose(table[value_column], raw[value_column].astype(float))


def test_eurostat_long_form():
    path = shared("data/downloads/namq_10_gdp_d1.csv")
    table = bj.read_table(path)
    values = pd.read_csv(path)["OBS_VALUE"]
    assert table.count().sum() == values.notna().sum()
    assert table.iloc[0, 0] == values[0]


def test_long_form_with_several_series(read):
    table = read(
        "geo,Country,TIME_PERIOD,OBS_VALUE,OBS_FLAG\n"
        "ES,Spain,2020-Q1,1.5,\n"
        "ES,Spain,2020-Q2,2.5,p\n"
        "FR,France,2020-Q2,3.5,\n"
    )
    expected = quarterly([[1.5, np.nan], [2.5, 3.5]], ["ES", "FR"], "2020Q1")
    pd.testing.assert_frame_equal(table, expected.rename_axis("date"))
