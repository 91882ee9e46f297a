"""What a run has learnt, round by round, and how a checkpoint holds it."""

import dataclasses
import enum
import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bridgejax.inference.evidence import Evidence, PriorMass
from bridgejax.inference.modes.search import LocalMode, ModeSearch
from bridgejax.inference.rounds.checking import Check
from bridgejax.inference.rounds.noise import FilterNoise
from bridgejax.inference.rounds.proposals import HEAVY_DOF, Component
from bridgejax.inference.rounds.scouts import Scouts
from bridgejax.inference.sampler import stage_table
from bridgejax.smc import driver, importance
from bridgejax.smc.warp import Warp

#: Plain fields that an older checkpoint may lack, and what they were in its run.
_LATER_NOTES: dict[str, Any] = {
    "state_particles": None,
    "dof": HEAVY_DOF,
    "sliced": 0,
    "near": False,
    "brief": False,
    "change": 0.0,
}


class Start(enum.StrEnum):
    """Where a round's cloud comes from."""

    MODES = "modes"
    PRIOR = "prior"
    WEIGHTS = "weights"
    OLD_POSTERIOR = "old posterior"


class Round(NamedTuple):
    """A finished tempering, with its estimate of the posterior density's integral."""

    start: Start
    stages: list[driver.Stage]
    log_integral: float
    error: float

    @property
    def steps(self) -> int:
        """The stages that it took to reach temperature one."""
        return 1 + sum(stage.phi < 1 for stage in self.stages)


