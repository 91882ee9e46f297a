"""Tables 2 and 4 of Cai et al. (2020), and an update of their SWFF model from one data
vintage to the next.
"""

import json
import os
import warnings

import numpy as np
import pandas as pd

import bridgejax as bj
from benchmarks.common import SAVED, evidence_text, kept, key, markdown, section, table

FROM_PRIOR = bj.SMC(start="prior")
REPETITIONS = int(os.environ.get("BRIDGEJAX_REPETITIONS", "2"))
# The mean and sd of the log evidence, and the number of stages, over the paper's 400
# runs.
TABLE_2 = {
    None: (-1032.60, 0.76, 200),
    0.9: (-1034.21, 1.48, 112),
    0.95: (-1032.48, 0.61, 219),
    0.97: (-1032.07, 0.32, 350),
    0.98: (-1031.92, 0.22, 505),
}
TABLE_4 = {
    0.9: (-1033.95, 1.37, 24),
    0.95: (-1032.54, 0.61, 47),
    0.97: (-1032.06, 0.32, 76),
    0.98: (-1031.93, 0.24, 107),
}


def _run(seed: int, kind: str, setting: float | None) -> list[float]:
    """The evidence along the tempering path and refined, the stages and the
    likelihoods. Runs are kept on disk.
    """
    path = SAVED / f"tempering-{kind}-{setting}-{seed}.json"
    if not path.exists():
        model, data, particles = (
            bj.models.an_schorfheide(),
            table("cai_as"),
            int(setting or 0) if kind == "default" else 3000,
        )
        schedule = {"stages": 200} if setting is None else {"ess_ratio": setting}
        options = {
            "sampler": FROM_PRIOR
            if kind == "default"
            else bj.SMC(kernel="random_walk", moves=1, **schedule),
            "progress": False,
        }
        with warnings.catch_warnings(
            action="ignore", category=bj.BridgeWarning
        ):  # the two estimates' gap is the point here
            posterior = bj.estimate(
                key(seed),
                model,
                data[:"2007Q1"] if kind == "table 4" else data,
                particles=particles,
                **options,
            )
            rough = posterior.diagnostics["smc_log_evidence"]
            if kind == "table 4":
                posterior = bj.update(key(seed + 1000), posterior, data, **options)
                rough += posterior.diagnostics["conditional_log_evidence"]
        numbers = [
            rough,
            posterior.log_evidence,
            len(posterior.diagnostics["stages"]),
            posterior.diagnostics["likelihood_evaluations"],
        ]
        SAVED.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(numbers))
    return json.loads(path.read_text())


def _spread(values: np.ndarray) -> str:
    return f"{values.mean():.2f}" + (
        f" ({values.std(ddof=1):.2f})" if len(values) > 1 else ""
    )


def tempering() -> None:
    """The paper's kernel with 3,000 particles and one move a stage, beside the default
    kernel.
    """
    settings = [("table 2", alpha, printed) for alpha, printed in TABLE_2.items()]
    settings += [("table 4", alpha, printed) for alpha, printed in TABLE_4.items()] + [
        ("default", n, None) for n in (512, 2048)
    ]
    runs = np.array(
        [
            [_run(seed, kind, setting) for kind, setting, _ in settings]
            for seed in range(REPETITIONS)
        ]
    )
    lines = [
        {
            "run": f"default kernel, {setting} particles"
            if printed is None
            else f"{kind.title()}, "
            + ("fixed" if setting is None else f"alpha {setting}"),
            "runs": len(own),
            "evidence on the path": _spread(own[:, 0]),
            "paper": "" if printed is None else f"{printed[0]:.2f} ({printed[1]:.2f})",
            "`log_evidence`": _spread(own[:, 1]),
            "stages": f"{own[:, 2].mean():.0f}"
            + ("" if printed is None else f" (paper {printed[2]})"),
            "likelihoods": f"{own[:, 3].mean():,.0f}",
        }
        for (kind, setting, printed), own in zip(
            settings, runs.swapaxes(0, 1), strict=True
        )
    ]
    section("replications.md", "tempering", markdown(pd.DataFrame(lines)))


def vintages() -> None:
    """SWFF, updated from the January 2016 vintage to the January 2017 one, beside a
    fresh estimate on the latter.
    """
    model = bj.models.smets_wouters("swff", presample=2)
    old, new = (table(f"cai_swff_vintage_{year}-01-10") for year in (2016, 2017))
    first = kept(
        "swff-2016",
        lambda: bj.estimate(
            key(0), model, old, particles=1024, sampler=FROM_PRIOR, progress=False
        ),
    )
    updated = kept(
        "swff-2017-updated",
        lambda: bj.update(key(1), first, new, sampler=FROM_PRIOR, progress=False),
    )
    fresh = kept(
        "swff-2017",
        lambda: bj.estimate(
            key(2), model, new, particles=1024, sampler=FROM_PRIOR, progress=False
        ),
    )
    lines = [
        {
            "SWFF, 2017 vintage": name,
            "log evidence (se)": evidence_text(posterior),
            "likelihoods": f"{posterior.diagnostics['likelihood_evaluations']:,}",
            "largest gap in a mean, in sds": (
                (posterior.summary()["mean"] - fresh.summary()["mean"])
                / fresh.summary()["sd"]
            )
            .abs()
            .max(),
        }
        for name, posterior in (
            ("updated from 2016", updated),
            ("estimated afresh", fresh),
        )
    ]
    section("replications.md", "vintages", markdown(pd.DataFrame(lines)))
