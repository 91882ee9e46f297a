"""Dates and numbers as people spell them."""

import pytest
from numpy import nan

import bridgejax as bj
from tests.data.clean import assert_table


def series(labels):
    rows = [f"{label};{place}" for place, label in enumerate(labels.split("|"))]
    return " / ".join(["date;x", *rows])


@pytest.mark.parametrize(
    ("labels", "start"),
    [
        ("1971y|1972y", "1971"),
        ("2023|2024e|2025 (f)|2026*", "2023"),
        ("2019 [YR2019]|2020 [YR2020]", "2019"),
        ("2019年|2020年", "2019"),
        ("4Q99|1Q00", "1999Q4"),
        ("Q4 '21|Q1 '22", "2021Q4"),
        ("21Q4|22Q1", "2021Q4"),
        ("4Q2021|1Q2022", "2021Q4"),
        ("2021T4|2022T1", "2021Q4"),
        ("2021K4|2022K1", "2021Q4"),
        ("2021 III|2021 IV", "2021Q3"),
        ("4. Quartal 2021|1. Quartal 2022", "2021Q4"),
        ("1er trimestre 2020|2e trimestre 2020", "2020Q1"),
        ("1º trimestre de 2020|2º trimestre de 2020", "2020Q1"),
        ("2020 Quarter 1|2020 Quarter 2", "2020Q1"),
        ("2020年第1季度|2020年第2季度", "2020Q1"),
        ("31 Mar 23|30 Jun 23", "2023Q1"),
        ("1990.3|1990.4|1991.1", "1990Q3"),
        ("1990,5|1990,75|1991", "1990Q3"),
        ("1990.125|1990.375|1990.625", "1990Q1"),
        ("20234|20241", "2023Q4"),
        ("43466|43556", "2019Q1"),
        ("202312|202401", "2023-12"),
        ("1990.09|1990.1|1990.11", "1990-09"),
        ("12/2019|01/2020", "2019-12"),
        ("Dez 19|Jan 20|Feb 20|Mär 20", "2019-12"),
        ("juin-20|juil.-20|août-20", "2020-06"),
        ("diciembre de 2019|enero de 2020", "2019-12"),
        ("январь 2020|февраль 2020", "2020-01"),
        ("2019年12月|2020年1月", "2019-12"),
    ],
)
def test_dates(text_file, labels, start):
    table = bj.read_table(text_file(series(labels)))
    assert_table(table, start, {"x": range(labels.count("|") + 1)})


def test_numeric_months_may_have_gaps_under_a_heading(text_file):
    table = bj.read_table(text_file(series("202001|202002|202005")))
    assert list(table.index.astype(str)) == ["2020-01", "2020-02", "2020-05"]


@pytest.mark.parametrize(
    "values",
    [
        (2001.1, 2001.2, 2001.3),
        (202001, 202002, 202003),
        (1500.25, 1500.5, 1500.75),
        (1500.5, 1500.5, 1500.5),
        (1500.1, 50, 1500.2),
    ],
)
def test_values_beside_years_are_not_dates(text_file, values):
    down = " / ".join(f"{2019 + place},{x}" for place, x in enumerate(values))
    across = "name,2019,2020,2021 / x," + ",".join(map(str, values))
    for content in (f"year,x / {down}", f",x / {down}", across):
        assert_table(bj.read_table(text_file(content)), "2019", {"x": values})


def test_numbers_with_flags_signs_and_symbols(text_file):
    cells = {
        "1.5 p": 1.5,
        "1.5 bep": 1.5,
        "1.5 E": 1.5,
        "1.5r": 1.5,
        "1.5 (e)": 1.5,
        "1.5*": 1.5,
        ": c": nan,
        "\N{HORIZONTAL ELLIPSIS}": nan,
        "\N{EN DASH}1.5": -1.5,
        "1.5-": -1.5,
        "(1.5%)": -1.5,
        "(1.5)%": -1.5,
        "-$1,234.5": -1234.5,
        "1.5 €": 1.5,
        "\uff11\uff0e\uff15": 1.5,
    }
    rows = [f"{2000 + place};{cell}" for place, cell in enumerate(cells)]
    table = bj.read_table(text_file(" / ".join(["year;x", *rows])))
    assert_table(table, "2000", {"x": cells.values()})


@pytest.mark.parametrize("unit", ["m", "k", "B", "bn", "bp", "bps", "cr", "Feb"])
def test_a_unit_is_no_flag(text_file, unit):
    with pytest.raises(bj.DataError, match=f"holds '5 {unit}' at 2020Q2"):
        bj.read_table(text_file(f"date,x / 2020Q1,900 / 2020Q2,5 {unit}"))


@pytest.mark.parametrize(
    ("content", "argument", "start", "values"),
    [
        ("date;x / 2020;1.234 / 2021;5", {"decimal": ","}, "2020", [1234, 5]),
        ("date;x / 2020;1.234 / 2021;5", {"decimal": "."}, "2020", [1.234, 5]),
        (series("1/2/2020|1/3/2020"), {"dayfirst": True}, "2020-02", [0, 1]),
        (series("2020|2020 Q1|2020 Q2"), {"frequency": "Q"}, "2020Q1", [1, 2]),
        (series("2020|2020 Q1|2020 Q2"), {"frequency": "Y"}, "2020", [0]),
        (series("2020-03-31"), {"frequency": "Q"}, "2020Q1", [0]),
    ],
)
def test_an_ambiguity_names_the_argument_that_settles_it(
    text_file, content, argument, start, values
):
    path = text_file(content)
    (name,) = argument
    with pytest.raises(bj.DataError, match=f"{name}="):
        bj.read_table(path)
    assert_table(bj.read_table(path, **argument), start, {"x": values})


def test_frequency_turns_numbered_quarters_into_months(text_file):
    path = text_file(series("2020.1|2020.2"))
    assert_table(bj.read_table(path), "2020Q1", {"x": [0, 1]})
    assert_table(bj.read_table(path, frequency="M"), "2020-01", {"x": [0, 1]})
