"""`python -m benchmarks.against_release COMMIT [JOB...]`: how much faster are we?

It prints ratios to an earlier commit, measured in turns, and writes no page.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks import first_calls
from benchmarks.common import ROOT, duration

#: The jobs of fresh/job.py, and the measurement of each that is compared.
JOBS = {
    "bvar": "first",
    "an_schorfheide": "first",
    "sw2007": "each",
    "swff": "each",
    "cai2020": "first",
}


def installed(commit: str) -> Path:
    """A folder with the package of that commit, and its compiled kernel."""
    folder = ROOT / ".cache" / commit
    if not folder.exists():
        command = ["git", "archive", commit]
        archive = subprocess.run(command, cwd=ROOT, capture_output=True, check=True)
        with tempfile.TemporaryDirectory() as source:
            subprocess.run(["tar", "-x"], cwd=source, input=archive.stdout, check=True)
            install = ["pip", "install", "--no-deps", "--target", str(folder), source]
            subprocess.run([sys.executable, "-m", *install], check=True)
    return folder


def compare(job: str, package: Path) -> None:
    """Print one job's times, and for a scenario that of a second process too."""
    theirs = first_calls.run(job, package)
    if job in first_calls.SCENARIOS:
        runs = first_calls.twice(job)
    else:
        runs = (first_calls.run(job),)
    for label, ours in zip((job, "a second process"), runs, strict=False):
        if "value" in ours and abs(ours["value"] / theirs["value"] - 1) > 1e-6:
            raise RuntimeError(f"Another likelihood: {ours} and {theirs}")
        now, before = ours[JOBS[job]], theirs[JOBS[job]]
        print(f"{label}: {duration(now)}, was {duration(before)}: {before / now:.2f}x")


if __name__ == "__main__":
    for name in sys.argv[2:] or JOBS:
        compare(name, installed(sys.argv[1]))
