"""The many spellings of a date, in many languages, reduced to what `dates` reads."""

import functools
import re
from collections.abc import Sequence

import numpy as np

from bridgejax.errors import DataError

#: The headings of a column of years, of quarters and of months.
YEAR_HEADINGS = frozenset(
    [
        "year",
        "yr",
        "jahr",
        "année",
        "annee",
        "año",
        "ano",
        "anno",
        "jaar",
        "år",
        "rok",
        "год",
    ]
)
QUARTER_HEADINGS = frozenset(
    [
        "quarter",
        "qtr",
        "quartal",
        "trimestre",
        "trim",
        "kwartaal",
        "kvartal",
        "kwartał",
        "квартал",
    ]
)
MONTH_HEADINGS = frozenset(
    [
        "month",
        "monat",
        "mois",
        "mes",
        "mês",
        "mese",
        "maand",
        "månad",
        "miesiąc",
        "месяц",
    ]
)

#: Each month in English, then in German, French, Spanish, Italian, Portuguese, Dutch,
#: Swedish, Polish and Russian wherever these differ.
_MONTHS = (
    "january januar jänner janvier enero gennaio janeiro januari styczeń январь",
    "february februar février fevrier febrero febbraio fevereiro februari luty февраль",
    "march märz maerz mrz mars marzo março maart mrt marzec март",
    "april avril abril aprile kwiecień апрель",
    "may mai mayo maggio maio mei maj май",
    "june juni juin junio giugno junho czerwiec июнь",
    "july juli juillet julio luglio julho lipiec июль",
    "august août aout agosto augustus augusti sierpień август",
    "september septembre septiembre settembre setembro wrzesień сентябрь",
    "october oktober octobre octubre ottobre outubro październik октябрь",
    "november novembre noviembre novembro listopad ноябрь",
    "december dezember décembre diciembre dicembre dezembro grudzień декабрь",
)
_SHORTEST_ABBREVIATION = 3

_MONTH_NAME = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}\.?"
ROMAN_NUMERALS = {"I": 1, "II": 2, "III": 3, "IV": 4}
_ORDINAL = r"(?:st|nd|rd|th|er|e|ème|\.?[º°]|\.)"
_QUARTER_WORD = rf"(?:{'|'.join(sorted(QUARTER_HEADINGS))})\.?"
#: A word, with the "de" that follows a month in Spanish and Portuguese.
_WORD = re.compile(r"([^\W\d_]{3,})\.?(?: de\b)?")
#: What marks a date as provisional, estimated or forecast.
_FLAG = re.compile(
    r"(?<=[\dI])(?: ?\*+| ?[(\[][a-z]{1,3}[)\]]| ?[efpr])$", re.IGNORECASE
)
_STATUS_WORD = r"\(?(?:actual|estimated?|forecast|projected|projection|provisional)\)?"
_STATUS = re.compile(rf"^{_STATUS_WORD},? | {_STATUS_WORD}$", re.IGNORECASE)
#: Forms with the whole year, and how each is rewritten.
_REWRITES = [
    (re.compile(form, re.IGNORECASE), plain)
    for form, plain in [
        # BEAR, the IMF and the World Bank
        (r"(\d{4})(?:y|a|a1|-01y| \[YR\d{4}\])", r"\1"),
        (r"(\d{4}[QM]\d\d?) \[YR\w+\]", r"\1"),
        (r"(\d{4})[ ._/-]*[QTK]0?([1-4])", r"\1Q\2"),  # trimestre, kvartal
        (r"[TK]([1-4])[ ._/-]*(\d{4})", r"\2Q\1"),
        (r"([1-4])[ .]*[QT][ ._/-]*(\d{4})", r"\2Q\1"),
        (
            rf"([1-4]){_ORDINAL}? ?{_QUARTER_WORD},? (?:de )?(\d{{4}})",
            r"\2Q\1",
        ),
        (rf"(\d{{4}}),? {_QUARTER_WORD} ?([1-4])", r"\1Q\2"),
        (r"(0[1-9]|1[0-2])/(\d{4})", r"\2-\1"),
        # Chinese, Japanese and Korean
        (r"(\d{4})[年년]", r"\1"),
        (r"(\d{4})[年년] ?第?([1-4])(?:季度|四半期|분기)", r"\1Q\2"),
        (r"(\d{4})[年년] ?(\d\d?)[月월]", r"\1-\2"),
        (r"(\d{4})[年년] ?(\d\d?)[月월] ?(\d\d?)[日일]", r"\1-\2-\3"),
    ]
]
_ROMAN_QUARTER = re.compile(r"(\d{4})[ :._/-]+(I{1,3}|IV)")
#: Forms with a two-digit year that cannot be taken for a day or a month.
_SHORT_YEARS = [
    (re.compile(form, re.IGNORECASE), plain)
    for form, plain in [
        (r"(?P<part>[1-4])Q[ '-]?(?P<year>\d\d)", "{year}Q{part}"),
        (r"Q(?P<part>[1-4])[ '/-]+(?P<year>\d\d)", "{year}Q{part}"),
        (r"(?P<year>\d\d)[ :-]?Q(?P<part>[1-4])", "{year}Q{part}"),
        (
            rf"(?P<part>(?:\d\d?[ -]?)?{_MONTH_NAME})[ '-]*(?P<year>\d\d)",
            "{part} {year}",
        ),
    ]
]
#: The latest of some two-digit years is taken to lie in the century from this one on.
_FIRST_SHORT_YEAR = 1960


@functools.lru_cache(maxsize=1024)
def english_month(word: str) -> str | None:
    """The month, such as "Mar", that a name or its abbreviation stands for, if any."""
    start = word.casefold().removesuffix(".")
    months = [
        names[:3].title()
        for names in _MONTHS
        if any(name.startswith(start) for name in names.split())
    ]
    if len(start) < _SHORTEST_ABBREVIATION or len(months) != 1:
        return None
    return months[0]


def _with_whole_year(text: str) -> str:
    text = _STATUS.sub("", _FLAG.sub("", text))
    for form, plain in _REWRITES:
        if match := form.fullmatch(text):
            return match.expand(plain)
    if match := _ROMAN_QUARTER.fullmatch(text):
        return f"{match[1]}Q{ROMAN_NUMERALS[match[2]]}"
    return _WORD.sub(lambda word: english_month(word[1]) or word[0], text)


def _centuries(short_years: Sequence[int]) -> dict[int, int]:
    """The whole year of each, so that together they span as little time as they can."""
    distinct = np.unique(short_years)
    gaps = np.diff(distinct, append=distinct[0] + 100)
    if gaps.max() == 1:
        raise DataError("The two-digit years span a century. Write them in full.")
    last = distinct[gaps.argmax()]
    latest = _FIRST_SHORT_YEAR + (last - _FIRST_SHORT_YEAR) % 100
    return {int(year): int(latest - (last - year) % 100) for year in distinct}


def plainly_spelled(texts: Sequence[str]) -> list[str]:
    """Dates such as 1971y, 1Q22, 2020 IV and 31 Mar 23 in a usual form.

    Any other text stays as it is, but for a flag at its end.
    """
    plain = [_with_whole_year(text) for text in texts]
    short = {}
    for place, text in enumerate(plain):
        for form, template in _SHORT_YEARS:
            if match := form.fullmatch(text):
                short[place] = (template, match["part"], int(match["year"]))
    if short:
        years = _centuries([year for _, _, year in short.values()])
        for place, (template, part, year) in short.items():
            plain[place] = template.format(part=part, year=years[year])
    return plain
