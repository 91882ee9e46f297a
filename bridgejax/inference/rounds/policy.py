"""Every decision of a run to go on, start again or stop, as one pure function.

The thresholds were tuned on the posteriors of docs/accuracy.md.
"""

import dataclasses
import enum
import math

import numpy as np

from bridgejax.inference.rounds.record import Record, Start

#: Each round's particles, as a multiple of the user's. Its length limits the rounds.
EFFORT = (1, 1, 1, 2, 2, 4, 4, 4)
#: The modes do not describe a posterior whose mass differs from theirs by this much.
_UNEXPLAINED = 2.0
#: After so many rounds without agreement, the prior is tried whatever the masses say.
_ROUNDS_BEFORE_PRIOR = 3
#: Two clouds that agree end the run only if the evidence's error is below this.
_SETTLED_ERROR = 0.25
#: A resampled cloud may leave out a draw with at most this share of the weight.
_MOST_LEFT_OUT = 0.03
#: Up to so many stages an update's chained evidence is as good as an independent
#: estimate, which would cost more than the update.
_FEW_STAGES = 3
#: Old draws are reweighted at once if they keep what so many stages would.
_STAGES_AT_ONCE = 3
#: A search is made anew once this share of the data has changed since the last.
MOST_CHANGE = 0.1
#: After one stage from a checked cloud, the weights may find so much more mass than
#: the path did, beyond their noise. With a light tail they must be within so many
#: standard errors too.
_SLACK = 0.35
_SIGNIFICANT = 4.0
#: Weights that are worth fewer draws confirm nothing.
_FEWEST_EFFECTIVE = 20
#: A chained evidence stands until its error is so many times that of the weights.
_LOYALTY = 1.5


class Step(enum.Enum):
    """What a run does next."""

    RECALL = "weigh the old draws under the new data, and follow the old modes"
    SEARCH = "go uphill from one more batch of starts"
    SLICE = "cut slices of the ridges that lead away from the modes"
    SCOUT = "temper a few prior draws in haste, to see where they end"
    MEASURE_NOISE = "measure a random likelihood's variance, and add state particles"
    ONE_PATH = "temper from the prior draws, as Cai et al. (2020) do"
    FROM_OLD_POSTERIOR = "temper from the old posterior"
    REWEIGHT = "the same in one stage, which needs no old likelihood"
    FROM_MODES = "learn a proposal from the modes and slices, and temper from that"
    FROM_PRIOR = "temper a round from new prior draws"
    FROM_WEIGHTS = "temper a round from the draws of the last check"
    CHECK = "check the cloud against importance weights"
    SHORT_CHECK = "the same, with few draws"


class Stop(enum.Enum):
    """How a run ends, and so where its evidence comes from."""

    WEIGHTS = "the importance weights"
    UNSETTLED = "the same, with a warning that the rounds ran out"
    CHAINED = "the old evidence times the ratio along the path: (18) of Cai et al."
    BRIDGE_SAMPLING = "bridge sampling from a cloud that had no check"


@dataclasses.dataclass(frozen=True, kw_only=True)
class RunPolicy:
    """What the decisions depend on that is known before a run starts.

    Attributes:
        searches: whether the settings allow a search for modes, and so checks.
        smooth: whether the likelihood has gradients that a search can follow.
        random: whether it is a random estimate.
        large: whether the model has many parameters.
        updates: whether there is an old posterior to start from.
        same_model: whether that belongs to the same model.
        can_chain: whether it does, and has an evidence.
        old_was_checked: whether that went through checks.
        resumes_path: whether a checkpoint holds a path that began before any round.
    """

    searches: bool = True
    smooth: bool = True
    random: bool = False
    large: bool = False
    updates: bool = False
    same_model: bool = False
    can_chain: bool = False
    old_was_checked: bool = False
    resumes_path: bool = False


