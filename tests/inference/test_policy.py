"""The decisions of a run, as a table from what it knows to what it does next."""

import copy
import dataclasses
import math

import numpy as np
import pytest

from bridgejax.inference.evidence import PriorMass
from bridgejax.inference.modes.search import LocalMode, ModeSearch
from bridgejax.inference.rounds.checking import Check
from bridgejax.inference.rounds.noise import FilterNoise
from bridgejax.inference.rounds.policy import RunPolicy, Step, Stop, next_step
from bridgejax.inference.rounds.record import Record, Round, Start
from bridgejax.inference.rounds.scouts import Scouts
from bridgejax.smc.driver import Stage

MODES, PRIOR, WEIGHTS, OLD = Start


def mode(starts):
    """A standard normal density, whose mass is one."""
    return LocalMode(np.zeros(1), -math.log(2 * math.pi) / 2, np.eye(1), starts)


def check(worth=5000, shape=0.3, mass=0.0, error=0.01, gap=1.0, **more):
    return Check(10_000, worth, shape, mass, error, gap, **more)


def after(*starts, check=None, stages=2, error=0.02, **known):
    """The record after rounds with these starts, all with the same check, if any."""
    path = [Stage((n + 1) / stages, 0.7, True, 3, 0.5, 0.3, 0.0) for n in range(stages)]
    return Record(
        PriorMass(1.0, 0.0, 0.0, 0.0),
        rounds=[Round(start, path, 0.0, error) for start in starts],
        checks=[] if check is None else [check] * len(starts),
        **{"search": ModeSearch([mode(64)], 64), "sliced": 0} | known,
    )


GOOD = check()
THIN = check(worth=1000)
HEAVY = check(worth=100, shape=0.9)
DISAGREES = check(gap=5.0)
UNSURE = [mode(1)] * 3
EIGHT = (MODES, PRIOR, *[WEIGHTS] * 6)


def reweighted(*starts, **known):
    """`after`, in an update whose old draws were near and whose first stage ends it."""
    return after(*starts, stages=1, near=True, **known)


def brief(*starts, **known):
    """The same, with no search but that for the old modes."""
    search = ModeSearch([mode(64)], 0)
    return reweighted(*starts, brief=True, search=search, sliced=None, **known)


def scouted(*starts, mass=-1.0, measured=64, needed=64, **known):
    """`after`, with scouts, and with a noise unless `measured` is None."""
    return after(
        *starts,
        search=ModeSearch([], 0),
        scouts=Scouts(np.zeros((1, 1)), mass, 0),
        noise=measured and FilterNoise(measured, 1.0),
        state_particles=needed,
        **known,
    )


DEFAULT = RunPolicy()
LARGE = RunPolicy(large=True)
NO_SEARCH = RunPolicy(searches=False)
FROM_UNCHECKED = RunPolicy(updates=True, same_model=True, can_chain=True)
UPDATE = dataclasses.replace(FROM_UNCHECKED, old_was_checked=True)
RESUMED_UPDATE = dataclasses.replace(UPDATE, resumes_path=True)
SMALL_JUMPS = dataclasses.replace(UPDATE, smooth=False)
OTHER_MODEL = RunPolicy(updates=True, old_was_checked=True)
QUICK_UPDATE = RunPolicy(searches=False, updates=True, can_chain=True)
JUMPS = RunPolicy(smooth=False, updates=True)
LARGE_JUMPS = RunPolicy(smooth=False, updates=True, large=True)
RANDOM = RunPolicy(smooth=False, random=True)
QUICK_RANDOM = RunPolicy(searches=False, smooth=False, random=True, updates=True)

