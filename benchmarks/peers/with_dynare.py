"""Time Dynare's likelihood of the same model, solver included."""

import re
import shutil
import subprocess
import tempfile
from pathlib import Path

import pandas as pd

FOLDER = Path("/usr/lib/dynare/matlab")


def likelihood(
    params: dict[str, float], data: pd.DataFrame
) -> tuple[float, float] | None:
    """The log-likelihood and the seconds that one evaluation takes; None if Dynare is
    absent.
    """
    if not (shutil.which("octave") and FOLDER.exists()):
        return None
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        shutil.copy(Path(__file__).with_name("smets_wouters.mod"), folder)
        values = "".join(f"{name} = {value:.17g};\n" for name, value in params.items())
        (folder / "parameters.inc").write_text(
            f"parameters {' '.join(params)};\n{values}"
        )
        starts = "".join(f"{name}, {value:.17g};\n" for name, value in params.items())
        (folder / "estimated.inc").write_text(f"estimated_params;\n{starts}end;\n")
        (folder / "observed.m").write_text(
            "".join(f"{name} = {data[name].tolist()}';\n" for name in data)
        )
        command = [
            "octave",
            "--no-gui",
            "--eval",
            f"addpath {FOLDER}; dynare smets_wouters",
        ]
        done = subprocess.run(
            command,
            cwd=folder,
            capture_output=True,
            text=True,
            timeout=600,
            check=False,
        )
    found = re.search(r"RESULT (\S+) (\S+)", done.stdout)
    if found is None:
        raise RuntimeError(
            f"Dynare failed:\n{done.stdout[-1500:]}{done.stderr[-1500:]}"
        )
    return float(found[1]), float(found[2])
