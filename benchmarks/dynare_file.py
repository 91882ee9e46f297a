"""Smets_Wouters_2007.mod of the repository DSGE_mod, unchanged.

`BRIDGEJAX_MODELS` names the folder that holds `DSGE_mod`.
"""

import os
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import bridgejax as bj
from benchmarks.common import duration, evidence_text, key, row, timed, versus
from benchmarks.likelihood_speed import PARTICLES, setting
from benchmarks.peers import with_dynare
from bridgejax.dynare.reader import ModFile

FILE = "DSGE_mod/Smets_Wouters_2007/Smets_Wouters_2007.mod"


def _beside_the_built_in(mod: ModFile) -> dict[str, str]:
    """On the same number of quarters, in turns, so that both meet the same machine."""
    built_in = setting()
    rng = np.random.default_rng(0)
    params = {
        name: mod.params[name] * (1 - 0.02 * rng.random(PARTICLES))
        for name in mod.model.prior.free
    }
    from_file = (mod.model, params, mod.data[-len(built_in[2]) :])
    times = [
        [
            timed(lambda job=job: bj.batch_log_likelihood(*job))[1]
            for job in (from_file, built_in)
        ]
        for _ in range(8)
    ]
    ours, theirs = np.min(times, axis=0) / PARTICLES
    return row(
        "Smets_Wouters_2007.mod likelihood / the built-in model's",
        duration(ours),
        "at most 1.5x the time" + ", **missed**" * bool(ours > 1.5 * theirs),
        peer=duration(theirs),
        ratio=f"{ours / theirs:.2f}x the time",
    )


def rows() -> Iterator[dict[str, str]]:
    """The likelihood; then estimate, save, load and a scenario."""
    path = Path(os.environ.get("BRIDGEJAX_MODELS", "")) / FILE
    if not path.exists():
        yield row(path.name, "", check="skipped: BRIDGEJAX_MODELS does not hold it")
        return
    mod = bj.read_mod(path)
    yield _beside_the_built_in(mod)

    posterior, seconds = timed(
        lambda: bj.estimate(key(0), mod.model, mod.data, progress=False)
    )
    count = posterior.diagnostics["likelihood_evaluations"]
    check = f"log evidence {evidence_text(posterior)}, {count:,} likelihoods"
    label = "Estimate it, with compilation"
    dynare = with_dynare.likelihood_of_file(path)
    if dynare is None:
        yield row(label, duration(seconds), check=check)
    else:
        ours = bj.log_likelihood(mod.model, mod.params, mod.data)
        gap = abs(ours + mod.model.prior.log_prob(mod.params) - dynare[0])
        assert gap < 1e-3, f"Dynare computes another number: off by {gap}"
        label += " / as many likelihoods in Dynare"
        yield versus(label, seconds, count * dynare[1], None, check=check)

    with tempfile.TemporaryDirectory() as folder:
        posterior.save(f"{folder}/saved.bjx")
        loaded = bj.load(f"{folder}/saved.bjx")
    hold = bj.Scenario(bj.path("robs", 1, 4).equals(1.0), driven_by="em")
    paths, seconds = timed(
        lambda: bj.forecast(key(1), loaded, hold, horizon=12, progress=False)
    )
    miss = np.abs(paths["robs"][:, :4] - 1).max()
    label = "Load it, and hold the rate for a year, with compilation"
    yield row(label, duration(seconds), check=f"misses by {miss:.0e}")
