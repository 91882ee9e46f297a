"""The loop over the rounds: temper, check, and decide where the next one starts."""

import dataclasses

import jax
import numpy as np
from jax import Array

from bridgejax.backend.runtime import take
from bridgejax.errors import warn
from bridgejax.inference.modes.ridges import missed_ridge
from bridgejax.inference.modes.search import LocalMode
from bridgejax.inference.modes.surface import Surface
from bridgejax.inference.rounds import checking, proposals, summary
from bridgejax.inference.rounds.proposals import FromProposal
from bridgejax.inference.rounds.record import Record, Round, Start, Tempered
from bridgejax.inference.sampler import LARGE, Engine
from bridgejax.inference.task import Task
from bridgejax.smc import driver, warp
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
#: Two clouds that agree end the run only if the evidence's error is below this.
_SETTLED_ERROR = 0.25


@dataclasses.dataclass(frozen=True)
class Run:
    """The rounds of one call of `estimate` or `update`.

    Attributes:
        key: each round's key is folded from this one.
        task: the posterior, the options and the checkpoint.
        record: what has been learnt; it grows as the run goes on.
    """

    key: Array
    task: Task
    record: Record

    def first_round(self) -> Tempered:
        """Temper from the modes, or from the prior if there are none."""
        if not self.record.search.modes:
            return self._from_prior()
        engine = self._engine()
        particles = self._path().draw(self._key("start"), self.task.count)
        self._spend(self.task.count)
        return self._temper(engine, engine.init(particles), [])

    def resume(self) -> Tempered:
        """Finish the round that the checkpoint holds."""
        engine = self._engine()
        state, history = self.task.checkpoint.restore(engine)
        return self._temper(engine, state, history)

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
            most_batches = _MOST_BATCHES // 2 if small_change else _MOST_BATCHES
            draws = self._draws_for_a_check(most_batches)
            finished = Round(
                start=record.start,
                stages=latest.stages,
                log_integral=latest.log_integral,
                error=latest.error,
                check=checking.check(cloud, self._in_free_space(draws)),
            )
            record.rounds.append(finished)
            if small_change and _still_fits(finished):
                return latest
            small_change = False

            converged = self._has_converged(cloud)
            needs_prior = self._needs_prior(converged)
            if converged and not needs_prior:
                ridge = self._missed_ridge(cloud)
                if not ridge:
                    return latest
                record.ridge = ridge
                needs_prior = not record.has_started_from(Start.PRIOR)
                if not needs_prior:
                    draws = self._draws_for_a_check(_MOST_BATCHES)  # now on it too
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
        """That of the round in progress. A path from the prior is long enough."""
        from_weights = self.record.start is Start.WEIGHTS
        return _EFFORT[len(self.record.rounds)] if from_weights else 1

    def _spend(self, likelihoods: int) -> None:
        self.record.notes["likelihood_evaluations"] += likelihoods

    def _path(self) -> FromProposal:
        proposal = proposals.as_mixture(self.record.proposal)
        return FromProposal(self.task.target, proposal, self.record.warp)

    def _in_free_space(self, particles: Particles) -> Particles:
        """Particles from the proposal, with their positions unwarped."""
        if self.record.warp is None:
            return particles
        free = self.record.warp.inverse(particles.position)
        return particles._replace(position=np.asarray(free))

    def _engine(self) -> Engine:
        """The engine for the round in progress."""
        if self.record.start is Start.PRIOR:
            return Engine.of(self.task.sampler, self.task.target).before_a_check()
        path = self._path()
        engine = Engine.of(self.task.sampler, path, path.proposal)
        if len(self.record.rounds) < 2:
            return engine.before_a_check()
        # Two rounds were not enough, so that the moves mix slowly.
        return engine.with_settings(first_moves=12, most_final_moves=48)

    def _from_prior(self) -> Tempered:
        self.record.start = Start.PRIOR
        engine = self._engine()
        draws = self.task.target.from_prior(self._key("start"), self.task.count)
        self._spend(draws.tried)
        return self._temper(engine, engine.init(draws.particles), [])

    def _from_weights(self, draws: Particles) -> Tempered:
        self.record.start = Start.WEIGHTS
        engine = self._engine()
        count = self._effort * self.task.count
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
                cloud = self._in_free_space(state.particles)
                record.clouds.append(np.asarray(cloud.position))
            each = self.task.sampler.evaluations(history[-1:])
            self._spend(len(state.labels) * each)
            self.task.checkpoint.save(state, history, record.to_notes())

        self.task.checkpoint.save(state, history, record.to_notes())
        label = f"round {len(record.rounds) + 1}, from the {record.start}"
        progress = self.task.options.run.label(label)
        key = self._key("temper")
        state, history = engine.temper(key, state, history, progress, after_stage)
        log_integral, error = driver.evidence(state, history)
        state = state._replace(particles=self._in_free_space(state.particles))
        if record.start is Start.PRIOR:
            log_integral += record.notes["log_valid_mass"]
        return Tempered(_thinned(state, self._effort), history, log_integral, error)

    def _draws_for_a_check(self, most_batches: int) -> Particles:
        """Refit the proposal to all clouds, and draw from it."""
        record = self.record
        # More rounds give more draws, which support more components.
        growth = 2 ** min(len(record.rounds) // 2, 2)
        supported = np.clip(self.task.count // (12 * self.task.target.size), 1, 4)
        points = 8 * self.task.count * growth
        if record.start is Start.PRIOR or record.warp is not None:
            # A posterior that needed the prior has shapes that ellipses fit badly.
            record.warp = warp.fit(np.concatenate(record.clouds))
        record.proposal = proposals.refitted(
            self._key("fit"),
            record.clouds,
            record.search.modes,
            record.ridge,
            record.wide,
            record.warp,
            count=int(supported) * growth,
            points=points,
        )

        batch = max(self.task.count, _BATCH)
        key = self._key("check")
        most = self._effort * most_batches * batch
        draws = checking.weighted_draws(key, self._path(), batch, most)
        self._spend(len(draws.tilt))
        return draws

    def _modes_hold_the_mass(self) -> bool:
        """Whether Laplace's approximations come close to the latest check."""
        by_weights = self.record.rounds[-1].check.log_integral
        return abs(by_weights - self.record.search.log_mass) <= _UNEXPLAINED

    def _needs_prior(self, converged: bool) -> bool:
        """Whether there are signs of mass that no mode leads to."""
        record = self.record
        if record.has_started_from(Start.PRIOR):
            return False
        slow = len(record.rounds) >= _ROUNDS_BEFORE_PRIOR and not converged
        return not self._modes_hold_the_mass() or slow or not record.search.complete

    def _missed_ridge(self, cloud: np.ndarray) -> list[LocalMode]:
        """The slices of a ridge that leads from the modes to mass the cloud lacks."""
        record = self.record
        # In few dimensions the weights reach a ridge, and a run follows one at most.
        if self.task.target.size <= LARGE or record.ridge or not record.search.modes:
            return []
        surface = Surface.of(self.task.target, cloud)
        surface.scale = np.sqrt(np.diag(record.wide.scale))  # the prior's spread
        log_mass = record.search.log_mass  # it errs as the slices' masses do
        if not self._modes_hold_the_mass():
            log_mass = record.rounds[-1].check.log_integral
        slices = missed_ridge(surface, record.search, cloud, log_mass)
        self._spend(surface.evaluations)
        return slices

    def _has_converged(self, cloud: np.ndarray) -> bool:
        """Whether the weights confirm the cloud, or following them changed nothing."""
        record = self.record
        latest = record.rounds[-1]
        if latest.start is Start.MODES and self.task.target.size <= LARGE:
            # A first cloud can lack a thin tail that its own check then lacks too. In
            # a small model one more round is cheap.
            return latest.check.passes and latest.check.ample
        if latest.check.passes:
            return True
        if latest.start is not Start.WEIGHTS or record.previous is None:
            return False
        unchanged = checking.clouds_agree(cloud, record.previous)
        if not (unchanged and latest.check.agrees):
            return False
        return summary.log_integral(record).error < _SETTLED_ERROR


def _thinned(state: driver.State, step: int) -> driver.State:
    """A final state with every so many of its particles."""
    particles, labels = take((state.particles, state.labels), slice(None, None, step))
    return state._replace(particles=particles, labels=labels)


def _still_fits(latest: Round) -> bool:
    excess = latest.check.log_integral - latest.log_integral
    return latest.check.agrees and excess < _SLACK


def _warn_of_no_convergence(record: Record) -> None:
    check = record.rounds[-1].check
    warn(
        f"After {len(record.rounds)} rounds the draws may still miss part of the "
        f"posterior: {check.draws:,} importance weights are worth "
        f"{check.effective_size:.0f}, with a Pareto shape of {check.pareto_shape:.2f}. "
        "Use four times the particles, or tighter priors on the parameters that the "
        "data say little about."
    )
