"""Score the reader on a folder of Dynare files, against Dynare's own answers.

`python -m benchmarks.dynare_corpus FOLDER` rewrites the tables of docs/dynare.md. The
folder holds the sources of reference/dynare.json under the last part of their names:
`DSGE_mod`, `mmb-rep` and `dynare-doc`. With further arguments it only prints the
outcomes of the files whose paths contain one of them.
"""

import json
import re
import sys
import time
import warnings
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

import bridgejax as bj
from benchmarks.common import DATA, markdown, section

PERIODS = [0, 1, 4, 11]
_EXPERIMENT = re.compile(rb"(?m)^\s*(simul|perfect_foresight_solver|occbin_solver)\b")
#: What a refusal is for, by words of its message. The first that matches counts.
REASONS = {
    "no path": "No path under|no sequence of regimes",
    "a steady state in MATLAB": "steady_state=",
    "a value from MATLAB, or none": "values=",
    "an external function": "external function",
    "no steady state": "do not hold|not finite",
    "no unique solution": "At these parameters",
    "a missing file": "There is no file|Cannot find",
    "too large": "which is the limit",
    "no model block": "no model block",
    "a fault in the text": "line [0-9]+, column [0-9]+",
}


class Outcome(NamedTuple):
    """What became of one file.

    Attributes:
        verdict: "matches", "wrong", "solved" if there is no reference, or a reason.
        detail: the largest error, or the message.
        seconds: from the text to the responses.
    """

    verdict: str
    detail: str
    seconds: float = np.nan


def largest_error(
    solution: Any, responses: pd.DataFrame, entry: dict[str, Any]
) -> float:
    """Relative to a level or to one, and to a shock's largest response."""
    steady = solution.steady_state
    errors = [
        abs(steady[name] - level) / max(abs(level), 1.0)
        for name, level in entry["steady_state"].items()
    ]
    for shock, paths in entry["irf"].items():
        theirs = pd.DataFrame(paths, PERIODS)
        ours = responses[shock].loc[PERIODS, theirs.columns]
        # A shock that has no effect is measured against the others.
        size = theirs.abs().max(axis=None) or responses.abs().max(axis=None) or 1.0
        errors.append(np.max(np.abs(ours - theirs).to_numpy(), initial=0.0) / size)
    return float(np.max(errors))


def outcome_of(path: Path, entry: dict[str, Any] | None) -> Outcome:
    """Read, solve and compare."""
    start = time.perf_counter()
    try:
        mod = bj.read_mod(path)
        if entry is None and _EXPERIMENT.search(path.read_bytes()):
            mod.simulate()
            return Outcome("solved", "", time.perf_counter() - start)
        solution = bj.solve(mod.model, mod.params)
        responses = solution.responses(PERIODS[-1])
    except bj.BridgeError as error:
        message = str(error)
        found = (name for name, words in REASONS.items() if re.search(words, message))
        return Outcome(
            next(found, "another reason"), message.replace(str(path.parent), "")
        )
    seconds = time.perf_counter() - start
    if entry is None or not at_a_steady_state(entry):
        return Outcome("solved", "", seconds)
    miss = largest_error(solution, responses, entry)
    tolerance = 1e-4 if "steady_state_residual" in entry else 1e-6
    return Outcome("matches" if miss < tolerance else "wrong", f"{miss:.0e}", seconds)


def at_a_steady_state(entry: dict[str, Any]) -> bool:
    """Whether Dynare's answer is."""
    return entry.get("steady_state_residual", 0) < 0.1


def group_of(entry: dict[str, Any] | None) -> str:
    """The column of the table."""
    if entry is None:
        return "no reference"
    is_plain = (
        at_a_steady_state(entry) and not {"needs_matlab", "ramsey"} & entry.keys()
    )
    return "plain reference" if is_plain else "other reference"


def likelihood_rows(path: Path, entry: dict[str, Any]) -> list[dict[str, str]]:
    """The log prior and the log-likelihood at each point of the reference."""
    rows = []
    for point in ("estimation", "estimation_without_mode_file", "prior"):
        if point not in entry or "needs_matlab" in entry:
            continue
        mod = bj.read_mod(path)
        given = entry[point]
        params = mod.params if point == "estimation" else mod.params | given["values"]
        pairs = {"log prior": (mod.model.prior.log_prob(params), given["log_prior"])}
        if "log_likelihood" in given:
            ours = bj.log_likelihood(mod.model, params, mod.data)
            pairs["log-likelihood"] = (ours, given["log_likelihood_riccati_tol_0"])
        row = {"file": path.name, "at": point.replace("_", " ")}
        for name, (ours, theirs) in pairs.items():
            row |= {
                name: f"{ours:.6f}",
                f"error of the {name}": f"{abs(ours - theirs):.0e}",
            }
        rows.append(row)
    return rows


def main(folder: Path, *patterns: str) -> None:
    """Score every file in the folder."""
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", bj.BridgeWarning)
    reference = json.loads((DATA.parent / "reference" / "dynare.json").read_text())
    entries = {
        folder / key.split(":")[0].split("/")[1] / key.split(":")[1]: entry
        for key, entry in reference.items()
    }
    counts: dict[str, Counter[str]] = {}
    seconds = []
    likelihoods = []
    for path in sorted(folder.rglob("*.mod")):
        if patterns and not any(pattern in str(path) for pattern in patterns):
            continue
        entry = entries.get(path)
        outcome = outcome_of(path, entry)
        group = group_of(entry)
        print(group, "|", path.relative_to(folder), "|", *outcome, flush=True)
        counts.setdefault(group, Counter())[outcome.verdict] += 1
        seconds.append(outcome.seconds)
        likelihoods += likelihood_rows(path, entry or {})

    order = ["matches", "wrong", "solved", *REASONS, "another reason"]
    table = pd.DataFrame(counts).reindex(order).dropna(how="all").fillna(0).astype(int)
    table = table.sort_index(axis=1, ascending=False).rename_axis("outcome")
    median, longest = np.nanquantile(seconds, [0.5, 1.0])
    times = (
        f"From text to responses, the median file takes {median:.2f} s "
        f"and the slowest {longest:.0f} s."
    )
    texts = {
        "corpus": f"{markdown(table.reset_index())}\n\n{times}",
        "likelihoods": markdown(pd.DataFrame(likelihoods)),
    }
    for name, text in texts.items():
        print(text) if patterns else section("dynare.md", name, text)


if __name__ == "__main__":
    main(Path(sys.argv[1]), *sys.argv[2:])
