"""The sample of an `estimation` command, as its options cut and transform it."""

import os

import numpy as np
import pandas as pd

from bridgejax.dynare import keywords
from bridgejax.dynare.datafiles import read_data
from bridgejax.dynare.program import Program
from bridgejax.dynare.source import Place
from bridgejax.dynare.specifying import Measurement
from bridgejax.errors import DataError, listing, warn


def read_sample(program: Program, place: Place) -> pd.DataFrame:
    """The data that the likelihood is of, presample included.

    Args:
        program: it has reached an `estimation` command.
        place: that command's.

    Raises:
        DataError: if the data cannot be read, or do not fit the options.
    """
    workspace = program.workspace
    observed = program.declared.observed
    if "datafile" not in workspace.options or not observed:
        raise DataError(f"{place}: estimation needs varobs, and the option datafile.")
    table = read_data(workspace.options, program.path.parent, observed)
    first = workspace.whole_option("first_obs", 1, least=1)
    available = len(table) - first + 1
    count = workspace.whole_option("nobs", available, least=1)
    if not 0 < count <= available:
        raise DataError(
            f"{place}: The data have {len(table)} rows, too few for first_obs={first} "
            f"and nobs={max(count, 1)}."
        )
    table = table.iloc[first - 1 : first - 1 + count]
    if workspace.whole_option("loglinear", 0) and not workspace.whole_option(
        "logdata", 0
    ):
        not_positive = table.columns[(table <= 0).any()]
        if len(not_positive):
            raise DataError(
                f"{place}: loglinear takes logs of the data, but "
                f"{listing(not_positive)} is not always positive. If they are logs "
                "already, add logdata."
            )
        table = np.log(table)
    return table - table.mean() if workspace.whole_option("prefilter", 0) else table


def measurement_of(program: Program, rows: int | None) -> Measurement:
    """What the options in force say. `rows` is None if the sample is not known."""
    option = program.workspace.whole_option
    demeaned = bool(option("prefilter", 0))
    first_period = float(option("first_obs", 1, least=1))
    if demeaned and program.trends:
        if rows is None:
            raise program.workspace.options["prefilter"].error(
                "With prefilter, observation_trends depend on the sample, and that "
                "cannot be read."
            )
        first_period = (1 - rows) / 2  # the trends are demeaned too
    return Measurement(
        in_logs=bool(option("loglinear", 0)),
        demeaned=demeaned,
        first_period=first_period,
        wide_start=option("lik_init", 1) == 2 and not option("diffuse_filter", 0),
        presample=option("presample", 0),
    )


def warn_of_what_is_ignored(program: Program, place: Place) -> None:
    """Name all that would give Dynare another posterior at the command at `place`."""
    workspace = program.workspace
    used = {*workspace.options, *(found.keyword for found in program.statements)}
    ignored = sorted(used & keywords.CHANGING_THE_POSTERIOR)
    if workspace.whole_option("lik_init", 1) > 3:
        ignored.append("lik_init")
    script = program.path.with_name(f"{program.path.stem}_prior_restrictions.m")
    if os.path.isfile(script):
        ignored.append(script.name)
    if ignored:
        warn(
            f"{place}: The model ignores {listing(ignored)}, so its posterior differs "
            "from Dynare's."
        )