TABLE = [
    # The search.
    (after(search=ModeSearch([], 0)), DEFAULT, Step.SEARCH),
    (after(search=ModeSearch([], 0)), OTHER_MODEL, Step.SEARCH),
    (after(search=ModeSearch([], 0)), UPDATE, Step.RECALL),
    (reweighted(search=ModeSearch([mode(64)], 0)), UPDATE, Step.SEARCH),
    (after(sliced=None), DEFAULT, Step.SLICE),
    (after(search=ModeSearch(UNSURE, 64)), DEFAULT, Step.SEARCH),
    (after(search=ModeSearch(UNSURE, 256)), DEFAULT, Step.FROM_MODES),
    # The first round.
    (after(), DEFAULT, Step.FROM_MODES),
    (after(search=ModeSearch([], 256)), DEFAULT, Step.FROM_PRIOR),
    (after(search=ModeSearch([], 0), peak=0.0), DEFAULT, Step.ONE_PATH),
    (after(search=ModeSearch([], 0)), NO_SEARCH, Step.ONE_PATH),
    (after(), RunPolicy(resumes_path=True), Step.ONE_PATH),
    (after(), OTHER_MODEL, Step.FROM_OLD_POSTERIOR),
    (after(), RESUMED_UPDATE, Step.FROM_OLD_POSTERIOR),
    (brief(), UPDATE, Step.REWEIGHT),
    (reweighted(), UPDATE, Step.REWEIGHT),
    (after(near=False), UPDATE, Step.FROM_MODES),
    (after(near=False, search=ModeSearch([], 256)), UPDATE, Step.FROM_OLD_POSTERIOR),
    # Runs with no check.
    (after(PRIOR), NO_SEARCH, Stop.BRIDGE_SAMPLING),
    (after(PRIOR, peak=0.0), DEFAULT, Stop.BRIDGE_SAMPLING),
    (after(OLD, stages=3), QUICK_UPDATE, Stop.CHAINED),
    (after(OLD, stages=4), QUICK_UPDATE, Stop.BRIDGE_SAMPLING),
    (after(OLD, peak=0.0), OTHER_MODEL, Stop.BRIDGE_SAMPLING),
    # Which check.
    (after(MODES), DEFAULT, Step.CHECK),
    (brief(OLD, learnt=[None]), UPDATE, Step.SHORT_CHECK),
    (brief(OLD), UPDATE, Step.CHECK),
    (reweighted(OLD), UPDATE, Step.CHECK),
    (scouted(OLD, stages=1), SMALL_JUMPS, Step.SHORT_CHECK),
    (scouted(OLD, stages=2), SMALL_JUMPS, Step.CHECK),
    (after(OLD, stages=1), OTHER_MODEL, Step.CHECK),
    # After a check.
    (after(MODES, check=GOOD), DEFAULT, Stop.WEIGHTS),
    (after(MODES, check=THIN), DEFAULT, Step.FROM_WEIGHTS),
    (after(MODES, WEIGHTS, check=THIN), DEFAULT, Stop.WEIGHTS),
    (after(MODES, check=DISAGREES), DEFAULT, Step.FROM_WEIGHTS),
    (after(MODES, WEIGHTS, check=HEAVY), DEFAULT, Step.FROM_WEIGHTS),
    (after(MODES, WEIGHTS, check=HEAVY, unchanged=True), DEFAULT, Stop.WEIGHTS),
    (
        after(MODES, WEIGHTS, check=check(100, 0.9, mass=1.0), unchanged=True),
        DEFAULT,
        Step.FROM_WEIGHTS,
    ),
    (after(*EIGHT, check=HEAVY), DEFAULT, Stop.UNSETTLED),
    (after(*EIGHT, check=GOOD), DEFAULT, Stop.WEIGHTS),
    # Signs that the prior is needed. It is tried once.
    (after(MODES, check=check(mass=2.5)), DEFAULT, Step.FROM_PRIOR),
    (after(MODES, check=check(mass=-2.5)), DEFAULT, Step.FROM_PRIOR),
    (
        after(MODES, check=GOOD, search=ModeSearch(UNSURE, 256)),
        DEFAULT,
        Step.FROM_PRIOR,
    ),
    (after(MODES, WEIGHTS, WEIGHTS, check=HEAVY), DEFAULT, Step.FROM_PRIOR),
    (after(MODES, PRIOR, WEIGHTS, check=HEAVY), DEFAULT, Step.FROM_WEIGHTS),
    (after(MODES, PRIOR, check=check(mass=2.5)), DEFAULT, Stop.WEIGHTS),
    # Slices may explain what the modes do not.
    (after(MODES, check=check(mass=2.5), slices=[mode(1)]), DEFAULT, Stop.WEIGHTS),
    # A large model needs no second round, and a close proposal has some margin.
    (after(MODES, check=THIN), LARGE, Stop.WEIGHTS),
    (after(MODES, check=check(1000, 0.8)), LARGE, Step.FROM_WEIGHTS),
    (after(MODES, check=check(1000, 0.8, close=True)), LARGE, Stop.WEIGHTS),
    (after(MODES, check=check(1000, 0.9, close=True)), LARGE, Step.FROM_WEIGHTS),
    (after(MODES, check=check(300, 0.8, close=True)), LARGE, Step.FROM_WEIGHTS),
    (after(MODES, check=check(100, 0.6, close=True)), LARGE, Step.FROM_WEIGHTS),
    # A resampled cloud lacks the draw with the largest weight.
    (after(MODES, check=check(600, close=True, largest=0.01)), LARGE, Stop.WEIGHTS),
    (
        after(MODES, check=check(600, close=True, largest=0.04)),
        LARGE,
        Step.FROM_WEIGHTS,
    ),
    # Only a clear discrepancy fails the check after a small update.
    (brief(OLD, check=check(error=0.05)), UPDATE, Stop.CHAINED),
    (brief(OLD, check=HEAVY), UPDATE, Stop.CHAINED),
    (brief(OLD, check=GOOD, error=0.2), UPDATE, Stop.WEIGHTS),
    (reweighted(OLD, check=HEAVY), UPDATE, Stop.CHAINED),
    (reweighted(OLD, check=HEAVY), FROM_UNCHECKED, Step.FROM_WEIGHTS),
    (reweighted(OLD, check=check(mass=0.2)), UPDATE, Stop.WEIGHTS),
    (reweighted(OLD, check=check(100, 0.9, 0.5)), UPDATE, Step.FROM_WEIGHTS),
    (reweighted(OLD, check=DISAGREES), UPDATE, Step.FROM_WEIGHTS),
    (reweighted(OLD, WEIGHTS, check=GOOD), UPDATE, Stop.WEIGHTS),
    (after(OLD, check=HEAVY), OTHER_MODEL, Step.FROM_WEIGHTS),
    # If it was brief, the run then starts afresh.
    (brief(OLD, check=DISAGREES), UPDATE, Step.SEARCH),
    (brief(OLD, check=check(5, 0.9)), UPDATE, Step.SEARCH),
    (brief(OLD, check=THIN, learnt=[None]), UPDATE, Step.SEARCH),
    (brief(OLD, check=check(1000, close=True), learnt=[None]), UPDATE, Stop.CHAINED),
    (brief(OLD, check=check(mass=-0.2)), UPDATE, Step.SEARCH),
    (reweighted(OLD, check=DISAGREES, sliced=None), UPDATE, Step.SLICE),
    (reweighted(OLD, check=DISAGREES, sliced=1), UPDATE, Step.FROM_MODES),
    # A likelihood that is random or has jumps.
    (after(search=ModeSearch([], 0)), JUMPS, Step.SCOUT),
    (after(search=ModeSearch([], 0)), RANDOM, Step.SCOUT),
    (after(search=ModeSearch([], 0)), QUICK_RANDOM, Step.MEASURE_NOISE),
    (scouted(measured=None), JUMPS, Step.FROM_OLD_POSTERIOR),
    (scouted(measured=None), RANDOM, Step.MEASURE_NOISE),
    (scouted(), RANDOM, Step.FROM_PRIOR),
    (scouted(PRIOR, measured=None), RANDOM, Step.MEASURE_NOISE),
    (scouted(PRIOR), RANDOM, Step.CHECK),
    (scouted(PRIOR, check=THIN), RANDOM, Stop.WEIGHTS),
    (scouted(PRIOR, check=GOOD, needed=256), RANDOM, Step.FROM_WEIGHTS),
    (scouted(OLD, check=GOOD), JUMPS, Stop.WEIGHTS),
    (scouted(OLD, check=GOOD, mass=2.5), JUMPS, Step.FROM_PRIOR),
    (scouted(OLD, WEIGHTS, WEIGHTS, check=HEAVY), JUMPS, Step.FROM_PRIOR),
    (scouted(OLD, WEIGHTS, WEIGHTS, check=HEAVY), LARGE_JUMPS, Step.FROM_WEIGHTS),
]


@pytest.mark.parametrize(("record", "policy", "expected"), TABLE)
def test_the_next_step(record, policy, expected):
    before = copy.deepcopy(record)
    assert next_step(record, policy) is expected
    assert repr(record) == repr(before)


def test_the_table_reaches_every_decision():
    assert {expected for *_, expected in TABLE} == {*Step, *Stop}


def test_mass_that_a_check_finds_beyond_chance_is_an_error_of_the_path():
    assert after(OLD).mass_beyond_path() == 0
    assert after(OLD, check=check(mass=0.04)).mass_beyond_path() == 0
    found = after(OLD, check=check(mass=0.3, error=0.04), error=0.03)
    assert found.mass_beyond_path() == pytest.approx(0.2)
