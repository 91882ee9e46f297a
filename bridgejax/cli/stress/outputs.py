"""The files that a stress test writes for each scenario."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import pandas as pd

from bridgejax.cli.output import write_table
from bridgejax.cli.stress.cases import Case
from bridgejax.data.completion import write_completed
from bridgejax.errors import DataError
from bridgejax.results import describe_draws
from bridgejax.scenarios.language import path
from bridgejax.scenarios.result import Forecast

#: The characters of a scenario's name that go into a file's.
_LONGEST_SUFFIX = 40
#: The names of the results, whatever the scenarios are called.
_RESULTS = re.compile(
    r"(quantiles|left-free)(-.*)?\.csv|completed(-.*)?\.(csv|xlsx)"
    r"|plausibility\.csv|report\.xlsx",
    re.IGNORECASE,
)


def check_inputs_are_safe(folder: Path, inputs: Sequence[Path]) -> None:
    """Raise a `DataError` if one of the results could replace an input."""
    for file in inputs:
        if file.resolve().parent == folder.resolve() and _RESULTS.fullmatch(file.name):
            raise DataError(
                f"A result could replace {file}. Choose another folder with --output."
            )


def suffixes(cases: Sequence[Case]) -> list[str]:
    """What ends the names of each scenario's files. The first has nothing."""
    result = [""]
    for number, case in enumerate(cases[1:], start=2):
        words = re.findall(r"\w+", case.file.name.casefold())
        suffix = "-" + "-".join(words)[:_LONGEST_SUFFIX]
        result.append(f"{suffix}{number}" if suffix in (*result, "-") else suffix)
    return result


def at_own_dates(case: Case, forecast: Forecast, name: str) -> pd.DataFrame:
    """A series' summary at the scenario's dates, which may be years."""
    dates = case.values.index
    if not case.averaged:
        return forecast.summary(name).loc[name].reindex(dates)
    means = [forecast[path(name, date).mean()] for date in dates]
    return pd.concat(map(describe_draws, means, ([date] for date in dates)))


def left_free(case: Case, forecast: Forecast, series: Sequence[str]) -> pd.DataFrame:
    """The file's values that were not imposed, beside the model's answer."""
    tables = {}
    for name, given in case.withheld(series).items():
        table = at_own_dates(case, forecast, name)[["5%", "50%", "95%"]]
        table.insert(0, "scenario", given)
        table["inside"] = given.between(table["5%"], table["95%"])
        tables[name] = table[given.notna()]
    return pd.concat(tables, names=["variable", "date"]) if tables else pd.DataFrame()


def write_case(
    case: Case,
    forecast: Forecast,
    baseline: Forecast | None,
    units: Mapping[str, str],
    folder: Path,
    suffix: str,
) -> list[str]:
    """Write the quantiles, the chart and the completed scenario.

    Args:
        case, forecast: the scenario and its paths.
        baseline: drawn beside them, if there is one.
        units: for each series that is shown, its unit.
        folder, suffix: where the files go, and what ends their names.

    Returns:
        The files' names.
    """
    from matplotlib import pyplot  # here, because it slows the import of the package

    series = list(units)
    names = [f"quantiles{suffix}.csv", f"fan-chart{suffix}.png"]
    write_table(forecast.summary(series), folder / names[0])
    figure = forecast.plot(series, compare=baseline or (), units=units)
    figure.savefig(folder / names[1], dpi=110)
    pyplot.close(figure)

    medians = pd.DataFrame({x: at_own_dates(case, forecast, x)["50%"] for x in series})
    is_imposed = (
        case.values[case.imposed].notna().reindex(columns=series, fill_value=False)
    )
    stem = folder / f"completed{suffix}"
    names.append(write_completed(case.file.source, medians.mask(is_imposed), stem).name)
    return names
