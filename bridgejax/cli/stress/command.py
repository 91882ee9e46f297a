"""Run a stress test: estimate, impose each scenario, and write the results."""

import argparse
import dataclasses
import functools
import sys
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
from bridgejax.cli.stress.sentences import disagreements, remarks, say, tell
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
from bridgejax.reports.content import Content, Section, gather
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


class _Setup(NamedTuple):
    """The posterior, the scenarios, the series to show, and the choices in words.

    `cut` is a sentence, if the history went on beyond the start of a scenario.
    """

    posterior: Posterior
    cases: list[Case]
    series: list[str]
    facts: list[tuple[str, str]]
    cut: str | None = None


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
        say(f"{heading}: {text}.")
    cut = None
    end = table[series].last_valid_index()
    if end >= start:
        cut = (
            f"The history's values from {start} on are not used, because a scenario "
            "starts then."
        )
        say(cut)
    for case in cases:
        case.check_units(history)
        case.check_floors(choices.floors)
    model = make_model(history, choices)
    progress = sys.stderr.isatty()
    posterior = estimate(
        key, model, history, particles=options.draws, progress=progress
    )
    return _Setup(posterior, cases, series, facts, cut)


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
    for case in cases:
        case.check_units(posterior.data)
        case.check_floors(model.terms.floors)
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


def _annotated(section: Section, case: Case, setup: _Setup) -> Section:
    """With the values that were not imposed, in words and beside the fans."""
    paths = section.forecast
    titles = {name: title for title, name in section.subjects.items()}
    withheld = case.withheld(setup.series)
    if case.averaged:  # a year's value is drawn across its periods
        years = paths.dates.asfreq(withheld.index.freq)
        withheld = withheld.reindex(years).set_axis(paths.dates)
    beside = outputs.left_free(case, paths, setup.series)
    return dataclasses.replace(
        section,
        imposed=[*section.imposed, *remarks(case, paths, setup.series)],
        follows=[*section.follows, *(disagreements(beside) if len(beside) else ())],
        outcomes={titles[name]: values for name, values in withheld.items()},
    )


def _with_files(content: Content, setup: _Setup) -> Content:
    """The report, with all that only the files can tell."""
    count = len(content.scenarios)
    pairs = zip(content.sections, setup.cases, strict=False)
    sections = [_annotated(section, case, setup) for section, case in pairs]
    if setup.cut:
        sections[0].imposed.append(setup.cut)
    return dataclasses.replace(
        content,
        scenarios=sections[:count],
        baseline=sections[count] if len(sections) > count else content.baseline,
        outcome_label="the file's values, not imposed",
    )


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
    names = ["plausibility.csv"]
    suffixes = outputs.suffixes(setup.cases)
    for case, each, suffix in zip(setup.cases, paths, suffixes, strict=True):
        other = None if each is baseline else baseline
        names += outputs.write_case(case, each, other, units, folder, suffix)
        beside = outputs.left_free(case, each, setup.series)
        if len(beside):
            names.append(f"left-free{suffix}.csv")
            write_table(beside, folder / names[-1])
        else:  # an earlier run's would pass for this one's
            (folder / f"left-free{suffix}.csv").unlink(missing_ok=True)
        facts.append((case.file.name, tell(case, each, beside, setup.series)))

    content = gather(paths, baseline, variables=setup.series, units=units)
    content = _with_files(content, setup).with_notes(facts, messages)
    for section in content.scenarios:
        print()
        say(f"{section.label}: {' '.join(section.plausibility)}")
    for name in ("report.html", "report.xlsx"):
        write(content, folder / name)
    say(f"Wrote report.html, report.xlsx, {listing(names, 60)} in {folder}")
