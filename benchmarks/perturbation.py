"""Orders 2 and 3 beside Dynare, on the model of peers/countries.mod."""

import functools
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np

import bridgejax as bj
from benchmarks.common import duration, in_subprocess, measured, row, timed, versus
from benchmarks.peers import with_dynare
from bridgejax.backend.parallel import map_particles
from bridgejax.dynare.reader import ModFile

FILE = Path(__file__).parent / "peers" / "countries.mod"
DRAWS = 1000
#: The check is the first country's capital after these values of its shock.
SHOCKS = [0.1, -0.05, 0.08, 0.0]


def _read(countries: int) -> ModFile:
    return bj.read_mod(FILE, defines={"N": countries})


def _solve(params: dict, model: bj.Model) -> tuple:
    return model.solve(params)


def _beside_dynare(countries: int, order: int) -> Iterator[dict[str, str]]:
    mod = _read(countries)
    model = bj.models.with_order(mod.model, order)
    label = f"Order {order}, {len(model.states)} variables"
    solution, on_host, first = measured(lambda: bj.solve(model, mod.params), 5)
    point = jax.device_put(model.prior.complete(mod.params))
    solve = jax.jit(functools.partial(_solve, model=model))
    _, warm, compile_one = measured(lambda: solve(point), 20)
    rng = np.random.default_rng(0)
    draws = {name: x * (1 - 0.005 * rng.random(DRAWS)) for name, x in point.items()}
    solved, batch, compile_all = measured(lambda: map_particles(_solve, draws, model))
    assert not np.any(solved[1]), "Some draws were not solved."

    dynare = with_dynare.perturbation(FILE, countries, order, SHOCKS)
    lines = [
        ("bj.solve again", on_host, first, None),
        ("a compiled solve", warm, compile_one, 20),
        (f"each of {DRAWS:,} draws", batch / DRAWS, compile_all, 100),
    ]
    for what, seconds, compiling, target in lines:
        more = {"compile": duration(compiling)}
        if dynare is None:
            yield row(f"{label}: {what}", duration(seconds), **more)
            continue
        gap = abs(solution.simulate({"e1": SHOCKS})["k1"].iloc[-1] - dynare[0])
        assert gap < 1e-8, f"Dynare computes another number: off by {gap}"
        more["check"] = f"agree to {gap:.0e}"
        yield versus(f"{label}: {what} / Dynare", seconds, dynare[1], target, **more)


def from_text(countries: int) -> float:
    """The seconds from the file to the moments and responses of order 3."""

    def job() -> None:
        solution = bj.solve(bj.models.with_order(_read(countries).model, 3))
        solution.moments()
        solution.responses(39)

    return timed(job)[1]


def rows() -> Iterator[dict[str, str]]:
    """Warm solves and batches of draws; then whole jobs, each in a new process."""
    for countries, order in ((2, 2), (2, 3), (7, 2)):
        yield from _beside_dynare(countries, order)
    for countries in (2, 12):
        call = f"benchmarks.perturbation.from_text({countries})"
        seconds, memory = in_subprocess(call)
        label = f"Order 3, {4 * countries + 2} variables: text to moments and responses"
        target = "under 2 GB" + ", **missed**" * (memory > 2)
        yield row(label, duration(seconds), target, check=f"{memory:.2f} GB at most")
