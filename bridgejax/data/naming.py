"""Name the series of a table that describes each by several codes."""

from collections.abc import Sequence

from bridgejax.data.dates import single_spaced
from bridgejax.data.numbers import is_text


def _split(codes: Sequence[Sequence[str]]) -> list[list[str]]:
    """Eurostat writes all of a series' codes in one cell, with commas between them."""
    parts = [code.split(",") for code, *_ in codes]
    is_packed = len(codes) > 1 and len(codes[0]) == 1 and len({*map(len, parts)}) == 1
    if is_packed and not any(" " in code for code, *_ in codes):
        return parts
    return [list(each) for each in codes]


def _filled_down(codes: list[list[str]]) -> list[list[str]]:
    """Repeat a group's code, which merged cells give only in its first row."""
    filled = codes[:1]
    for own in codes[1:]:
        blanks = next((place for place, code in enumerate(own) if code), 0)
        filled.append(filled[-1][:blanks] + own[blanks:])
    return filled


def series_names(descriptions: Sequence[Sequence[object]]) -> tuple[list[str], int]:
    """The shortest names that tell some series apart.

    A name is the first code that does so alone, or else several joined by points.
    Words come before numbers.

    Args:
        descriptions: for each series, its codes.

    Returns:
        The names, and the place of the first code that they use.
    """
    if not descriptions:
        return [], 0
    codes = _split([[single_spaced(code) for code in each] for each in descriptions])
    if len(set(map(tuple, codes))) < len(codes):
        codes = _filled_down(codes)
    columns = list(zip(*codes, strict=True))
    filled = [place for place, column in enumerate(columns) if any(column)]
    filled.sort(key=lambda place: not any(map(is_text, columns[place])))
    if not filled:
        return [""] * len(codes), 0

    def distinct(places: Sequence[int]) -> int:
        return len({tuple(each[place] for place in places) for each in codes})

    keys = [x for x in filled if distinct([x]) == distinct(filled) and all(columns[x])]
    keys = keys[:1]
    for place in filled:
        if distinct([*keys, place]) > distinct(keys):
            keys.append(place)
    keys = keys or filled[:1]
    names = [".".join(filter(None, (each[place] for place in keys))) for each in codes]
    return names, min(keys[0], len(descriptions[0]) - 1)
