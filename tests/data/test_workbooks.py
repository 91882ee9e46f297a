import datetime
import re
import tracemalloc
import zipfile

import openpyxl
import pandas as pd
import pytest

import bridgejax as bj
from bridgejax import limits
from bridgejax.data.grids import sheet_names
from tests.data.clean import CLEAN, assert_table


def clean_book():
    book = openpyxl.Workbook()
    book.active.append(["date", *CLEAN])
    for date, row in CLEAN.iterrows():
        book.active.append([str(date), *row.fillna(0.0)])
    book.active["C3"] = "#DIV/0!"
    return book


def test_a_far_cell_is_refused_before_the_table_is_made(tmp_path):
    book = clean_book()
    book.active["XFD20000"] = "note"
    book.save(tmp_path / "far.xlsx")
    text = CLEAN.to_csv() + "\n" * 19_993 + "," * 16_383 + "note"
    (tmp_path / "far.csv").write_text(text)
    for name in ("far.xlsx", "far.csv"):
        tracemalloc.start()
        try:
            with pytest.raises(bj.DataError, match="row 20,000 and column 16,384"):
                bj.read_table(tmp_path / name)
            _, peak = tracemalloc.get_traced_memory()
        finally:
            tracemalloc.stop()
        assert peak < 2 * limits.MOST_TABLE_BYTES  # the buffer is reserved, not filled


def test_far_notes_formats_and_other_sheets_do_no_harm(tmp_path):
    book = clean_book()
    book.active["D5000"] = "note"
    book.active["XFD6000"].number_format = "0.00"
    book.create_sheet("notes")["XFD1048576"] = "note"
    book.create_sheet("empty")
    book.save(tmp_path / "book")
    pd.testing.assert_frame_equal(bj.read_table(tmp_path / "book"), CLEAN)


def test_a_damaged_workbook_is_named(tmp_path):
    clean_book().save(tmp_path / "book.xlsx")
    content = (tmp_path / "book.xlsx").read_bytes()
    for damaged in (content[:2000], content[:100] + bytes(50) + content[150:]):
        (tmp_path / "book.xlsx").write_bytes(damaged)
        with pytest.raises(bj.DataError, match=r"book\.xlsx cannot be read as a work"):
            bj.read_table(tmp_path / "book.xlsx")


def test_a_long_table_is_not_widened_past_the_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MOST_CELLS", 99)
    rows = [f"{2000 + number},code {number},1" for number in range(10)]
    (tmp_path / "long.csv").write_text("\n".join(["date,geo,OBS_VALUE", *rows]))
    with pytest.raises(bj.DataError, match="spans 100 cells"):
        bj.read_table(tmp_path / "long.csv")


def test_arguments_that_cannot_apply_are_named(tmp_path):
    path = tmp_path / "table.csv"
    CLEAN.to_csv(path)
    for name, value in (("sheet", 1), ("frequency", "M")):
        with pytest.warns(bj.BridgeWarning, match=f"{name}=.* has no effect"):
            bj.read_table(path, **{name: value})
    with pytest.raises(bj.DataError, match="dayfirst must be"):
        bj.read_table(path, dayfirst="no")
    for call in (bj.read_table, bj.load):
        with pytest.raises(bj.DataError, match="path of a file, not None"):
            call(None)


#: Number formats, and what is read from a cell that holds 0.07.
FORMATS = {"0.0%": 7, "0%;[Red]-0%": 7, '0.00"%"': 0.07, "0.00\\%": 0.07, "0.0": 0.07}


def test_percent_cells_are_read_as_they_are_shown(workbook):
    cells = [(0.07, form) for form in FORMATS]
    path = workbook(data=[["date", *"abcde"], ["2020Q1", *cells]])
    assert list(bj.read_table(path).iloc[0]) == list(FORMATS.values())


