"""The particle filters on An-Schorfheide at the second order, beside Dynare's."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import bridgejax as bj
from benchmarks.common import (
    against_the_prior,
    duration,
    in_subprocess,
    key,
    measured,
    nonlinear_estimate,
    row,
    table,
    versus,
)
from benchmarks.peers import with_dynare
from bridgejax.families.protocol import Family

FILE = Path(__file__).parent / "peers" / "an_schorfheide.mod"
#: The calm sample of Herbst and Schorfheide (2019), and theirs that holds 2008Q4.
SAMPLES = [("1983Q1", "2002Q4"), ("2003Q1", "2013Q4")]
RUNS = 256
GUIDED_PARTICLES = 256
DYNARE_PARTICLES = 10_000
PRESAMPLE = 8


def _estimates(
    model: Family, params: dict[str, float], data: pd.DataFrame
) -> tuple[np.ndarray, float]:
    """Independent log-likelihoods at one point, and the seconds that each takes."""
    copies = {name: np.full(RUNS, value) for name, value in params.items()}
    logs, seconds, _ = measured(
        lambda: bj.batch_log_likelihood(model, copies, data, key=key(0)), repeats=1
    )
    return np.asarray(logs), seconds / RUNS


def _beside_dynare(
    model: Family, params: dict[str, float], data: pd.DataFrame
) -> dict[str, str]:
    plain = model.with_filter("bootstrap", particles=DYNARE_PARTICLES)
    _, seconds, first = measured(
        lambda: bj.log_likelihood(plain, params, data, key=key(0))
    )
    label = f"Bootstrap filter, {DYNARE_PARTICLES:,} particles, {len(data)} dates"
    dynare = with_dynare.bootstrap_filter(FILE, data, DYNARE_PARTICLES, PRESAMPLE)
    if dynare is None:
        return row(label, duration(seconds), compile=duration(first))
    whole, head = (
        float(bj.log_likelihood(model, params, rows, key=key(0)))
        for rows in (data, data[:PRESAMPLE])
    )
    check = f"Dynare {dynare[0]:.1f}; the guided filter {whole - head:.1f}"
    more = {"compile": duration(first), "check": check}
    return versus(f"{label} / Dynare", seconds, dynare[1], 10, **more)


def _in_equal_time(
    model: Family, params: dict[str, float], data: pd.DataFrame
) -> dict[str, str]:
    """The bootstrap filter's particles are doubled until it takes at least as long."""
    guided = model.with_filter(particles=GUIDED_PARTICLES)
    ours, seconds = _estimates(guided, params, data)
    particles, taken = GUIDED_PARTICLES, 0.0
    while taken < seconds:
        particles *= 2
        plain = model.with_filter("bootstrap", particles=particles)
        theirs, taken = _estimates(plain, params, data)
    ratio = theirs.var() / ours.var()
    return row(
        f"Variance of the log-likelihood, {data.index[0]} to {data.index[-1]}: "
        "guided / bootstrap",
        f"{ours.var():.2g} in {duration(seconds)}",
        "10x" + (", **missed**" if ratio < 10 else ""),
        peer=f"{theirs.var():.2g} in {duration(taken)}",
        ratio=f"{ratio:,.0f}x",
        check=f"{GUIDED_PARTICLES} and {particles:,} particles; means "
        f"{ours.mean():.1f} and {theirs.mean():.1f}",
    )


def rows() -> Iterator[dict[str, str]]:
    """The bootstrap filter's speed, and then what the guide gains."""
    mod, data = bj.read_mod(FILE), table("cai_as")
    model = bj.models.with_order(mod.model, 2)
    samples = [data.loc[first:last] for first, last in SAMPLES]
    yield _beside_dynare(model, mod.params, samples[0])
    for sample in samples:
        yield _in_equal_time(model, mod.params, sample)


def second_order(start: str) -> dict:
    """One estimate on the calm sample."""
    mod = bj.read_mod(FILE.with_name("an_schorfheide_priors.mod"))
    first, last = SAMPLES[0]
    data = table("cai_as").loc[first:last]
    return nonlinear_estimate(bj.models.with_order(mod.model, 2), data, start)


def from_the_first_order() -> Iterator[dict[str, str]]:
    """The default start, beside Algorithm 1 of Cai et al. (2020)."""
    default, _ = in_subprocess("benchmarks.filters.second_order('auto')")
    prior, _ = in_subprocess("benchmarks.filters.second_order('prior')")
    yield against_the_prior("An-Schorfheide at the second order", default, prior)
