"""Numbers as spreadsheets write them.

They may have decimal commas, grouped thousands, percent signs, and the parentheses in
which accountants put a negative number. Statistical offices put flags beside them.
"""

import re
from collections.abc import Iterable

from bridgejax.data.frames import MISSING_MARKS
from bridgejax.data.grids import Cell
from bridgejax.errors import DataError

#: The spaces and apostrophes that group thousands under either decimal mark.
_SPACES = "[ '\u00a0\u202f\u2009\u2019]"
_BEGINS_WITH_DIGIT = re.compile(r"[+-]?[.,]?\d")

#: A footnote mark, or letters for provisional, estimated, revised and the like. Those
#: of a unit, such as m, k, bn or bp, are no flag.
_FLAG = re.compile(
    r"\s*[*\u2020\u2021]+$|\s*[(\[][bcdefinprsuz][)\]]$"
    r"|\s+(?!bn$|bp$|pc$|pp$)[bcdefinprsuz]{1,3}$|(?<=\d)[pr]$",
    re.IGNORECASE,
)


def _number_form(decimal: str, thousands: str) -> re.Pattern[str]:
    separator = rf"({re.escape(thousands)}|{_SPACES})"
    grouped = rf"[1-9]\d{{0,2}}({separator}\d{{3}})+"
    fraction = rf"({re.escape(decimal)}\d*)?"
    exponent = r"([eE][+-]?\d+)?"
    return re.compile(rf"[+-]?(\d*|{grouped}){fraction}{exponent}")


#: The form of a number under each decimal mark.
_FORMS = {
    ".": _number_form(decimal=".", thousands=","),
    ",": _number_form(decimal=",", thousands="."),
}


def _with_plain_sign(text: str) -> str:
    """The text with an ASCII minus if it is negative, and no percent sign or flag."""
    text = _FLAG.sub("", text).replace("\N{MINUS SIGN}", "-").removesuffix("%").strip()
    if text.startswith("(") and text.endswith(")"):
        return f"-{text[1:-1]}"
    return text


def _fitting_marks(text: str) -> set[str]:
    """The decimal marks under which the text is a number."""
    text = _with_plain_sign(text)
    if not _BEGINS_WITH_DIGIT.match(text):
        return set()
    return {mark for mark, form in _FORMS.items() if form.fullmatch(text)}


def is_number(cell: Cell) -> bool:
    """Whether the cell is a number under some decimal mark."""
    if isinstance(cell, str):
        return cell != "" and bool(_fitting_marks(cell))
    return isinstance(cell, int | float)


def is_text(cell: Cell) -> bool:
    """Whether the cell holds words: neither a number nor a mark of a missing one."""
    if not isinstance(cell, str):
        return False
    return not _is_missing(cell) and not is_number(cell)


def _is_missing(text: str) -> bool:
    """Whether it is a mark of a missing value. Eurostat's colon may have a flag."""
    return text.casefold() in MISSING_MARKS or _FLAG.sub("", text) == ":"


def decimal_mark(cells: Iterable[Cell]) -> str:
    """Find the one decimal mark that fits all the cells.

    Args:
        cells: those of the numeric columns.

    Returns:
        "." or ","; the point if no cell has either.

    Raises:
        DataError: if the cells disagree, or leave it open: 1,234 fits both marks, and
            so does 1.234.
    """
    examples: dict[frozenset[str], str] = {}
    for cell in cells:
        if isinstance(cell, str) and ("," in cell or "." in cell):
            examples.setdefault(frozenset(_fitting_marks(cell)), cell)
    needs_point = examples.get(frozenset({"."}))
    needs_comma = examples.get(frozenset({","}))
    ambiguous = examples.get(frozenset({".", ","}))
    if needs_point and needs_comma:
        raise DataError(
            f"The numbers {needs_point!r} and {needs_comma!r} have different decimal "
            "marks. Use one throughout."
        )
    if ambiguous and not (needs_point or needs_comma):
        raise DataError(
            f"{ambiguous!r} may have a decimal mark or a thousands separator. "
            "Pass decimal='.' or decimal=','."
        )
    return "," if needs_comma else "."


def plain_number(cell: Cell, mark: str) -> Cell:
    """Rewrite a number as Python writes it.

    Args:
        cell: any cell.
        mark: the table's decimal mark.

    Returns:
        The number's text. What is not the text of a number stays as it was. A number
        with the other mark gets a note, so that it fails to parse and the error says
        why.
    """
    if not isinstance(cell, str):
        return cell
    marks = _fitting_marks(cell)
    if not marks:
        return "" if _is_missing(cell) else cell
    if mark not in marks:
        return f"{cell} (decimal mark {mark})"
    separators = rf"[^\d+\-eE{re.escape(mark)}]"
    ungrouped = re.sub(separators, "", _with_plain_sign(cell))
    return ungrouped.replace(",", ".")
