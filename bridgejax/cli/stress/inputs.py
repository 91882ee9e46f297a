"""The files of a stress test, read and checked against each other."""

import argparse
import re
import zipfile
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from bridgejax.data.dates import single_spaced
from bridgejax.data.frames import find_column, observations
from bridgejax.data.grids import sheet_names
from bridgejax.data.periods import periods_per_year
from bridgejax.data.tables import TableFile, read_file
from bridgejax.errors import DataError, listing, unknown, warn
from bridgejax.inference.posterior import Posterior
from bridgejax.storage import load

#: The reader's arguments, as its messages name them.
_ARGUMENT = re.compile(r"\b(decimal|dayfirst|encoding|frequency|sheet)=(True|False)?")


class ScenarioFile(NamedTuple):
    """One file, or one sheet of it.

    Attributes:
        path: the file.
        source: its table and its layout.
        name: that of the sheet, or else the one that the table states, or the file's.
    """

    path: Path
    source: TableFile
    name: str

    @property
    def table(self) -> pd.DataFrame:
        """Its columns of numbers."""
        return self.source.table.select_dtypes(float)


def matched(columns: Iterable[str], names: Iterable[str]) -> list[str]:
    """The columns that the names stand for, as the table spells them, each once."""
    columns = list(columns)
    known = {single_spaced(column).casefold() for column in columns}
    found = []
    for name in names:
        if single_spaced(name).casefold() not in known:
            raise DataError(unknown("column", name, columns))
        found.append(columns[find_column(columns, name)])
    return list(dict.fromkeys(found))


def _read(
    path: Path, sheet: str | None, sheet_flag: str, options: argparse.Namespace
) -> TableFile:
    """A table. An error names the command's flags, and not Python's arguments."""

    def as_flag(match: re.Match[str]) -> str:
        name, truth = match.groups()
        flag = sheet_flag if name == "sheet" else f"--{name}"
        if truth:
            return flag if truth == "True" else f"--no-{name}"
        return f"{flag} "

    settings = (options.encoding, options.decimal, options.dayfirst, options.frequency)
    try:
        return read_file(path, sheet, *settings)
    except DataError as error:
        raise DataError(_ARGUMENT.sub(as_flag, str(error))) from None


