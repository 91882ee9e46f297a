import tracemalloc

import openpyxl
import pandas as pd
import pytest

import bridgejax as bj
from bridgejax import limits
from tests.data.clean import CLEAN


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
