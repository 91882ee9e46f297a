"""Perfect foresight beside Dynare, on the model of peers/countries.mod."""

import warnings
from collections.abc import Iterator

import numpy as np

import bridgejax as bj
from benchmarks.common import duration, measured, row, timed, versus
from benchmarks.peers import with_dynare
from benchmarks.perturbation import DRAWS, FILE, SHOCKS

PERIODS = 200


def _beside_dynare(countries: int, draws: int) -> Iterator[dict[str, str]]:
    mod = bj.read_mod(FILE, defines={"N": countries})
    label = f"Perfect foresight, {len(mod.model.states)} variables, {PERIODS} periods"

    def capital(params: dict[str, float]) -> float:
        path = bj.perfect_foresight(mod.model, params, {"e1": SHOCKS}, PERIODS)
        return path["k1"][len(SHOCKS)]

    ours, warm, first = measured(lambda: capital(mod.params), 10)
    lines = [("a warm solve", warm, 20)]
    if draws:
        rng = np.random.default_rng(0)
        points = [
            {name: x * (1 - 0.005 * rng.random()) for name, x in mod.params.items()}
            for _ in range(draws)
        ]
        _, seconds = timed(lambda: [capital(point) for point in points])
        lines.append((f"each of {draws:,} draws", seconds / draws, 100))

    dynare = with_dynare.foresight(FILE, countries, PERIODS, SHOCKS)
    for what, seconds, target in lines:
        more = {"compile": duration(first)}
        if dynare is None:
            yield row(f"{label}: {what}", duration(seconds), **more)
            continue
        gap = abs(ours - dynare[0])
        assert gap < 1e-7, f"Dynare computes another number: off by {gap}"
        more["check"] = f"agree to {gap:.0e}"
        yield versus(f"{label}: {what} / Dynare", seconds, dynare[1], target, **more)


def rows() -> Iterator[dict[str, str]]:
    """A small model with its draws, and a larger one."""
    with warnings.catch_warnings():
        # Both solve for the same periods, whether or not they suffice.
        warnings.filterwarnings("ignore", "The path has not settled")
        yield from _beside_dynare(2, DRAWS)
        yield from _beside_dynare(7, 0)
