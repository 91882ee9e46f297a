"""The further steps of a run that has an old posterior to start from."""

import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np
from jax import Array

from bridgejax.backend.keys import split
from bridgejax.backend.runtime import to_device, to_numpy
from bridgejax.inference.evidence import Evidence, measure_prior
from bridgejax.inference.modes.search import follow
from bridgejax.inference.modes.surface import Surface
from bridgejax.inference.posterior import Posterior
from bridgejax.inference.rounds import policy, proposals, survey
from bridgejax.inference.rounds.paths import FromPosterior, under_new_target
from bridgejax.inference.rounds.policy import Step, Stop
from bridgejax.inference.rounds.record import Record, Start
from bridgejax.inference.rounds.run import RunKeys, SMCRun, Task
from bridgejax.inference.sampler import Engine
from bridgejax.inference.target import PRIOR_DRAWS, PriorDraws, pack
from bridgejax.smc import driver, importance
from bridgejax.smc.particles import Particles

#: The starts that go uphill beside the old modes, and the prior draws to find them in.
_NEW_STARTS = 4
_TRIED_STARTS = 128
#: The factor by which dependence among the old draws raises the variance of the gain.
_GAIN_INFLATION = 3
#: The trust in carried components. Some draws that correct them join the cloud, and a
#: proposal that followed those closely would bias the next update's moves.
_TRUST = 4.0


class Update(NamedTuple):
    """An old posterior to start from, of the same model or of another.

    Attributes:
        old: its draws.
        path: from it to the new one.
        prior_draws: from the new prior; None if `old` has already measured its mass.
    """

    old: Posterior
    path: FromPosterior
    prior_draws: PriorDraws | None


