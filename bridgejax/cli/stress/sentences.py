"""What the command says about each scenario's file, on the screen and in the report."""

import textwrap
from collections.abc import Iterator, Sequence

import pandas as pd

from bridgejax.cli.stress.cases import Case
from bridgejax.errors import listing
from bridgejax.reports.numbers import as_given, decimals_of, written
from bridgejax.scenarios.result import Forecast

_LINE_WIDTH = 100


def say(text: str) -> None:
    """Print a paragraph."""
    wrapped = textwrap.fill(
        text, _LINE_WIDTH, subsequent_indent="  ", break_on_hyphens=False
    )
    print(wrapped, flush=True)


def _free_dates(case: Case, paths: Forecast) -> Iterator[str]:
    for first, last in case.free_spans(paths.dates):
        span = f"in {first}" if first == last else f"from {first} to {last}"
        yield f"Nothing is imposed {span}."


def _row_as_text(row: pd.Series) -> pd.Series:
    decimals = decimals_of(row.to_numpy())
    return row.map(
        lambda value: written(value, decimals).replace("\N{MINUS SIGN}", "-")
    )


def tell(
    case: Case, paths: Forecast, beside: pd.DataFrame, series: Sequence[str]
) -> str:
    """Print what was imposed and left free, and return it as one text."""
    count = case.values[case.imposed].count().sum()
    values = "one value" if count == 1 else f"{count} values"
    lines = [f"Imposed {values} of {listing(case.imposed, 60)}."]
    if case.averaged:
        lines.append(
            "Each is the average of its periods, and not a growth of averages."
        )
    free = [name for name in series if name not in case.imposed]
    if free:
        lines.append(f"Left free: {listing(free, 60)}.")
    elif count == case.values[case.imposed].size and not case.averaged:
        lines.append("Nothing is left free. Choose paths with --condition-on.")
    lines += _free_dates(case, paths)
    unused = [x for x in case.values.dropna(axis=1, how="all") if x not in series]
    if unused:
        lines.append(f"Not among --variables, and so unused: {listing(unused, 60)}.")
    if len(beside):
        lines.append(
            f"The file has {len(beside)} values of the free series, which were not "
            f"imposed; {beside['inside'].mean():.0%} lie in the model's 90% bands."
        )
    print(f"\n{case.file.name}")
    for line in lines:
        say(line)
    if len(beside):
        last = beside.groupby(level=0, sort=False).tail(1).drop(columns="inside")
        print(last.apply(_row_as_text, axis=1).to_string())
        for sentence in disagreements(beside):
            say(sentence)
    return " ".join(lines)


def disagreements(beside: pd.DataFrame) -> Iterator[str]:
    """A sentence for each free series that the file has mostly outside the band."""
    for name, table in beside.groupby(level=0, sort=False):
        if table["inside"].mean() >= 0.5:
            continue
        place = (table["scenario"] - table["50%"]).abs().idxmax()
        given, median = table.loc[place, ["scenario", "50%"]]
        yield (
            f"The model disagrees with the file about {name}: "
            f"{(~table['inside']).sum()} of the file's {len(table)} values lie outside "
            f"the 90% band. In {place[1]} the file has {as_given(given)}, and the "
            f"model {written(median, decimals_of([given, median]))}. "
            "To impose the file's path, use --condition-on."
        )


def remarks(case: Case, paths: Forecast, series: Sequence[str]) -> Iterator[str]:
    """What a reader might take for imposed, though it is the model's answer."""
    yield from _free_dates(case, paths)
    withheld = list(case.withheld(series))
    if withheld:
        yield (
            f"The file's values of {listing(withheld, 60)} are not imposed. The "
            "figures for those series are the model's."
        )
