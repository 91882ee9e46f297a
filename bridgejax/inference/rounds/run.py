"""The steps of a run. `next_step` chooses among them, and each adds to the record.

A run sees a model only through its `Target`, and returns points of free space.
"""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jax import Array

from bridgejax.backend.keys import fold_in, split
from bridgejax.backend.runtime import take
from bridgejax.errors import warn
from bridgejax.inference.checkpoint import Checkpoint
from bridgejax.inference.evidence import (
    Evidence,
    PriorMass,
    bridge_sample,
    measure_prior,
    warn_if_doubtful,
)
from bridgejax.inference.modes.ridges import slice_ridges
from bridgejax.inference.modes.search import search_further, single_peak
from bridgejax.inference.modes.surface import Surface
from bridgejax.inference.rounds import checking, moves, noise, policy, proposals
from bridgejax.inference.rounds.paths import FromProposal
from bridgejax.inference.rounds.policy import RunPolicy, Step, Stop
from bridgejax.inference.rounds.proposals import Component
from bridgejax.inference.rounds.record import Record, Round, Start
from bridgejax.inference.rounds.scouts import scout
from bridgejax.inference.rounds.survey import Survey
from bridgejax.inference.sampler import (
    LARGE,
    SMC,
    Engine,
    EstimationOptions,
    check_cloud,
    uses_modes,
)
from bridgejax.inference.target import PRIOR_DRAWS, Target
from bridgejax.smc import driver, importance, warp
from bridgejax.smc.particles import Particles

#: Clouds above this temperature are close enough to the posterior to be fitted.
_WARM = 0.7
#: Draws for a check come in batches of at least this size, and at most so many batches.
_BATCH = 2048
_MOST_BATCHES = 16
#: The batches of a short check or of a rough start, and those of a close proposal.
_FEW_BATCHES = 3
_CLOSE_BATCHES = 20
#: A proposal is adapted up to so many times, each after so many batches.
_LESSONS = 3
_LESSON_BATCHES = 2
#: The moves in each stage around a close proposal, and those after a small change.
_CLOSE_MOVES = 4
_BRIEF_MOVES = 1
#: What a round needs keys for. The order keeps checkpoints.
_PURPOSES = (
    *("start", "temper", "fit", "check", "scout", "noise", "seeds"),
    *("learn", "first draws", "offer"),
)


@dataclasses.dataclass(frozen=True)
class Task:
    """A posterior to draw `count` particles from, its data, and how to run."""

    target: Target
    table: pd.DataFrame
    count: int
    options: EstimationOptions
    checkpoint: Checkpoint

    @property
    def sampler(self) -> SMC:
        """The user's settings."""
        return self.options.sampler


class Outcome(NamedTuple):
    """The final cloud, whose cache is its log-likelihood, and what is known of it.

    Its target has the state particles with which the cloud was drawn.
    """

    target: Target
    cloud: Particles
    evidence: Evidence
    prior_mass: PriorMass
    checked: bool
    survey: Survey | None
    diagnostics: dict[str, Any]


class RunKeys(NamedTuple):
    """The key of each purpose. Their order keeps seeded results and checkpoints."""

    prior: Array
    mass: Array
    path: Array
    final_moves: Array
    bridge_sampling: Array
    rounds: Array


