"""What a user waits for in a new process, from its first import on."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.common import DATA, ROOT, duration, row, within

SCENARIOS = ("bvar", "an_schorfheide")


def run(job: str, package: Path = ROOT, cache: str = "0") -> dict[str, float]:
    """The measurements of a job in fresh/job.py. `cache` is the executables' folder."""
    command = [sys.executable, str(ROOT / "benchmarks/fresh/job.py"), job, str(DATA)]
    environment = os.environ | {"PYTHONPATH": str(package), "BRIDGEJAX_CACHE": cache}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr[-2000:])
    return json.loads(done.stdout.splitlines()[-1])


def twice(job: str) -> tuple[dict[str, float], dict[str, float]]:
    """A job with an empty cache, and then with what that one left there."""
    with tempfile.TemporaryDirectory() as cache:
        return run(job, cache=cache), run(job, cache=cache)


def rows() -> Iterator[dict[str, str]]:
    """The import; an estimate and a rate path of eight quarters; then one of six."""
    imports = min((run("imports") for _ in range(3)), key=lambda job: job["others"])
    yield within(
        "import bridgejax, after jax and pandas",
        imports["ours"],
        0.3,
        check=f"those two take {duration(imports['others'])}, and the modules of a "
        f"first scenario {duration(imports['on first use'])}",
    )
    for job in SCENARIOS:
        first, second = twice(job)
        yield row(
            f"First {job} scenario, with imports and estimate", duration(first["first"])
        )
        yield row("The same in a second process", duration(second["first"]))
        yield row("Its forecast again", duration(first["warm"]))
        ratio = first["another"] / first["warm"]
        yield row(
            "A forecast of another length",
            duration(first["another"]),
            "at most 1.5 warm calls" + ", **missed**" * (ratio > 1.5),
            ratio=f"{ratio:.1f} warm calls",
        )


def with_gaps() -> Iterator[dict[str, str]]:
    """The largest built-in model."""
    yield row("swff likelihood, on a vintage with gaps", duration(run("swff")["each"]))


def headline() -> Iterator[dict[str, str]]:
    """From the start of a process to the default posterior."""
    job = run("cai2020")
    check = f"log evidence {job['evidence']:.2f}, {job['likelihoods']:,} likelihoods"
    yield row("Estimate cai2020, new process", duration(job["first"]), check=check)
