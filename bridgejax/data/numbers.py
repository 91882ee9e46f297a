"""Numbers as spreadsheets write them: decimal commas, grouped thousands and accountants' minus signs."""

import re
from collections.abc import Iterable
from typing import Any

from bridgejax.errors import DataError

_SPACES = "[ '\u00a0\u202f\u2009\u2019]"
_FORMS = {
    point: re.compile(
        rf"[+-]?(\d*|[1-9]\d{{0,2}}(({re.escape(group)}|{_SPACES})\d{{3}})+)({re.escape(point)}\d*)?([eE][+-]?\d+)?"
    )
    for point, group in ((".", ","), (",", "."))
}


def _bare(cell: str) -> str:
    cell = cell.replace("\u2212", "-").removesuffix("%").strip()
    return f"-{cell[1:-1]}" if cell.startswith("(") and cell.endswith(")") else cell


def readings(cell: Any) -> set[str]:
    """The decimal marks under which the cell is a number."""
    if not isinstance(cell, str):
        return set(_FORMS) if isinstance(cell, int | float) else set()
    bare = _bare(cell)
    return (
        {point for point, form in _FORMS.items() if form.fullmatch(bare)}
        if re.match(r"[+-]?[.,]?\d", bare)
        else set()
    )


def decimal_mark(cells: Iterable[Any]) -> str:
    """The one decimal mark that fits all the cells. 1,234 fits both, and so does 1.234."""
    evidence: dict[frozenset[str], str] = {}
    for cell in cells:
        if (
            isinstance(cell, str)
            and ("," in cell or "." in cell)
            and (marks := readings(cell))
        ):
            evidence.setdefault(frozenset(marks), cell)
    point, comma, either = (
        evidence.get(frozenset(marks)) for marks in (".", ",", ".,")
    )
    if point and comma:
        raise DataError(
            f"The numbers {point!r} and {comma!r} have different decimal marks. Use one throughout."
        )
    if either and not (point or comma):
        raise DataError(
            f"{either!r} may have a decimal mark or a thousands separator. Pass decimal='.' or decimal=','."
        )
    return "," if comma else "."


def plain_number(cell: Any, mark: str) -> Any:
    """The cell as Python writes numbers, if it is one under `mark`; otherwise as it was."""
    if not isinstance(cell, str) or mark not in readings(cell):
        return (
            f"{cell} (decimal mark {mark})"
            if readings(cell) and isinstance(cell, str)
            else cell
        )
    return re.sub(rf"[^\d+\-eE{re.escape(mark)}]", "", _bare(cell)).replace(",", ".")
