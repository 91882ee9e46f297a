"""A report as one HTML page that holds its own charts and styles.

Each panel is an image of its own, so that the page can reflow them for a phone or for
paper. Titles and legends are the page's text, which wraps and can be in any script.
"""

import base64
import io
from collections.abc import Mapping
from importlib import resources
from typing import NamedTuple

import pandas as pd

from bridgejax import plots
from bridgejax.reports import tables
from bridgejax.reports.content import Content, Section
from bridgejax.reports.tables import decimals_of, written
from bridgejax.results import spread_out
from bridgejax.scenarios.charts import condition_marks, from_last_value, recent_history
from bridgejax.scenarios.presentation import UNKNOWN_UNIT, Paths, Subject

#: In inches.
_PANEL_SIZE = (3.6, 2.2)
#: The columns of dates that fit across a printed page.
_MOST_DATES = 8


class _Panel(NamedTuple):
    title: str
    unit: str
    image: str


class _Table(NamedTuple):
    """Each row has a title, a unit and a text for each date."""

    caption: str
    dates: list[str]
    rows: list[tuple[str, str, list[str]]]


def _stated(unit: str) -> str:
    """A unit, unless it says nothing that the headings do not."""
    return "" if unit in (UNKNOWN_UNIT, "less baseline") else unit


def _panel(section: Section, title: str, baseline: Section | None) -> _Panel:
    from matplotlib.figure import Figure  # here, because it slows the import

    forecast = section.forecast
    subject = {title: section.subjects[title]}
    drawn = [forecast]
    if baseline is not None and title in section.compared:
        drawn.append(baseline.forecast)
    fans = []
    for each in drawn:
        shown = from_last_value(each._future, subject[title])
        fans.append(each._fan("", each._selected({title: shown})))
    figure = Figure(_PANEL_SIZE, layout="constrained")
    plots.fans(
        fans,
        recent_history(forecast._future, subject, tables.HISTORY, ()),
        condition_marks(forecast.scenario, forecast._future, subject, ()),
        titles={title: ""},
        outcomes=section.outcomes,
        legend=False,
        ax=figure.add_subplot(),
    )
    image = io.BytesIO()
    figure.savefig(image, format="svg", metadata={"Date": None})
    encoded = base64.b64encode(image.getvalue()).decode()
    return _Panel(
        title, _stated(section.units[title]), f"data:image/svg+xml;base64,{encoded}"
    )


def _years_caption(dates: pd.Index, years: pd.Index) -> str:
    """What becomes of the years that the forecast covers only in part."""
    caption = tables.YEARS
    begun = years[years.start_time < dates[0].start_time]
    if len(begun):
        caption += f"; {begun[-1]} includes the data before {dates[0]}"
    if len(begun) > 1:
        caption += ", as the earlier years do"
    if years[-1].end_time < dates[-1].end_time:
        caption += f"; {dates[-1].year} is not complete, and is left out"
    return caption


def _table(
    paths: Paths,
    subjects: Mapping[str, Subject],
    units: Mapping[str, str],
    *,
    signed: bool,
) -> _Table:
    """By calendar year if the dates allow it, and else at some of the dates."""
    values = tables.by_year(paths, subjects)
    if values is None:
        values = tables.by_period(paths, subjects)
        caption = "by period"
    else:
        caption = _years_caption(paths.dates, values.index)
    values = values.iloc[spread_out(len(values), _MOST_DATES)]

    def texts(column: pd.Series) -> list[str]:
        decimals = decimals_of(column.to_numpy())
        return [written(value, decimals, signed=signed) for value in column]

    rows = [(title, _stated(units[title]), texts(values[title])) for title in subjects]
    return _Table(caption, [str(date) for date in values.index], rows)


def _differences(section: Section) -> _Table | None:
    if section.comparison is None or not section.compared:
        return None
    units = {
        title: section.comparison._unit_beside(subject, section.units[title])
        for title, subject in section.compared.items()
    }
    return _table(section.comparison, section.compared, units, signed=True)


def render(content: Content) -> str:
    """The page. The template escapes all text."""
    import jinja2  # here, because it slows the import of the package

    folder = resources.files("bridgejax.reports")
    environment = jinja2.Environment(
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    template = environment.from_string((folder / "page.html").read_text("utf-8"))
    return template.render(
        content=content,
        style=(folder / "page.css").read_text("utf-8"),
        colours={
            "scenario": plots.colour(0),
            "baseline": plots.colour(1),
            "data": plots.INK,
            "mark": plots.MARK,
        },
        panels=lambda section: [
            _panel(section, title, content.baseline) for title in section.subjects
        ],
        levels=lambda x: _table(x.forecast, x.subjects, x.units, signed=False),
        differences=_differences,
    )
