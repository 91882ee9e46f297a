"""The laws of `distributed` conditions, as the bridges draw from them."""

from typing import Any

import jax
import numpy as np

from bridgejax.backend.runtime import computing
from bridgejax.errors import ScenarioError
from bridgejax.priors.numpyro_laws import in_current_precision
from bridgejax.scenarios.bridges.value_laws import QuantileValues, ValueLaw
from bridgejax.scenarios.compiler.entries import Entries, per_entry
from bridgejax.scenarios.language import Condition
from bridgejax.scenarios.language.conditions import (
    Distribution,
    GivenLaw,
    GivenQuantiles,
)

#: The draws from which a law's centre and covariance are estimated.
_TRIALS = 4096


def source_of(condition: Condition, count: int) -> Any:
    """The `ValueLaw.source` of a law that is not normal, for so many entries.

    Raises:
        ScenarioError: if it has another shape, or was lost in saving.
    """
    label = condition.subject.label
    if isinstance(condition, GivenQuantiles):
        values = np.array([per_entry(row, count, label) for row in condition.values])
        return QuantileValues.through(condition.probabilities, values)
    assert isinstance(condition, GivenLaw)
    if condition.is_lost:
        raise ScenarioError(
            f"The law of {label} in a loaded scenario was not saved. Write it again."
        )
    law = in_current_precision(condition.law)
    if law.shape() == (count,) or (count == 1 and law.shape() == ()):
        return law
    if law.event_shape != () or law.batch_shape not in ((), (1,)):
        raise ScenarioError(
            f"{label} has {count} entries, but its law has the shape {law.shape()}."
        )
    return law.expand((count,))


def trial_draws(law: ValueLaw) -> np.ndarray:
    """(trials, entries) draws with a fixed key."""
    keys = jax.random.split(jax.random.key(0), _TRIALS)
    return np.asarray(jax.jit(jax.vmap(law.draw))(keys), float)


def centre_of(condition: Condition, entries: Entries) -> np.ndarray:
    """The mean of a normal law or the median of another, in the user's units.

    Raises:
        ScenarioError: if the law does not fit the entries.
    """
    if entries.link is not None and entries.link.ratio is not None:
        raise ScenarioError(
            f"{condition.subject} is a ratio of levels, which cannot have a law of its "
            "own. Give the model log=."
        )
    if isinstance(condition, Distribution):
        return condition.mean
    with computing():
        source = source_of(condition, len(entries))
        return np.median(trial_draws(ValueLaw(source, None, 0.0, None)), axis=0)
