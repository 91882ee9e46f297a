"""Temper, check, and go where the check points, until the cloud is the posterior.

A round tempers one cloud. The first starts from the modes, or from an old posterior.
A mixture is then fitted to the clouds of all rounds, and weighted draws from it check
the latest. If the check fails, the next round starts from those draws. If the modes
leave much of the mass unexplained, one round starts from the prior.
"""

import dataclasses
import enum
import math
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jax import Array

from bridgejax.backend.runtime import take
from bridgejax.errors import warn
from bridgejax.inference.checkpoint import Checkpoint
from bridgejax.inference.modes.search import LocalMode, Search
from bridgejax.inference.rounds import checking, proposals
from bridgejax.inference.rounds.checking import Check
from bridgejax.inference.rounds.proposals import Component, FromProposal
from bridgejax.inference.sampler import SMC, Engine, check_cloud, stage_table
from bridgejax.inference.target import Target
from bridgejax.smc import driver, importance
from bridgejax.smc.particles import Particles

#: Each round's particles, as a multiple of the user's. Its length limits the rounds.
_EFFORT = (1, 1, 1, 2, 2, 4, 4, 4)
#: The modes do not describe a posterior whose mass differs from theirs by this much.
_UNEXPLAINED = 2.0
#: After so many rounds without agreement, the prior is tried whatever the masses say.
_ROUNDS_BEFORE_PRIOR = 3
#: Clouds above this temperature are close enough to the posterior to be fitted.
_WARM = 0.7
#: Draws for a check come in batches of at least this size, and at most so many batches.
_BATCH = 2048
_MOST_BATCHES = 16
#: After a small update, the weights may find so much more mass than the path did.
_SLACK = 0.35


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
    """

    search: Search
    wide: Component
    notes: dict[str, Any]
    start: Start
    proposal: list[Component]
    clouds: list[np.ndarray] = dataclasses.field(default_factory=list)
    previous: np.ndarray | None = None
    rounds: list[Round] = dataclasses.field(default_factory=list)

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
        return cls(
            search, wide, notes, start, [*proposals.at_modes(search.modes), wide]
        )

    def to_notes(self) -> dict[str, Any]:
        """The record as `archive.write` takes it."""
        rounds = [done._replace(check=vars(done.check)) for done in self.rounds]  # type: ignore[arg-type]
        search = dataclasses.asdict(self.search)
        return {"record": vars(self) | {"search": search, "rounds": rounds}}

    @classmethod
    def from_notes(cls, notes: dict[str, Any] | None) -> "Record | None":
        """Undo `to_notes`. Other notes give None."""
        if notes is None or "record" not in notes:
            return None
        saved = notes["record"]
        modes = [LocalMode(**mode) for mode in saved["search"]["modes"]]
        rounds = [
            Round(
                Start(start), [driver.Stage(*s) for s in stages], *path, Check(**check)
            )  # type: ignore[call-arg]
            for start, stages, *path, check in saved["rounds"]
        ]
        return cls(
            search=Search(modes, saved["search"]["starts"]),
            wide=Component(*saved["wide"]),
            notes=saved["notes"],
            start=Start(saved["start"]),
            proposal=[Component(*component) for component in saved["proposal"]],
            clouds=saved["clouds"],
            previous=saved["previous"],
            rounds=rounds,
        )

    def has_started_from(self, start: Start) -> bool:
        """Whether a finished round had this start."""
        return any(done.start is start for done in self.rounds)


class Tempered(NamedTuple):
    """A cloud at temperature one, with its stages and the estimate along its path."""

    state: driver.State
    stages: list[driver.Stage]
    log_integral: float
    error: float


@dataclasses.dataclass(frozen=True)
class Run:
    """The rounds of one call of `estimate` or `update`.

    Attributes:
        key: each round's key is folded from this one.
        target: the posterior.
        count: the number of particles.
        sampler: the user's settings.
        checkpoint: where each stage is saved.
        progress: whether to show a progress line.
        record: what has been learnt; it grows as the run goes on.
    """

    key: Array
    target: Target
    count: int
    sampler: SMC
    checkpoint: Checkpoint
    progress: bool
    record: Record

    def first_round(self) -> Tempered:
        """Temper from the modes, or from the prior if there are none."""
        if not self.record.search.modes:
            return self._from_prior()
        engine = self._engine()
        particles = self._path().draw(self._key("start"), self.count)
        self._spend(self.count)
        return self._temper(engine, engine.init(particles), [])

    def resume(self) -> Tempered:
        """Finish the round that the checkpoint holds."""
        engine = self._engine()
        return self._temper(engine, *self.checkpoint.restore(engine))

    def settle(self, latest: Tempered, *, small_change: bool = False) -> Tempered:
        """Check the latest cloud, and run further rounds until one passes.

        Args:
            latest: the outcome of the round in progress.
            small_change: whether that cloud is one stage away from a checked one. It
                then gets a shorter check, which only a clear discrepancy fails.
        """
        record = self.record
        while True:
            cloud = np.asarray(latest.state.particles.position)
            draws = self._draws_for_a_check(_MOST_BATCHES // (1 + small_change))
            check = checking.check(cloud, draws)
            record.rounds.append(
                Round(
                    record.start,
                    latest.stages,
                    latest.log_integral,
                    latest.error,
                    check,
                )
            )
            if small_change and _still_fits(record.rounds[-1]):
                return latest
            small_change = False

            needs_prior = self._needs_prior()
            if self._has_converged(cloud) and not needs_prior:
                return latest
            if len(record.rounds) >= len(_EFFORT):
                _warn_of_no_convergence(record)
                return latest
            record.previous = cloud
            latest = self._from_prior() if needs_prior else self._from_weights(draws)

    def _key(self, purpose: str) -> Array:
        """A key that depends only on the number of the round, so that runs resume."""
        purposes = ("start", "temper", "fit", "check")
        round_key = jax.random.fold_in(self.key, len(self.record.rounds))
        return jax.random.fold_in(round_key, purposes.index(purpose))

    @property
    def _effort(self) -> int:
        """That of the round in progress. A path from the prior is long enough as it is."""
        from_weights = self.record.start is Start.WEIGHTS
        return _EFFORT[len(self.record.rounds)] if from_weights else 1

    def _spend(self, likelihoods: int) -> None:
        self.record.notes["likelihood_evaluations"] += likelihoods

    def _path(self) -> FromProposal:
        return FromProposal(self.target, proposals.as_mixture(self.record.proposal))

    def _engine(self) -> Engine:
        """The engine for the round in progress."""
        if self.record.start is Start.PRIOR:
            return Engine.of(self.sampler, self.target).before_a_check()
        path = self._path()
        engine = Engine.of(self.sampler, path, path.proposal)
        if len(self.record.rounds) < 2:
            return engine.before_a_check()
        # Two rounds were not enough, so that the moves mix slowly.
        return engine.with_settings(first_moves=12, most_final_moves=48)

    def _from_prior(self) -> Tempered:
        self.record.start = Start.PRIOR
        engine = self._engine()
        particles, _, drawn = self.target.from_prior(self._key("start"), self.count)
        self._spend(drawn)
        return self._temper(engine, engine.init(particles), [])

    def _from_weights(self, draws: Particles) -> Tempered:
        self.record.start = Start.WEIGHTS
        engine = self._engine()
        count = self._effort * self.count
        state = driver.init_from_many(
            self._key("start"), draws, count, engine.kernel, engine.settings
        )
        return self._temper(engine, state, [])

    def _temper(
        self, engine: Engine, state: driver.State, history: list[driver.Stage]
    ) -> Tempered:
        record = self.record

        def after_stage(state: driver.State, history: list[driver.Stage]) -> None:
            if history[-1].phi > _WARM:
                record.clouds.append(np.asarray(state.particles.position))
            self._spend(len(state.labels) * self.sampler.evaluations(history[-1:]))
            self.checkpoint.save(state, history, record.to_notes())

        self.checkpoint.save(state, history, record.to_notes())
        label = f"round {len(record.rounds) + 1}, from the {record.start}"
        progress = label if self.progress else None
        key = self._key("temper")
        state, history = engine.temper(key, state, history, progress, after_stage)
        log_integral, error = driver.evidence(state, history)
        if record.start is Start.PRIOR:
            log_integral += record.notes["log_valid_mass"]
        return Tempered(_thinned(state, self._effort), history, log_integral, error)

    def _draws_for_a_check(self, most_batches: int) -> Particles:
        """Refit the proposal to all clouds, and draw from it."""
        record = self.record
        # More rounds give more draws, which support more components.
        growth = 2 ** min(len(record.rounds) // 2, 2)
        supported = np.clip(self.count // (12 * self.target.size), 1, 4)
        points = 8 * self.count * growth
        fitted = proposals.fitted_to(
            self._key("fit"), record.clouds, int(supported) * growth, points
        )
        modes = record.search.modes
        record.proposal = [*proposals.with_modes(fitted, modes), record.wide]

        batch = max(self.count, _BATCH)
        key = self._key("check")
        most = self._effort * most_batches * batch
        draws = checking.weighted_draws(key, self._path(), batch, most)
        self._spend(len(draws.tilt))
        return draws

    def _needs_prior(self) -> bool:
        """Whether there are signs of mass that no mode leads to."""
        record = self.record
        if record.has_started_from(Start.PRIOR):
            return False
        latest = record.rounds[-1]
        gap = abs(latest.check.log_integral - record.search.log_mass)
        slow = len(record.rounds) >= _ROUNDS_BEFORE_PRIOR and not latest.check.passes
        return gap > _UNEXPLAINED or slow or not record.search.complete

    def _has_converged(self, cloud: np.ndarray) -> bool:
        """Whether the weights confirm the cloud, or following them has changed nothing."""
        record = self.record
        latest = record.rounds[-1]
        if latest.check.passes:
            return True
        if latest.start is not Start.WEIGHTS or record.previous is None:
            return False
        unchanged = checking.clouds_agree(cloud, record.previous)
        return unchanged and latest.check.agrees and _log_integral(record)[1] < 0.25


def _thinned(state: driver.State, step: int) -> driver.State:
    """A final state with every so many of its particles."""
    particles, labels = take((state.particles, state.labels), slice(None, None, step))
    return state._replace(particles=particles, labels=labels)


def _still_fits(latest: Round) -> bool:
    excess = latest.check.log_integral - latest.log_integral
    return latest.check.agrees and excess < _SLACK


def confirms_path(record: Record) -> bool:
    """Whether the evidence along the last tempering path is as good as the weights'."""
    latest = record.rounds[-1]
    if not latest.check.light_tailed:
        return True
    gap = abs(latest.log_integral - latest.check.log_integral)
    return latest.error < 0.1 and gap < 3 * math.hypot(latest.error, latest.check.error)


def _warn_of_no_convergence(record: Record) -> None:
    check = record.rounds[-1].check
    warn(
        f"After {len(record.rounds)} rounds the draws may still miss part of the "
        f"posterior: {check.draws:,} importance weights are worth "
        f"{check.effective_size:.0f}, with a Pareto shape of {check.pareto_shape:.2f}. "
        "Use four times the particles, or tighter priors on the parameters that the "
        "data say little about."
    )


def _log_integral(record: Record) -> tuple[float, float]:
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
        return check.log_integral, math.hypot(check.error, max(0.0, excess))
    recent = record.rounds[-2:]
    values = np.array([(done.log_integral, done.check.log_integral) for done in recent])
    values = values[np.isfinite(values)]
    least = (
        min(check.error, latest.error) if math.isfinite(latest.error) else check.error
    )
    return importance.log_mean(values), math.hypot(values.std(), least)


def evidence(record: Record) -> tuple[float, float]:
    """The log evidence under the renormalised prior, and its standard error."""
    value, error = _log_integral(record)
    value -= record.notes["log_prior_mass"]
    return value, math.hypot(error, record.notes["log_prior_mass_error"])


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
