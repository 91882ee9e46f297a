"""`make bench`: run the named groups, by default all, and rewrite their rows in
docs/benchmarks.md.
"""

import os
import sys

import jax
import pandas as pd

from benchmarks import (
    arithmetic,
    dynare_file,
    estimation_speed,
    filters,
    first_calls,
    forecasters_var,
    foresight,
    kernel,
    likelihood_speed,
    lower_bound,
    perturbation,
    policy,
    rounds,
    scaling,
    scenario_speed,
    table_c1,
)
from benchmarks.common import markdown, section

GROUPS = {
    "likelihood": likelihood_speed.smets_wouters,
    "switching": likelihood_speed.switching,
    "arithmetic": arithmetic.share_of_peak,
    "dynare": dynare_file.rows,
    "perturbation": perturbation.rows,
    "foresight": foresight.rows,
    "sizes": kernel.by_size,
    "prior": kernel.over_the_prior,
    "gaps": first_calls.with_gaps,
    "first": first_calls.rows,
    "headline": first_calls.headline,
    "estimation": estimation_speed.from_the_prior,
    "blackjax": estimation_speed.beside_blackjax,
    "scenarios": scenario_speed.rows,
    "policy": policy.rows,
    "filters": filters.rows,
    "tempering": filters.from_the_first_order,
    "bound": lower_bound.small_rows,
    "bound_large": lower_bound.large_rows,
    "rounds": rounds.rows,
    "var": forecasters_var.rows,
    "grid": table_c1.rows,
    "scaling": scaling.rows,
    "float32": scaling.single_precision,
}


def main(names: list[str]) -> None:
    """Run nothing else on the machine meanwhile."""
    os.environ["BRIDGEJAX_CACHE"] = "0"  # or a second run would show no compilation
    jax.config.update("jax_enable_x64", True)
    for name in names or GROUPS:
        new = [{"group": name, **line} for line in GROUPS[name]()]
        lines = [
            [cell.strip() for cell in line.split("|")[1:-1]]
            for line in section("benchmarks.md", "speed").splitlines()
        ]
        old = [
            dict(zip(lines[0], cells, strict=True))
            for cells in lines[2:]
            if cells[0] != name
        ]
        ordered = sorted(old + new, key=lambda line: list(GROUPS).index(line["group"]))
        section("benchmarks.md", "speed", markdown(pd.DataFrame(ordered)))


if __name__ == "__main__":
    main(sys.argv[1:])