class UpdateRun(SMCRun):
    """One call of `update`, or the way from a first order to a nonlinear model."""

    def __init__(self, key: Array, task: Task, update: Update) -> None:
        super().__init__(key, task)
        self.update = update
        path, final_moves, prior, mass, last = split(key, 5)
        self.keys = RunKeys(prior, mass, path, final_moves, last, last)
        old = update.old
        same_model = old.model is task.target.model
        self.policy = dataclasses.replace(
            self.policy,
            updates=True,
            same_model=same_model,
            can_chain=same_model and math.isfinite(old.log_evidence),
            old_was_checked=old.checked,
        )
        self._survey = old.survey if same_model and self.policy.searches else None

    def _take(self, step: Step) -> None:
        match step:
            case Step.RECALL:
                self._recall()
            case Step.REWEIGHT:
                if not self.record.brief:
                    self._learn()
                self._temper_round(Start.OLD_POSTERIOR)
            case Step.FROM_OLD_POSTERIOR:
                self._temper_old_posterior()
            case _:
                super()._take(step)

    def _first_record(self) -> Record:
        """Draw from the prior only what the old posterior cannot tell."""
        mass, measured = self.update.old.prior_mass, self.update.prior_draws
        if measured is not None:
            mass = measure_prior(self.keys.mass, self.task.target, measured)
        assert mass is not None
        self.record = record = Record(mass, 0 if measured is None else measured.tried)
        if self._survey is not None:
            record.wide = self._survey.wide
        elif self.policy.searches:
            record.peak = self._single_peak(self._prior_draws)
            record.wide = proposals.like_the_prior(self._prior_draws.position)
        return record

    @functools.cached_property
    def _prior_draws(self) -> Particles:  # type: ignore[override]
        draws = self.task.target.from_prior(self.keys.prior, PRIOR_DRAWS)
        self.record.evaluations += draws.tried
        return draws.particles

    @functools.cached_property
    def _surface(self) -> Surface:
        if self._survey is None:
            return Surface.of(self.task.target, self._prior_draws.position)
        spread = np.sqrt(np.diag(self._survey.wide.scale))
        return Surface.of(self.task.target, self._old_points, scale=spread)

    @property
    def _old_points(self) -> np.ndarray:
        return np.asarray(self.update.path.old_points(self.update.old)[0])

    @functools.cached_property
    def _old_cloud(self) -> tuple[Particles, np.ndarray]:
        """The old draws under the new target, and the log weights that lead there."""
        path = self.update.path
        cloud, inside = to_numpy(path.starting_cloud(self.keys.path, self.update.old))
        self.record.evaluations += len(inside)
        return under_new_target(cloud), inside + cloud.tilt

    def _recall(self) -> None:
        """Weigh the old draws, carry the survey over, and judge what has changed."""
        task, record, old = self.task, self.record, self.update.old
        _, log_weights = self._old_cloud
        is_possible = np.isfinite(log_weights).any()
        kept = importance.effective_size(log_weights) / len(old) if is_possible else 0
        record.near = policy.is_near(kept, task.sampler.ess_ratio)
        if self._survey is None:
            return

        modes, _, learnt, change = self._survey
        record.change = change + survey.data_change(old.data, task.table)
        record.brief = record.near and record.change < policy.MOST_CHANGE
        starts = self._new_starts()[: _NEW_STARTS * record.brief]
        record.search = follow(self._surface, modes, starts)
        if record.brief:
            before = dataclasses.replace(
                self._surface, target=self.update.path.old, evaluations=0
            )
            learnt = survey.carried_over(learnt, before, self._surface)
            record.evaluations += before.evaluations
            record.brief = survey.covers(learnt, record.search)
        if record.brief:
            self._propose(learnt, close=bool(learnt))
        self._count_search()

    def _new_starts(self) -> np.ndarray:
        """Valid draws from the prior. Over a chain of updates they make a search."""
        prior = self.task.target.prior
        # As many as a run draws, because each number is compiled anew.
        params = prior.sample(self._key("start"), PRIOR_DRAWS)
        points = np.asarray(pack(params, prior))[:_TRIED_STARTS]
        return points[np.isfinite(self._surface.values(points))]

    def _first_state(self, engine: Engine) -> driver.State:
        """Old draws reach temperature one by their weights alone."""
        if self.record.start is not Start.OLD_POSTERIOR:
            return super()._first_state(engine)
        cloud, log_weights = self._old_cloud
        variance = 1 / importance.effective_size(log_weights) - 1 / len(log_weights)
        return engine.init(self._path().relative(cloud), log_weights)._replace(
            phi=to_device(1.0), variance=to_device(_GAIN_INFLATION * max(variance, 0.0))
        )

    def _check(self, most_batches: int) -> None:
        """The draws of a brief check also correct the components that were carried."""
        super()._check(most_batches)
        record = self.record
        if record.brief and (learnt := record.learnt):
            record.learnt = proposals.adapted(learnt, learnt, [self._weighted], _TRUST)

    def _temper_old_posterior(self) -> None:
        """The generalised tempering of Cai et al. (2020)."""
        task, record = self.task, self.record
        old = self.update.old
        path = dataclasses.replace(self.update.path, new=task.target)
        record.start = Start.OLD_POSTERIOR
        engine = Engine.of(task.sampler, path)
        if record.scouts is not None:
            engine = engine.before_a_check(dear=True)
        engine = engine.with_settings(final_memory=1.0)
        label = task.options.run.label("update")
        state, between = task.checkpoint.temper(
            self.keys.path,
            engine,
            lambda: engine.init(*path.starting_cloud(self._key("seeds"), old)),
            label,
        )
        gain = Evidence(*driver.evidence(state, between))
        self._keep(state)

        # At temperature one the old likelihood has dropped out, so moves cost half.
        state = state._replace(particles=under_new_target(state.particles))
        modes = self._path().proposal if record.proposal else None
        engine = Engine.of(task.sampler, task.target, modes)
        if record.proposal or record.scouts:
            engine = engine.before_a_check(dear=record.scouts is not None)
        state, stages = engine.temper(
            self.keys.final_moves, state, between, label, lambda s, _: self._keep(s)
        )
        # Beside a nonlinear likelihood, a linear one counts for nothing.
        of_old = between if path.old.is_smooth == path.new.is_smooth else []
        record.evaluations += task.count * task.sampler.evaluations(of_old + stages)
        record.evaluations += task.count
        self._end_round(state, stages, gain)

    def _log_integral(self, along_path: Evidence) -> Evidence:
        """A path from the old posterior gives the ratio to that one's integral."""
        record, old = self.record, self.update.old
        if record.start is not Start.OLD_POSTERIOR:
            return super()._log_integral(along_path)
        gain, error = along_path
        new_mass = record.prior_mass.log_prior_mass
        old_mass = new_mass if self.policy.same_model else math.nan
        if old.prior_mass is not None:
            old_mass = old.prior_mass.log_prior_mass
        record.log_ratio = gain + old_mass - new_mass
        log_integral = old.log_evidence + gain + old_mass
        return Evidence(log_integral, math.hypot(old.log_evidence_error, error))

    def _best_clouds(self) -> list[np.ndarray]:
        clouds = super()._best_clouds()
        return clouds if self.record.rounds else [*clouds, self._old_points]

    def _evidence(self, stop: Stop, along_path: Evidence) -> Evidence:
        record, old = self.record, self.update.old.log_evidence
        if stop is Stop.CHAINED:
            assert record.log_ratio is not None
            error = math.hypot(along_path.error, record.mass_beyond_path())
            return Evidence(old + record.log_ratio, error)
        evidence = super()._evidence(stop, along_path)
        if stop is not Stop.BRIDGE_SAMPLING and math.isfinite(old):
            record.log_ratio = evidence.value - old  # the path leaves out a new mode
        return evidence