def test_an_old_workbook_with_percent_cells_and_an_empty_sheet(tmp_path):
    xlwt = pytest.importorskip("xlwt")
    book = xlwt.Workbook()
    book.add_sheet("empty")
    sheet = book.add_sheet("data")
    sheet.write(1, 0, "2020Q1")
    for column, form in enumerate(FORMATS, start=1):
        sheet.write(0, column, f"series {column}")
        sheet.write(1, column, 0.07, xlwt.easyxf(num_format_str=form))
    book.save(tmp_path / "old.xls")
    assert list(bj.read_table(tmp_path / "old.xls").iloc[0]) == list(FORMATS.values())


@pytest.mark.parametrize(
    "cells", [[(0.07, "0%"), 0.08], [("0.07", "0%"), ("0.08", "0%")]]
)
def test_a_fraction_that_is_not_shown_in_percent_is_warned_of(workbook, cells):
    path = workbook(data=[["date", "x"], [2020, cells[0]], [2021, cells[1]]])
    with pytest.warns(bj.BridgeWarning, match="'x' is in percent, but 0.0"):
        bj.read_table(path)


def test_empty_sheets_are_passed_over_and_full_ones_need_choosing(workbook):
    rows = [["date", "x"], [2020, 1], [2021, 2], [2022, 3]]
    path = workbook(before=[], data=rows, after=[])
    assert_table(bj.read_table(path), "2020", {"x": [1, 2, 3]})
    with pytest.raises(bj.DataError, match="No column holds dates"):
        bj.read_table(path, sheet="after")

    path = workbook(empty=[], baseline=rows, adverse=[*rows, [2023, 4]])
    assert sheet_names(path) == ["baseline", "adverse"]
    with pytest.raises(bj.DataError, match="sheet="):
        bj.read_table(path)
    assert_table(bj.read_table(path, sheet="adverse"), "2020", {"x": [1, 2, 3, 4]})


PRINT_TITLES = (
    b'<definedNames><definedName name="_xlnm.Print_Titles" localSheetId="0">#N/A'
    b"</definedName></definedNames>"
)


@pytest.mark.parametrize(
    ("part", "old", "new"),
    [
        ("docProps/core.xml", rb"T\d\d:", b"T 9:"),
        ("docProps/core.xml", rb"(?s).+", b"no XML"),
        ("xl/workbook.xml", rb'visibility="visible"', b'visibility="Shown" new="1"'),
        ("xl/workbook.xml", rb"<definedNames ?/>", PRINT_TITLES),
        ("xl/styles.xml", rb'<family val="2"', b'<family val="34"'),
        ("xl/styles.xml", rb"<patternFill ?/>", b'<patternFill patternType="odd"/>'),
        ("xl/styles.xml", rb"<cellStyles.*</cellStyles>", b""),
        ("xl/worksheets/sheet1.xml", rb'ref="A1:B3"', b'ref="A1:"'),
        ("xl/worksheets/sheet1.xml", rb'left="0.75"', b'left="0,75"'),
        ("xl/worksheets/sheet1.xml", rb"<sheetView ", b'<sheetView view="odd" '),
    ],
)
@pytest.mark.filterwarnings("error")
def test_sound_cells_are_read_whatever_the_metadata(tmp_path, part, old, new):
    book = openpyxl.Workbook()
    book.epoch = datetime.datetime(1904, 1, 1)
    book.active.append(["date", "x"])
    for row, month in ((2, 1), (3, 4)):
        book.active.append([datetime.date(2020, month, 1), month / 100])
        book.active.cell(row, 2).number_format = "0.000%"
    book.save(tmp_path / "plain.xlsx")
    path = tmp_path / "odd.xlsx"
    with zipfile.ZipFile(tmp_path / "plain.xlsx") as plain:
        members = {name: plain.read(name) for name in plain.namelist()}
    members[part], changes = re.subn(old, new, members[part])
    assert changes
    with zipfile.ZipFile(path, "w") as odd:
        for name, content in members.items():
            odd.writestr(name, content)
    assert_table(bj.read_table(path), "2020Q1", {"x": [1, 4]})
