"""What a run has learnt, round by round, and how a checkpoint holds it."""

import dataclasses
import enum
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from bridgejax.inference.modes.search import LocalMode, Search
from bridgejax.inference.rounds import proposals
from bridgejax.inference.rounds.checking import Check
from bridgejax.inference.rounds.proposals import Component
from bridgejax.smc import driver
from bridgejax.smc.warp import Warp


class Start(enum.StrEnum):
    """Where a round's cloud comes from."""

    MODES = "modes"
    PRIOR = "prior"
    WEIGHTS = "weights"
    OLD_POSTERIOR = "old posterior"


class Round(NamedTuple):
    """A finished round.

    Attributes:
        start: where its cloud came from.
        stages: those of the tempering.
        log_integral, error: the log integral of the posterior density, as estimated
            along the tempering path, and its standard error.
        check: what importance weights said about its cloud.
    """

    start: Start
    stages: list[driver.Stage]
    log_integral: float
    error: float
    check: Check

    def to_row(self) -> tuple[Any, ...]:
        """The round as `archive.write` takes it."""
        return self.start, self.stages, self.log_integral, self.error, vars(self.check)

    @classmethod
    def from_row(cls, row: Sequence[Any]) -> "Round":
        """Undo `to_row`."""
        start, stages, log_integral, error, check = row
        return cls(
            start=Start(start),
            stages=[driver.Stage(*stage) for stage in stages],
            log_integral=log_integral,
            error=error,
            check=Check(**check),
        )


@dataclasses.dataclass
class Record:
    """All that a run has learnt. With the sampler's state, it makes a checkpoint.

    Attributes:
        search: the modes.
        wide: the component that covers the prior.
        notes: diagnostics gathered before the first round.
        start: that of the round in progress.
        proposal: the components that this round tempers from, or moves around.
        clouds: (particles, size) positions from the late stages of every round.
        previous: the last cloud of the round before.
        rounds: those that are finished.
        warp: the coordinates of `proposal`, and of a cloud that tempers from it; None
            for free space. All else is in free space.
        ridge: the slices of one that a cloud missed.
    """

    search: Search
    wide: Component
    notes: dict[str, Any]
    start: Start
    proposal: list[Component]
    clouds: list[np.ndarray] = dataclasses.field(default_factory=list)
    previous: np.ndarray | None = None
    rounds: list[Round] = dataclasses.field(default_factory=list)
    warp: Warp | None = None
    ridge: list[LocalMode] = dataclasses.field(default_factory=list)

    @classmethod
    def begin(
        cls,
        search: Search,
        prior_draws: np.ndarray,
        notes: dict[str, Any],
        start: Start,
    ) -> "Record":
        """The record before the first round, with a proposal around the modes."""
        wide = proposals.like_the_prior(prior_draws)
        proposal = [*proposals.at_modes(search.modes), wide]
        return cls(search, wide, notes, start, proposal)

    def to_notes(self) -> dict[str, Any]:
        """The record as `archive.write` takes it."""
        rounds = [done.to_row() for done in self.rounds]
        search = dataclasses.asdict(self.search)
        ridge = [dataclasses.asdict(part) for part in self.ridge]
        plain = {"search": search, "rounds": rounds, "ridge": ridge}
        return {"record": vars(self) | plain}

    @classmethod
    def from_notes(cls, notes: dict[str, Any] | None) -> "Record | None":
        """Undo `to_notes`. Other notes give None."""
        if notes is None or "record" not in notes:
            return None
        saved = notes["record"]
        modes = [LocalMode(**mode) for mode in saved["search"]["modes"]]
        return cls(
            search=Search(modes, saved["search"]["starts"]),
            wide=Component(*saved["wide"]),
            notes=saved["notes"],
            start=Start(saved["start"]),
            proposal=[Component(*component) for component in saved["proposal"]],
            clouds=saved["clouds"],
            previous=saved["previous"],
            rounds=[Round.from_row(row) for row in saved["rounds"]],
            warp=Warp(*saved["warp"]) if saved.get("warp") else None,
            ridge=[LocalMode(**part) for part in saved.get("ridge", [])],
        )

    def has_started_from(self, start: Start) -> bool:
        """Whether a finished round had this start."""
        return any(done.start is start for done in self.rounds)


class Tempered(NamedTuple):
    """A cloud at temperature one.

    Attributes:
        state: the sampler's.
        stages: those that led to it.
        log_integral, error: the log integral of the posterior density, as estimated
            along the tempering path, and its standard error.
    """

    state: driver.State
    stages: list[driver.Stage]
    log_integral: float
    error: float
