"""Numbers as spreadsheets write them.

They may have decimal commas, grouped thousands, percent signs, and the parentheses in
which accountants put a negative number. Statistical offices put flags beside them.
"""

import re
from collections.abc import Iterable

from bridgejax.data.frames import MISSING_MARKS
from bridgejax.data.grids import Cell, Percent
from bridgejax.errors import DataError

#: The spaces and apostrophes that group thousands under either decimal mark.
_SPACES = "[ '\u00a0\u202f\u2009\u2019]"
#: Most cells are like this, and need no closer look.
_PLAIN = re.compile(r"-?[0-9]+[.,]?[0-9]*")
_BEGINS_WITH_DIGIT = re.compile(r"[+-]?[.,]?\d")

#: A footnote mark, or letters for provisional, estimated, revised and the like.
#: Eurostat joins several in alphabetical order. A unit, such as m or bp, is no flag.
_FLAG = re.compile(
    r"\s*[*\u2020\u2021]+$|\s*[(\[](?i:[bcdefinprsuz])[)\]]$|(?<=\d)[prPR]$"
    r"|\s+(?:[cfnrzEFPR]|(?!bps?$)(?=[a-z])b?d?e?f?i?p?s?u?)$"
)
#: Other forms of the minus sign, and the full-width characters of East Asian text.
_TO_ASCII = {ord("\N{MINUS SIGN}"): ord("-"), ord("\N{EN DASH}"): ord("-")} | {
    code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)
}
#: A currency at either end of a number, or a percent sign after it.
_SYMBOL = re.compile(r"^([(+-]?)[$€£¥]\s*|\s*[$€£¥%](\)?)$")


def _number_form(decimal: str, thousands: str) -> re.Pattern[str]:
    groups = rf"({re.escape(thousands)}\d{{3}})+|({_SPACES}\d{{3}})+"
    grouped = rf"[1-9]\d{{0,2}}({groups})"
    fraction = rf"({re.escape(decimal)}\d*)?"
    exponent = r"([eE][+-]?\d+)?"
    return re.compile(rf"[+-]?(\d*|{grouped}){fraction}{exponent}")


#: The form of a number under each decimal mark.
_FORMS = {
    ".": _number_form(decimal=".", thousands=","),
    ",": _number_form(decimal=",", thousands="."),
}


def _with_plain_sign(text: str) -> str:
    """The text with a leading ASCII minus if it is negative, and no symbol or flag."""
    if _PLAIN.fullmatch(text):
        return text
    text = _FLAG.sub("", text.translate(_TO_ASCII))
    text = _SYMBOL.sub(r"\1\2", text).strip()
    if text.startswith("(") and text.endswith(")"):
        return f"-{text[1:-1]}"
    if text.endswith("-"):
        return f"-{text[:-1]}"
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


def is_in_percent(cell: Cell) -> bool:
    """Whether the cell shows a number with a percent sign."""
    if isinstance(cell, str):
        return "%" in cell and is_number(cell)
    return isinstance(cell, Percent)


def is_text(cell: Cell) -> bool:
    """Whether the cell holds words: neither a number nor a mark of a missing one."""
    if not isinstance(cell, str):
        return False
    return not _is_missing(cell) and not is_number(cell)


def _is_missing(text: str) -> bool:
    """Whether it is a mark of a missing value. Eurostat's colon may have a flag."""
    return text.casefold() in MISSING_MARKS or _FLAG.sub("", text) == ":"


def decimal_mark(cells: Iterable[Cell]) -> str:
    """The one decimal mark that fits all the cells; "." if none has either.

    It is an error if they disagree, or leave it open: 1,234 fits both, as does 1.234.
    """
    examples: dict[frozenset[str], str] = {}
    for cell in cells:
        if isinstance(cell, str) and not {",", "."}.isdisjoint(
            cell.translate(_TO_ASCII)
        ):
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
    """The text of a number as Python writes it. Any other cell stays as it is.

    A number with the other mark gets a note, so that it fails to parse and the error
    says why.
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