@dataclasses.dataclass
class Record:
    """All that a run has learnt. With the sampler's state, it makes a checkpoint.

    Attributes:
        prior_mass: what normalises the prior.
        evaluations: the likelihoods spent.
        peak: the highest log density, if prior draws showed that there is one peak.
        search: the modes.
        scouts: what takes their place if the likelihood is not smooth.
        noise: that of a random likelihood at the latest cloud; None until measured.
        state_particles: those for the next round or check, if the run has chosen any.
        rounds, checks: the rounds, and what importance weights said about each cloud.
        unchanged: whether the latest cloud agrees with the one whose check it followed.
        slices: those of the ridges that lead away from the modes.
        sliced: the rounds that had ended when those were cut; None before.
        learnt: components that are close to the posterior, if any were found.
        near: whether an old posterior's draws can be reweighted; None until tried.
        brief: whether its survey takes the place of a search.
        change: that of the data since the last whole search.
        log_ratio: in an update, the new log evidence less the old, along the path.
        start: that of the round in progress.
        wide: the component that covers the prior.
        proposal: the components that this round tempers from, or moves around.
        dof: their degrees of freedom.
        warp: the coordinates of `proposal`, and of a cloud that tempers from it; None
            for free space. All else is in free space.
        clouds: (particles, size) positions from the late stages of every round.
        previous: the last cloud that was checked, unless its check's own draws made it.
    """

    prior_mass: PriorMass
    evaluations: int = 0
    peak: float | None = None
    search: ModeSearch = dataclasses.field(default_factory=lambda: ModeSearch([], 0))
    scouts: Scouts | None = None
    noise: FilterNoise | None = None
    state_particles: int | None = None
    rounds: list[Round] = dataclasses.field(default_factory=list)
    checks: list[Check] = dataclasses.field(default_factory=list)
    unchanged: bool = False
    slices: list[LocalMode] = dataclasses.field(default_factory=list)
    sliced: int | None = None
    learnt: list[Component] = dataclasses.field(default_factory=list)
    near: bool | None = None
    brief: bool = False
    change: float = 0.0
    log_ratio: float | None = None
    start: Start = Start.PRIOR
    wide: Component | None = None
    proposal: list[Component] = dataclasses.field(default_factory=list)
    dof: int = HEAVY_DOF
    warp: Warp | None = None
    clouds: list[np.ndarray] = dataclasses.field(default_factory=list)
    previous: np.ndarray | None = None

    @property
    def tries_learnt(self) -> bool:
        """Whether the proposal is the learnt one, and is still to be checked."""
        return bool(self.learnt) and len(self.checks) == (self.sliced or 0)

    def log_integral(self) -> Evidence:
        """The best estimate, after a check, of the posterior density's log integral.

        With a light tail it is the average importance weight. Every estimate errs
        downward if it misses some mass, so a real excess of the tempering path's adds
        to the error. With a heavy tail it pools both kinds of estimate from the last
        two rounds, and its error is their spread.
        """
        latest = self.rounds[-1]
        check = self.checks[-1]
        if check.light_tailed:
            excess = latest.log_integral - check.log_integral - 3 * latest.error
            error = math.hypot(check.error, max(0.0, excess))
            return Evidence(check.log_integral, check.understatement * error)
        recent: list[Round | Check] = [*self.rounds[-2:], *self.checks[-2:]]
        values = np.array([estimate.log_integral for estimate in recent])
        values = values[np.isfinite(values)]
        least = float(np.fmin(check.error, latest.error))
        return Evidence(importance.log_mean(values), math.hypot(values.std(), least))

    def mass_beyond_path(self) -> float:
        """The log points that the latest check finds above its path, beyond chance."""
        if not self.checks:
            return 0.0
        latest, check = self.rounds[-1], self.checks[-1]
        chance = 2 * math.hypot(latest.error, check.stated_error)
        return max(0.0, check.log_integral - latest.log_integral - chance)

    def totals(self) -> dict[str, Any]:
        """The diagnostics that a checkpoint holds too."""
        notes = {
            **self.prior_mass._asdict(),
            "likelihood_evaluations": self.evaluations,
        }
        if self.log_ratio is not None:
            notes["conditional_log_evidence"] = self.log_ratio
        return notes

    def tables(self) -> dict[str, pd.DataFrame]:
        """The diagnostics `stages` and, if there were checks, `rounds`."""
        stages = stage_table([stage for done in self.rounds for stage in done.stages])
        if not self.checks:
            return {"stages": stages}
        log_prior_mass = self.prior_mass.log_prior_mass
        rows = [
            {
                "start": str(done.start),
                "stages": len(done.stages),
                "smc_log_evidence": done.log_integral - log_prior_mass,
                "importance_log_evidence": check.log_integral - log_prior_mass,
                "weights": check.draws,
                "effective_size": check.effective_size,
                "pareto_shape": check.pareto_shape,
                "disagreement": check.disagreement,
            }
            for done, check in zip(self.rounds, self.checks, strict=True)
        ]
        numbers = pd.RangeIndex(1, len(rows) + 1, name="round")
        stages["round"] = np.repeat(numbers, [len(done.stages) for done in self.rounds])
        return {"stages": stages, "rounds": pd.DataFrame(rows, numbers)}

    def to_notes(self) -> dict[str, Any]:
        """The record during a round, as `archive.write` takes it."""
        rounds = zip(self.rounds, self.checks, strict=True)
        saved = {
            "notes": self.totals(),
            "search": dataclasses.asdict(self.search),
            "rounds": [(*done, vars(check)) for done, check in rounds],
            "ridge": [dataclasses.asdict(part) for part in self.slices],
        }
        names = ("start", "wide", "proposal", "warp", "clouds", "previous")
        for name in (*names, "scouts", "learnt", *_LATER_NOTES):
            saved[name] = getattr(self, name)
        return {"record": saved}

    @classmethod
    def from_notes(cls, notes: dict[str, Any] | None) -> "Record | None":
        """Undo `to_notes`. Other notes give None."""
        if notes is None or "record" not in notes:
            return None
        saved = notes["record"]
        totals = saved["notes"]
        modes = [LocalMode(**mode) for mode in saved["search"]["modes"]]
        rounds = [
            Round(Start(start), [driver.Stage(*row) for row in stages], value, error)
            for start, stages, value, error, _ in saved["rounds"]
        ]
        return cls(
            prior_mass=PriorMass.from_notes(totals),
            evaluations=totals["likelihood_evaluations"],
            search=ModeSearch(modes, saved["search"]["starts"]),
            scouts=Scouts(*saved["scouts"]) if saved.get("scouts") else None,
            rounds=rounds,
            checks=[Check(**check) for *_, check in saved["rounds"]],
            learnt=[Component(*component) for component in saved.get("learnt", [])],
            slices=[LocalMode(**part) for part in saved.get("ridge", [])],
            log_ratio=totals.get("conditional_log_evidence"),
            start=Start(saved["start"]),
            wide=Component(*saved["wide"]),
            proposal=[Component(*component) for component in saved["proposal"]],
            warp=Warp.restored(saved["warp"]) if saved.get("warp") else None,
            clouds=saved["clouds"],
            previous=saved["previous"],
            **{name: saved.get(name, lack) for name, lack in _LATER_NOTES.items()},
        )
