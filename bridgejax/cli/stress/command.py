"""Run a stress test: estimate, impose each scenario, and write the results."""

import argparse
import dataclasses
import functools
import sys
import textwrap
from collections.abc import Sequence
from typing import NamedTuple

import jax
import pandas as pd
from jax import Array

from bridgejax import analysis
from bridgejax.cli.output import key_of, write_table
from bridgejax.cli.stress import inputs, outputs
from bridgejax.cli.stress.cases import Case, make_case
from bridgejax.cli.stress.choices import choose, make_model
from bridgejax.data.tables import TableFile
from bridgejax.errors import (
    DataError,
    ScenarioError,
    collecting_warnings,
    listing,
    warn,
)
from bridgejax.inference.estimation import estimate
from bridgejax.inference.posterior import Posterior
from bridgejax.limits import within_limit
from bridgejax.reports.content import Content, gather
from bridgejax.reports.likeliness import imposed_count
from bridgejax.reports.writing import write
from bridgejax.scenarios.forecasting import forecast
from bridgejax.scenarios.result import Forecast

_BVAR_FLAGS = (
    "lags",
    "log",
    "no_log",
    "floor",
    "no_floor",
    "persistent",
    "not_persistent",
    "pandemic",
    "history_sheet",
)
#: Shocks of so many sds for each imposed value suggest a mistake, and no mere crisis.
_ABSURD_SHOCK = 10.0
_LINE_WIDTH = 100


class _Setup(NamedTuple):
    """The posterior, the scenarios, the series to show, and the choices in words."""

    posterior: Posterior
    cases: list[Case]
    series: list[str]
    facts: list[tuple[str, str]]


def _say(text: str) -> None:
    wrapped = textwrap.fill(
        text, _LINE_WIDTH, subsequent_indent="  ", break_on_hyphens=False
    )
    print(wrapped, flush=True)


def _with_imposed(variables: list[str], cases: Sequence[Case]) -> list[str]:
    imposed = [name for case in cases for name in case.imposed]
    return list(dict.fromkeys([*variables, *imposed]))


def _fit_bvar(
    key: Array,
    source: TableFile,
    files: list[inputs.ScenarioFile],
    options: argparse.Namespace,
) -> _Setup:
    table = source.table
    known = list(table.select_dtypes(float).dropna(axis=1, how="all"))
    variables = inputs.matched(table, options.variables) if options.variables else known
    cases = [
        make_case(file, table.index, known, variables, options.condition_on)
        for file in files
    ]
    series = _with_imposed(variables, cases)
    start = inputs.first_period(files, table.index)
    history = inputs.history_before(start, table, series)

    least = pd.DataFrame([case.values.min() for case in cases]).min()
    choices = choose(history, least, options)
    facts = list(choices.in_words())
    for heading, text in facts:
        _say(f"{heading}: {text}.")
    model = make_model(history, choices)
    progress = sys.stderr.isatty()
    posterior = estimate(
        key, model, history, particles=options.draws, progress=progress
    )
    return _Setup(posterior, cases, series, facts)


def _use_posterior(
    posterior: Posterior, files: list[inputs.ScenarioFile], options: argparse.Namespace
) -> _Setup:
    idle = [name for name in _BVAR_FLAGS if getattr(options, name) is not None]
    if idle:
        flags = listing(f"--{name.replace('_', '-')}" for name in idle)
        warn(f"A saved posterior brings its own model and data, so {flags} is ignored.")
    model = posterior.model
    dates = posterior.data.index
    known = list(
        dict.fromkeys([*model.observables, *model.states, *model.terms.exogenous])
    )
    variables = inputs.matched(known, options.variables or model.observables)
    cases = [make_case(x, dates, known, variables, options.condition_on) for x in files]
    start = inputs.first_period(files, dates)
    if start <= dates[-1]:
        raise DataError(
            f"The posterior's data end at {dates[-1]}, but a scenario starts at "
            f"{start}. Remove its earlier rows, or estimate on a shorter sample."
        )
    inputs.warn_of_gap(dates[-1], start)
    return _Setup(posterior, cases, _with_imposed(variables, cases), [])


def _units(setup: _Setup, paths: Forecast, given: Sequence[str]) -> dict[str, str]:
    """The unit of each series: the user's, or else the model's."""
    units = paths._units({name: name for name in setup.series})
    logged = setup.posterior.model.terms.logged
    for setting in sorted(given, key=lambda setting: "=" in setting):
        name, _, unit = setting.rpartition("=")
        rates = [each for each in setup.series if each not in logged]
        units |= dict.fromkeys(inputs.matched(units, [name]) if name else rates, unit)
    return units


