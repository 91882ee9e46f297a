"""The evidence and the diagnostics that the record of a run gives."""

import math
from typing import Any

import numpy as np
import pandas as pd

from bridgejax.inference.evidence import Evidence, normalised
from bridgejax.inference.rounds.record import Record, Start, Tempered
from bridgejax.inference.sampler import check_cloud, stage_table
from bridgejax.inference.target import Target
from bridgejax.smc import importance

#: The largest standard error, in log points, of a path's evidence that may stand.
_PRECISE = 0.1


def log_integral(record: Record) -> Evidence:
    """The best estimate of the log integral of the posterior density, and its error.

    With a light tail it is the average importance weight. Every estimate errs downward
    if it misses some mass, so a real excess of the tempering path's adds to the error.
    With a heavy tail it pools both kinds of estimate from the last two rounds, and its
    error is their spread.
    """
    latest = record.rounds[-1]
    check = latest.check
    if check.light_tailed:
        excess = latest.log_integral - check.log_integral - 3 * latest.error
        return Evidence(
            check.log_integral,
            check.understatement * math.hypot(check.error, max(0.0, excess)),
        )
    recent = record.rounds[-2:]
    values = np.array([(done.log_integral, done.check.log_integral) for done in recent])
    values = values[np.isfinite(values)]
    least = check.error
    if math.isfinite(latest.error):
        least = min(check.error, latest.error)
    return Evidence(importance.log_mean(values), math.hypot(values.std(), least))


def evidence(record: Record) -> Evidence:
    """The log evidence under the renormalised prior, and its standard error."""
    return normalised(log_integral(record), record.notes)


def diagnostics(record: Record, target: Target, final: Tempered) -> dict[str, Any]:
    """What the run did and found, as `Posterior.diagnostics` shows it."""
    log_prior_mass = record.notes["log_prior_mass"]
    rows = [
        {
            "start": str(done.start),
            "stages": len(done.stages),
            "smc_log_evidence": done.log_integral - log_prior_mass,
            "importance_log_evidence": done.check.log_integral - log_prior_mass,
            "weights": done.check.draws,
            "effective_size": done.check.effective_size,
            "pareto_shape": done.check.pareto_shape,
            "disagreement": done.check.disagreement,
        }
        for done in record.rounds
    ]
    numbers = pd.RangeIndex(1, len(rows) + 1, name="round")
    stages = stage_table([stage for done in record.rounds for stage in done.stages])
    stages["round"] = np.repeat(numbers, [len(done.stages) for done in record.rounds])
    starts = [done.start for done in record.rounds if done.start is not Start.WEIGHTS]
    return record.notes | {
        "start": " and ".join(starts),
        "stages": stages,
        "rounds": pd.DataFrame(rows, numbers),
        "distinct": check_cloud(final.state, final.stages, mixing=False),
        "smc_log_evidence": final.log_integral - log_prior_mass,
        "smc_log_evidence_error": final.error,
        **record.search.tables(target, np.asarray(final.state.particles.position)),
    }


def confirms_path(record: Record) -> bool:
    """Whether the evidence along the last tempering path is as good as the weights'."""
    latest = record.rounds[-1]
    if not latest.check.light_tailed:
        return True
    gap = abs(latest.log_integral - latest.check.log_integral)
    error = math.hypot(latest.error, latest.check.error)
    return latest.error < _PRECISE and gap < 3 * error
