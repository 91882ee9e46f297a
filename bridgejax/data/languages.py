"""The words of dates in other languages, all in lower case."""

import functools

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