def _plausibility(cases: Sequence[Case], paths: Sequence[Forecast]) -> pd.DataFrame:
    """A row for each scenario. A nonlinear model has only a log probability."""
    try:
        table = analysis.plausibility(*paths).summary()
    except ScenarioError:
        logs = {each.scenario.label: each.log_probability for each in paths}
        return pd.DataFrame({"log_probability": logs}).rename_axis("scenario")
    for case, each in zip(cases, paths, strict=True):
        size = table.loc[case.file.name, "shock_size"]
        if size > _ABSURD_SHOCK * imposed_count(each) ** 0.5:
            warn(
                f"{case.file.name} needs shocks of {size:,.0f} standard deviations. "
                "Check that its units and definitions are those of the history."
            )
    return table


def _tell(case: Case, beside: pd.DataFrame, series: Sequence[str]) -> str:
    """Print what was imposed and left free, and return it as one text."""
    count = case.values[case.imposed].count().sum()
    lines = [f"Imposed {count} values of {listing(case.imposed, 60)}."]
    if case.averaged:
        lines.append(
            "Each is the average of its periods, and not a growth of averages."
        )
    free = [name for name in series if name not in case.imposed]
    if free:
        lines.append(f"Left free: {listing(free, 60)}.")
    elif count == case.values[case.imposed].size and not case.averaged:
        lines.append("Nothing is left free. Choose paths with --condition-on.")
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
        _say(line)
    if len(beside):
        last = beside.groupby(level=0, sort=False).tail(1).drop(columns="inside")
        print(last.to_string(float_format="{:,.1f}".format))
    return " ".join(lines)


def _with_withheld(content: Content, setup: _Setup) -> Content:
    """The report, with the values that were not imposed drawn beside the fans."""
    sections = []
    for section, case in zip(content.scenarios, setup.cases, strict=False):
        withheld = case.withheld(setup.series)
        titles = {name: title for title, name in section.subjects.items()}
        outcomes = {titles[name]: values for name, values in withheld.items()}
        sections.append(dataclasses.replace(section, outcomes=outcomes))
    label = "the file's values, not imposed"
    return dataclasses.replace(content, scenarios=sections, outcome_label=label)


def _project(
    keys: Array, setup: _Setup, options: argparse.Namespace
) -> tuple[list[Forecast], Forecast]:
    """The paths of every scenario, and those of the baseline, over the same dates."""
    end = setup.posterior.data.index[-1]
    last = max(case.values.index[-1].asfreq(end.freq, "end") for case in setup.cases)
    project = functools.partial(
        forecast,
        posterior=setup.posterior,
        horizon=(last - end).n,
        draws=options.draws,
        progress=sys.stderr.isatty(),
    )
    # A stress scenario is a hypothesis, not news: it should not teach the model that
    # such shocks are usual.
    paths = [
        project(keys[0], scenario=case.scenario, update_parameters=False)
        for case in setup.cases
    ]
    return paths, paths[-1] if options.baseline else project(keys[1])


def run(options: argparse.Namespace) -> None:
    """Write each scenario's files, plausibility.csv and the report.

    Args:
        options: those that `options.add_command` declares.
    """
    within_limit("--draws", options.draws, "draws")
    keys = jax.random.split(key_of(options.seed), 3)
    folder = options.output
    with collecting_warnings() as messages:
        history = inputs.read_history(options)
        files = inputs.read_scenarios(options)
        read = [options.history, *(file.path for file in files)]
        outputs.check_inputs_are_safe(folder, read)
        folder.mkdir(parents=True, exist_ok=True)
        if isinstance(history, Posterior):
            setup = _use_posterior(history, files, options)
        else:
            setup = _fit_bvar(keys[0], history, files, options)
        print(setup.posterior, flush=True)
        paths, baseline = _project(keys[1:], setup, options)
        write_table(_plausibility(setup.cases, paths), folder / "plausibility.csv")

    units = _units(setup, baseline, options.unit or ())
    facts = [("Files", listing(dict.fromkeys(path.name for path in read), 60))]
    facts += [("Seed (--seed)", str(options.seed)), *setup.facts]
    written = ["plausibility.csv"]
    suffixes = outputs.suffixes(setup.cases)
    for case, each, suffix in zip(setup.cases, paths, suffixes, strict=True):
        other = None if each is baseline else baseline
        written += outputs.write_case(case, each, other, units, folder, suffix)
        beside = outputs.left_free(case, each, setup.series)
        if len(beside):
            written.append(f"left-free{suffix}.csv")
            write_table(beside, folder / written[-1])
        facts.append((case.file.name, _tell(case, beside, setup.series)))

    content = gather(paths, baseline, variables=setup.series, units=units)
    content = _with_withheld(content, setup).with_notes(facts, messages)
    for section in content.scenarios:
        print()
        _say(f"{section.label}: {' '.join(section.plausibility)}")
    for name in ("report.html", "report.xlsx"):
        write(content, folder / name)
    _say(f"Wrote report.html, report.xlsx, {listing(written, 60)} in {folder}")
