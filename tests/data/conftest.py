import openpyxl
import pytest


@pytest.fixture
def text_file(tmp_path):
    """Write a text file, in which a slash between spaces ends a line."""

    def write(content):
        path = tmp_path / "table.csv"
        path.write_text(content.replace(" / ", "\n") + "\n", encoding="utf-8")
        return path

    return write


@pytest.fixture
def workbook(tmp_path):
    """Write sheets of rows, in which a pair is a value and its number format."""

    def write(**sheets):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            for row, cells in enumerate(rows, start=1):
                for column, cell in enumerate(cells, start=1):
                    value, form = cell if isinstance(cell, tuple) else (cell, None)
                    written = sheet.cell(row, column, value)
                    if form:
                        written.number_format = form
        book.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return write