def _is_saved_result(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return "manifest.json" in archive.namelist()
    except (OSError, zipfile.BadZipFile):
        return path.suffix == ".bjx"


def read_history(options: argparse.Namespace) -> TableFile | Posterior:
    """The first argument: a table, or a posterior to use in place of the BVAR."""
    if not _is_saved_result(options.history):
        return _read(options.history, options.history_sheet, "--history-sheet", options)
    saved = load(options.history)
    posterior = saved if isinstance(saved, Posterior) else saved.posterior
    dates = posterior.data.index
    if not isinstance(dates, pd.PeriodIndex):
        raise DataError(
            f"The data of {options.history} are numbered {dates[0]} to {dates[-1]}, "
            "and have no calendar dates to match a scenario's. Estimate on dated data, "
            "or use bridgejax.forecast in Python."
        )
    return posterior


def _stated_name(table: pd.DataFrame) -> str | None:
    """The text of the table's only column that is the same at every date."""
    texts = [str(text) for text in table.attrs.values() if text]
    return table.attrs.get("Scenario Name") or (texts[0] if len(texts) == 1 else None)


def _sheets_of(path: Path, options: argparse.Namespace) -> list[str]:
    """Those that hold scenarios; none for a text file."""
    sheets = sheet_names(path)
    if path.samefile(options.history) and options.history_sheet:
        sheets = [x for x in sheets if x.casefold() != options.history_sheet.casefold()]
    return sheets


def _wanted_sheets(
    paths: list[Path], options: argparse.Namespace
) -> list[tuple[Path, str | None]]:
    sheets = {path: _sheets_of(path, options) for path in paths}
    known = [sheet for own in sheets.values() for sheet in own]
    wanted = {name.casefold() for name in options.sheet or known}
    for name in options.sheet or ():
        if name.casefold() not in map(str.casefold, known):
            raise DataError(unknown("sheet with dates:", name, known))
    wanted.add(str(options.baseline).casefold())
    chosen: list[tuple[Path, str | None]] = []
    for path, own in sheets.items():
        named = [sheet for sheet in own if sheet.casefold() in wanted]
        chosen += [(path, sheet) for sheet in named] or [(path, None)]
    return chosen


def _find_baseline(name: str, files: list[ScenarioFile]) -> ScenarioFile:
    found = [
        file
        for file in files
        if name.casefold() in (file.name.casefold(), str(file.source.sheet).casefold())
    ]
    if not found and Path(name).is_file():
        found = [file for file in files if file.path.samefile(name)]
    names = [file.name for file in found or files]
    if not found:
        raise DataError(unknown("file, sheet or scenario in --baseline:", name, names))
    if len(found) > 1:
        raise DataError(
            f"--baseline {name} could be any of {listing(names)}. Name one."
        )
    if len(files) == 1:
        raise DataError(
            "The only scenario is the baseline. Add one to compare with it."
        )
    return found[0]


def read_scenarios(options: argparse.Namespace) -> list[ScenarioFile]:
    """Every scenario's table, each under a name of its own. A baseline comes last."""
    paths = list(options.scenarios)
    if options.baseline and Path(options.baseline).is_file():
        paths.append(Path(options.baseline))
    paths = list({path.resolve(): path for path in paths}.values())
    wanted = _wanted_sheets(paths, options)

    files: list[ScenarioFile] = []
    for path, sheet in wanted:
        is_one_of_several = len(_sheets_of(path, options)) > 1
        try:
            source = _read(path, sheet, "--sheet", options)
        except DataError as error:
            if options.sheet or not is_one_of_several:
                raise
            warn(f"The sheet {sheet!r} is passed over. {error}")
            continue
        name = sheet if is_one_of_several else _stated_name(source.table)
        name = name or path.stem
        if any(name == file.name for file in files):
            name = f"{name} ({len(files) + 1})"
        files.append(ScenarioFile(path, source, name))
    if not files:
        raise DataError(f"No sheet of {listing(paths)} holds a scenario.")
    if options.baseline is None:
        return files
    baseline = _find_baseline(options.baseline, files)
    return [*(file for file in files if file is not baseline), baseline]


def is_coarser(scenario: pd.Index, history: pd.Index) -> bool:
    """Whether each of a scenario's dates stands for several of the history's.

    Raises:
        DataError: if it is the other way round, or the history has no calendar.
    """
    if scenario.dtype == history.dtype:
        return False
    coarse = periods_per_year(scenario)
    fine = periods_per_year(history)
    if coarse is None or fine is None or coarse >= fine:
        raise DataError(
            f"The history has dates like {history[0]}, "
            f"but the scenario like {scenario[0]}."
        )
    return True


def first_period(files: list[ScenarioFile], history: pd.Index) -> pd.Period:
    """Where the earliest scenario starts. A year may have begun in the history."""
    starts = []
    for file in files:
        date = file.table.index[0]
        start = date
        if is_coarser(file.table.index, history):
            start = date.asfreq(history.freq, "start")
            if history[-1] < date.asfreq(history.freq, "end"):
                start = max(start, history[-1] + 1)
        starts.append(start)
    return min(starts)


def warn_of_gap(end: pd.Period, start: pd.Period) -> None:
    """Say so if dates lie between the history and the scenario."""
    if end + 1 < start:
        warn(
            f"The history ends at {end} and the scenario starts at {start}; "
            "the dates between are left free."
        )


def history_before(
    start: pd.Period, table: pd.DataFrame, series: list[str]
) -> pd.DataFrame:
    """Some series, from their first complete row up to the scenario's start."""
    earlier = table[table.index < start]
    if earlier.empty:
        raise DataError(
            f"The history has no date before the scenario, which starts at {start}. "
            "Are the files swapped?"
        )
    history = observations(earlier, series)
    warn_of_gap(history.index[-1], start)
    complete = history.notna().all(axis=1)
    if not complete.any():
        raise DataError(
            "No date of the history has all the series. Choose fewer with --variables."
        )
    return history.loc[complete.idxmax() :]