def next_step(record: Record, policy: RunPolicy) -> Step | Stop:
    """What to do, given all that the run has learnt."""
    searches = policy.searches and record.peak is None
    if policy.smooth and searches and (step := _surveying(record, policy)):
        return step
    # Without an old posterior, only scouts can show where to measure the noise.
    needs_scouts = searches or (policy.random and not policy.updates)
    if not policy.smooth and needs_scouts and record.scouts is None:
        return Step.SCOUT
    if policy.random and record.noise is None:
        return Step.MEASURE_NOISE

    if not record.rounds:
        return _first_round(record, policy, searches)
    # A search comes after a round only if a brief update has failed its check.
    if record.sliced == len(record.rounds):
        return Step.FROM_MODES if record.search.modes else Step.FROM_PRIOR

    latest = record.rounds[-1]
    can_chain = policy.can_chain and latest.start is Start.OLD_POSTERIOR
    if not searches:
        few_stages = can_chain and latest.steps <= _FEW_STAGES
        return Stop.CHAINED if few_stages else Stop.BRIDGE_SAMPLING

    small = can_chain and policy.old_was_checked and latest.steps == 1
    if len(record.checks) < len(record.rounds):
        trusting = (record.brief and record.tries_learnt) or (
            small and not policy.smooth
        )
        return Step.SHORT_CHECK if trusting else Step.CHECK

    if (small or record.brief) and _weights_confirm_path(record):
        check = record.checks[-1]
        is_better = check.precise and check.stated_error < latest.error / _LOYALTY
        return Stop.CHAINED if can_chain and not is_better else Stop.WEIGHTS

    converged = _has_converged(record, policy)
    needs_prior = _needs_prior(record, policy, converged)
    if converged and not needs_prior:
        return Stop.WEIGHTS
    if len(record.rounds) >= len(EFFORT):
        return Stop.UNSETTLED
    return Step.FROM_PRIOR if needs_prior else Step.FROM_WEIGHTS


def is_near(kept: float, ess_ratio: float) -> bool:
    """Whether old draws can be reweighted, if their weights are worth this share."""
    return kept >= ess_ratio**_STAGES_AT_ONCE


def _surveying(record: Record, policy: RunPolicy) -> Step | None:
    """The next step in finding the modes and their ridges, if one is left."""
    if policy.same_model and record.near is None and not policy.resumes_path:
        return Step.RECALL
    if record.brief and (not record.checks or _weights_confirm_path(record)):
        return None
    if not record.search.is_over:
        return Step.SEARCH
    return Step.SLICE if record.sliced is None else None


def _first_round(record: Record, policy: RunPolicy, searches: bool) -> Step:
    if record.near:
        return Step.REWEIGHT
    # A longer path from the old posterior costs more than a start from the modes.
    is_far = record.near is not None and bool(record.search.modes)
    if policy.updates and not is_far:
        return Step.FROM_OLD_POSTERIOR
    if not searches or policy.resumes_path:
        return Step.ONE_PATH
    return Step.FROM_MODES if record.search.modes else Step.FROM_PRIOR


def _modes_hold_the_mass(record: Record) -> bool:
    """Whether Laplace's approximations come close to the latest check.

    Slices overlap, so that they only raise the most that there may be.
    """
    least = record.search.log_mass
    most = np.logaddexp.reduce([least, *(part.log_mass for part in record.slices)])
    return least - _UNEXPLAINED <= record.checks[-1].log_integral <= most + _UNEXPLAINED


def _has_converged(record: Record, policy: RunPolicy) -> bool:
    """Whether the weights confirm the cloud, or following them changed nothing."""
    check = record.checks[-1]
    if record.noise and record.noise.state_particles != record.state_particles:
        return False  # the cloud was drawn with too few
    from_modes = record.rounds[-1].start is Start.MODES
    if from_modes and check.close and check.largest > _MOST_LEFT_OUT:
        return False  # the moments cannot show it: one draw's gap is its own error
    if from_modes and not policy.large:
        # A first cloud can lack a thin tail that its own check then lacks too. In a
        # small model one more round is cheap.
        return check.passes and check.ample
    if check.passes:
        return True
    precise = record.log_integral().error < _SETTLED_ERROR
    return record.unchanged and check.agrees and precise


def _needs_prior(record: Record, policy: RunPolicy, converged: bool) -> bool:
    """Whether the prior is untried, and there are signs of mass away from the modes."""
    if any(done.start is Start.PRIOR for done in record.rounds):
        return False
    slow = len(record.rounds) >= _ROUNDS_BEFORE_PRIOR and not converged
    if record.scouts is not None:
        seen = record.scouts.log_evidence + record.prior_mass.log_valid_mass
        path_missed_mass = seen - record.rounds[0].log_integral > _UNEXPLAINED
        return path_missed_mass or (slow and not policy.large)
    return slow or not (_modes_hold_the_mass(record) and record.search.complete)


def _weights_confirm_path(record: Record) -> bool:
    """Whether the latest check shows no clear fault in a path from an old posterior."""
    latest = record.rounds[-1]
    check = record.checks[-1]
    has_drifted = record.brief and bool(record.learnt) and not check.close
    if has_drifted or check.effective_size < _FEWEST_EFFECTIVE:
        return False
    gap = check.log_integral - latest.log_integral
    chance = _SIGNIFICANT * math.hypot(latest.error, check.stated_error)
    slack = _SLACK + check.effective_size**-0.5
    is_off = gap > slack or (check.light_tailed and abs(gap) > chance)
    return check.agrees and not is_off