class SMCRun:
    """One call of `estimate`. It resumes what its checkpoint holds."""

    record: Record
    #: Valid draws from the prior, the end of the latest round, and the weighted draws
    #: that the next one may start from.
    _prior_draws: Particles
    _state: driver.State
    _weighted: Particles
    _fit_warp = staticmethod(warp.fit)

    def __init__(self, key: Array, task: Task) -> None:
        self.task = task
        prior, rounds, path, last, mass = split(key, 5)
        self.keys = RunKeys(prior, mass, path, path, last, rounds)
        self.policy = RunPolicy(
            searches=uses_modes(task.sampler),
            smooth=task.target.is_smooth,
            random=task.target.state_particles is not None,
            large=task.target.size > LARGE,
            resumes_path=task.checkpoint.notes is not None,
        )

    def finish(self) -> Outcome:
        """Take step after step, until the policy stops."""
        saved = Record.from_notes(self.task.checkpoint.notes)
        self.record = saved or self._first_record()
        if saved is not None:
            self._use(saved.state_particles)
            if self._resamples:  # its draws are made again, and were counted before
                self._draw_first()
                saved.evaluations -= len(self._weighted.tilt)
            self._temper_round(saved.start)
        while isinstance(step := policy.next_step(self.record, self.policy), Step):
            self._take(step)
        return self._outcome(step)

    def _take(self, step: Step) -> None:
        match step:
            case Step.SEARCH:
                self._search()
            case Step.SLICE:
                self._slice()
            case Step.SCOUT:
                self._scout()
            case Step.MEASURE_NOISE:
                self._measure_noise()
            case Step.ONE_PATH:
                self._temper_prior_draws()
            case Step.FROM_MODES:
                self._learn()
                self._draw_first()
                self._temper_round(Start.MODES)
            case Step.FROM_PRIOR:
                self._temper_round(Start.PRIOR)
            case Step.FROM_WEIGHTS:
                self._temper_round(Start.WEIGHTS)
            case Step.CHECK:
                self._check(self._effort * _MOST_BATCHES)
            case Step.SHORT_CHECK:
                self._check(_FEW_BATCHES)

    def _first_record(self) -> Record:
        """Draw the starts of the search or the first cloud, and measure the prior."""
        task = self.task
        count = max(task.count, PRIOR_DRAWS) if self.policy.searches else task.count
        draws = task.target.from_prior(self.keys.prior, count)
        peak = self._single_peak(draws.particles)
        if peak is not None and task.count < count:
            draws = task.target.from_prior(self.keys.prior, task.count)
        self._prior_draws = draws.particles
        mass = measure_prior(self.keys.mass, task.target, draws)
        wide = proposals.like_the_prior(draws.particles.position)
        return Record(mass, draws.tried, peak, wide=wide)

    def _single_peak(self, prior_draws: Particles) -> float | None:
        may_skip = self.policy.searches and self.task.sampler.start == "auto"
        return single_peak(prior_draws) if may_skip and self.policy.smooth else None

    @functools.cached_property
    def _surface(self) -> Surface:
        return Surface.of(self.task.target, self._prior_draws.position)

    def _count_search(self) -> None:
        self.record.evaluations += self._surface.evaluations
        self._surface.evaluations = 0

    def _search(self) -> None:
        record = self.record
        starts = self._prior_draws.position
        progress = self.task.options.run.progress
        record.search = search_further(self._surface, record.search, starts, progress)
        record.brief, record.change = False, 0.0
        self._count_search()

    def _slice(self) -> None:
        record = self.record
        record.slices = slice_ridges(self._surface, record.search)
        record.sliced = len(record.rounds)
        self._count_search()
        self._propose(proposals.at_modes(record.slices + record.search.modes))

    def _learn(self) -> None:
        """Adapt the normal approximations to weighted draws, which cost no moves."""
        record = self.record
        components = anchors = proposals.at_modes(record.slices + record.search.modes)
        batches: list[Particles] = []
        close = False
        for number in range(_LESSONS if anchors else 0):
            self._propose(components)
            self._draw_weighted("learn", _LESSON_BATCHES, number)
            log_weights = self._weighted.tilt
            if not np.isfinite(log_weights).any():
                break
            batches.append(self._weighted)
            components = proposals.adapted(components, anchors, batches)
            close = checking.is_close(log_weights)
            worth = importance.effective_size(log_weights)
            if checking.is_ample(worth, len(log_weights)):
                break
        self._propose(components, close=close)

    def _draw_first(self) -> None:
        """The draws that a round from the modes starts from. Good ones check it too."""
        batches = _CLOSE_BATCHES if self.record.tries_learnt else _FEW_BATCHES
        self._draw_weighted("first draws", batches)

    def _propose(self, components: list[Component], *, close: bool = False) -> None:
        """Build the proposal around components, which are kept if they are `close`."""
        record = self.record
        assert record.wide is not None
        record.proposal = proposals.around(components, record.search.modes, record.wide)
        record.dof = proposals.light_dof(self.task.target.size)
        record.warp = None
        record.learnt = components if close else []

    def _scout(self) -> None:
        task, record = self.task, self.record
        label = task.options.run.label("scouts")
        key = self._key("scout")
        record.scouts = scout(key, task.target, self._prior_draws, task.count, label)
        record.evaluations += record.scouts.evaluations

    def _measure_noise(self) -> None:
        """Measure it as the filter stands, then add state particles until they do."""
        record = self.record
        clouds = self._best_clouds()

        def measure() -> noise.FilterNoise:
            record.evaluations += 2 * noise.POINTS * len(clouds)
            key, target = self._key("noise"), self.task.target
            return min(noise.measure(key, target, cloud) for cloud in clouds)

        record.noise = latest = measure()
        is_last = bool(record.rounds) and not self.policy.searches
        if self.task.sampler.state_particles is None and not is_last:
            limit = noise.TOLERATED if record.rounds else noise.AIM
            while (count := latest.enough(limit)) > latest.state_particles:
                self._use(count)
                latest = measure()
        record.state_particles = latest.state_particles

    def _best_clouds(self) -> list[np.ndarray]:
        """Those that may be near the posterior, where the filter is least noisy."""
        if self.record.rounds:
            return [np.asarray(self._state.particles.position)]
        return [] if self.record.scouts is None else [self.record.scouts.cloud]

    def _use(self, state_particles: int | None) -> None:
        """Give a random likelihood so many from now on."""
        if state_particles is not None:
            target = self.task.target.with_state_particles(state_particles)
            self.task = dataclasses.replace(self.task, target=target)

    def _temper_prior_draws(self) -> None:
        """Algorithm 1 of Cai et al. (2020)."""
        task, record = self.task, self.record
        if self.policy.random:  # the first draws had other state particles
            draws = task.target.from_prior(self._key("start"), task.count)
            self._prior_draws = draws.particles
            record.evaluations += draws.tried
        engine = Engine.of(task.sampler, task.target)
        label = task.options.run.label("estimate")
        state, stages = task.checkpoint.temper(
            self.keys.path, engine, lambda: engine.init(self._prior_draws), label
        )
        self._keep(state)
        record.evaluations += task.count * task.sampler.evaluations(stages)
        self._end_round(state, stages, Evidence(*driver.evidence(state, stages)))

    def _temper_round(self, start: Start) -> None:
        """Temper a round whose checkpoints hold the record too."""
        task, record = self.task, self.record
        record.start = start
        engine = self._engine()

        def begin() -> driver.State:
            return self._first_state(engine)

        def after_stage(state: driver.State, stage: driver.Stage) -> None:
            if stage.phi > _WARM:
                self._keep(state)
            record.evaluations += len(state.labels) * task.sampler.evaluations([stage])

        key = self._key("temper")
        label = task.options.run.label(f"round {self._number + 1}, from the {start}")
        state, stages = task.checkpoint.temper(
            key, engine, begin, label, record.to_notes, after_stage
        )
        self._end_round(state, stages, Evidence(*driver.evidence(state, stages)))

    def _first_state(self, engine: Engine) -> driver.State:
        """That of the round in progress."""
        task, key = self.task, self._key("start")
        if self.record.start is Start.PRIOR:
            draws = task.target.from_prior(key, task.count)
            self.record.evaluations += draws.tried
            return engine.init(draws.particles)
        if self._resamples:
            return moves.resampled(key, self._weighted, task.count, engine)
        count = self._effort * task.count
        return driver.init_from_many(
            key, self._weighted, count, engine.kernel, engine.settings
        )

    def _end_round(
        self, state: driver.State, stages: list[driver.Stage], along_path: Evidence
    ) -> None:
        """Record a round, and keep as many of its particles as the user asked for."""
        record = self.record
        log_integral = self._log_integral(along_path)
        record.rounds.append(Round(record.start, stages, *log_integral))
        record.noise = None
        cloud = self._unwarped(state.particles), state.labels
        particles, labels = take(cloud, slice(None, None, self._effort))
        self._state = state._replace(particles=particles, labels=labels)

    def _log_integral(self, along_path: Evidence) -> Evidence:
        """The posterior density's, from the estimate along this round's path."""
        if self.record.start is not Start.PRIOR:
            return along_path
        # Its draws stand for the valid part alone.
        valid_mass = self.record.prior_mass.log_valid_mass
        return Evidence(along_path.value + valid_mass, along_path.error)

    def _check(self, most_batches: int) -> None:
        """Weigh draws from a close proposal, or else from one that is fitted anew."""
        record, state = self.record, self._state
        cloud = np.asarray(state.particles.position)
        close, resampled = record.tries_learnt, self._resamples
        if not close:
            self._refit()
        if not resampled:
            self._draw_weighted("check", most_batches)
        if close and not resampled:
            particles, labels = moves.offer(
                self._key("offer"),
                self._path().relative(state.particles),
                np.asarray(state.labels),
                self._weighted,
            )
            self._state = state._replace(particles=particles, labels=labels)
        draws = self._unwarped(self._weighted)
        record.checks.append(checking.check(cloud, draws, close=close))
        record.unchanged = (
            record.start is Start.WEIGHTS
            and record.previous is not None
            and checking.clouds_agree(cloud, record.previous)
        )
        # The next cloud comes from these draws too, and would agree for that reason.
        record.previous = None if resampled else cloud

    def _refit(self) -> None:
        """Fit the proposal to all clouds."""
        task, record = self.task, self.record
        assert record.wide is not None
        # More rounds give more draws, which support more components.
        growth = 2 ** min(self._number // 2, 2)
        supported = np.clip(task.count // (12 * task.target.size), 1, 4)
        if record.start is Start.PRIOR or record.warp is not None:
            # A posterior that needed the prior has shapes that ellipses fit badly.
            record.warp = self._fit_warp(np.concatenate(record.clouds))
        record.dof = proposals.HEAVY_DOF
        record.proposal = proposals.refitted(
            self._key("fit"),
            record.clouds,
            record.search.modes,
            None if record.scouts is None else record.scouts.cloud,
            record.slices,
            record.learnt,
            record.wide,
            record.warp,
            count=int(supported) * growth,
            points=8 * task.count * growth,
        )

    def _draw_weighted(self, purpose: str, most_batches: int, number: int = 0) -> None:
        batch = max(self.task.count, _BATCH)
        key = fold_in(self._key(purpose), number)
        most = most_batches * batch
        self._weighted = checking.weighted_draws(key, self._path(), batch, most)
        self.record.evaluations += len(self._weighted.tilt)

    def _outcome(self, stop: Stop) -> Outcome:
        record = self.record
        if record.noise is not None:
            self._use(record.noise.state_particles)
            record.noise.warn_if_large()
        task = self.task
        latest = record.rounds[-1]
        cloud = self._state.particles
        checked = bool(record.checks)
        if stop is Stop.UNSETTLED:
            _warn_of_no_convergence(record)
        task.target.check_tails(np.asarray(cloud.position), cloud.seeds)
        judge_mixing = not checked and task.sampler.moves is None
        distinct = check_cloud(self._state, latest.stages, mixing=judge_mixing)

        log_prior_mass = record.prior_mass.log_prior_mass
        along_path = Evidence(latest.log_integral - log_prior_mass, latest.error)
        evidence = self._evidence(stop, along_path)
        starts = [done.start for done in record.rounds if done.start != Start.WEIGHTS]
        diagnostics = record.totals() | {
            "start": " and ".join(starts),
            **record.tables(),
            "distinct": distinct,
            "smc_log_evidence": along_path.value,
            "smc_log_evidence_error": along_path.error,
        }
        if record.noise is not None:
            diagnostics["state_particles"] = record.noise.state_particles
            diagnostics["log_likelihood_variance"] = record.noise.variance
        if checked and self.policy.smooth:
            diagnostics |= record.search.tables(task.target, np.asarray(cloud.position))
        elif record.peak is not None and not self.policy.updates:
            row = {"log_density": record.peak, "share": 1.0, "starts": 0}
            index = pd.RangeIndex(1, 2, name="mode")
            diagnostics["modes"] = pd.DataFrame(row | {"log_mass": math.nan}, index)
        mass, survey = record.prior_mass, None
        if checked and record.search.modes:
            assert record.wide is not None
            own_check = record.checks[record.sliced or 0]
            stood = own_check.close and own_check.agrees and record.warp is None
            learnt = record.learnt if stood else []
            survey = Survey(record.search.modes, record.wide, learnt, record.change)
        return Outcome(task.target, cloud, evidence, mass, checked, survey, diagnostics)

    def _evidence(self, stop: Stop, along_path: Evidence) -> Evidence:
        record = self.record
        if stop is Stop.BRIDGE_SAMPLING:
            key = self.keys.bridge_sampling
            log_integral, spent = bridge_sample(key, self.task.target, self._state)
            record.evaluations += spent
            evidence = record.prior_mass.normalise(log_integral)
            warn_if_doubtful(evidence, along_path)
            return evidence
        return record.prior_mass.normalise(record.log_integral())

    @property
    def _number(self) -> int:
        """That of the round in progress, from zero. A round ends with its check."""
        return len(self.record.checks)

    @property
    def _effort(self) -> int:
        """That of the round in progress. A path from the prior is long enough."""
        return policy.EFFORT[self._number] if self.record.start is Start.WEIGHTS else 1

    @property
    def _resamples(self) -> bool:
        """Whether this round's cloud and its check come from the same draws."""
        return self.record.tries_learnt and self.record.start is Start.MODES

    def _key(self, purpose: str) -> Array:
        """A key that depends only on the number of the round, so that runs resume."""
        round_key = fold_in(self.keys.rounds, self._number)
        return fold_in(round_key, _PURPOSES.index(purpose))

    def _path(self) -> FromProposal:
        proposal = proposals.as_mixture(self.record.proposal, self.record.dof)
        return FromProposal(self.task.target, proposal, self.record.warp)

    def _engine(self) -> Engine:
        """The engine for the round in progress."""
        record, sampler = self.record, self.task.sampler
        if record.start is Start.PRIOR:
            return Engine.of(sampler, self.task.target).before_a_check()
        path = self._path()
        engine = Engine.of(sampler, path, path.proposal)
        if record.tries_learnt and sampler.kernel == "crank_nicolson":
            count = sampler.moves or (_BRIEF_MOVES if record.brief else _CLOSE_MOVES)
            engine = dataclasses.replace(engine, kernel=moves.AroundProposal(path))
            return engine.with_settings(moves=count)
        if record.start is Start.OLD_POSTERIOR or (record.learnt and self._number < 2):
            # The cloud starts nearly right.
            engine = engine.before_a_check()
            return engine.with_settings(most_moves=8, most_final_moves=12)
        if self._number < 2:
            return engine.before_a_check()
        # Two rounds were not enough, so that the moves mix slowly.
        return engine.with_settings(first_moves=12, most_final_moves=48)

    def _unwarped(self, particles: Particles) -> Particles:
        """Particles from the proposal, with their positions in free space."""
        if self.record.warp is None:
            return particles
        free = self.record.warp.inverse(particles.position)
        return particles._replace(position=np.asarray(free))

    def _keep(self, state: driver.State) -> None:
        """Add a cloud to those that proposals are fitted to."""
        self.record.clouds.append(np.asarray(self._unwarped(state.particles).position))


def _warn_of_no_convergence(record: Record) -> None:
    check = record.checks[-1]
    warn(
        f"After {len(record.rounds)} rounds the draws may still miss part of the "
        f"posterior: {check.draws:,} importance weights are worth "
        f"{check.effective_size:.0f}, with a Pareto shape of {check.pareto_shape:.2f}. "
        "Use four times the particles, or tighter priors on the parameters that the "
        "data say little about."
    )
