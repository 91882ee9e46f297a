"""What is wrong with a model at one draw, in words. Every array is in NumPy."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np

from bridgejax.errors import listing
from bridgejax.families.dsge.approximation import Approximation, hold
from bridgejax.families.dsge.steady_state import Rest

#: A message names at most so many equations.
_MOST_NAMED = 6


def not_finite(rest: Rest, local: Approximation, labels: Sequence[str]) -> str:
    """The first causes of a NaN or an infinity, or nothing."""
    levels = [name for name, level in rest.levels.items() if not np.isfinite(level)]
    if levels:
        return f"the steady state of {listing(levels)} is not finite"
    values, slopes, pattern = local.conditions
    faults = {
        row: f"the equation {labels[row]!r} has no finite derivative in {term.name}"
        for slope, (row, term) in zip(slopes, pattern.entries, strict=True)
        if not np.isfinite(slope)
    }
    for row in np.flatnonzero(~np.isfinite(values)).tolist():
        faults[row] = f"the equation {labels[row]!r} is not finite"
    return listing(faults.values(), _MOST_NAMED)


def impossible_correlations(local: Approximation) -> str:
    """Which correlations make no covariance matrix, or nothing."""
    for what, spread in (
        ("shocks", local.shocks),
        ("measurement errors", local.errors),
    ):
        if spread is None or spread.correlations is None:
            continue
        if not spread.loading()[1]:
            return f"no covariance matrix has these correlations of the {what}"
    return ""


def unbalanced(imbalances: np.ndarray, labels: Sequence[str]) -> str:
    """The equations that miss the steady state, the worst first."""
    culprits = np.flatnonzero(~hold(jnp.asarray(imbalances))).tolist()
    worst_first = sorted(culprits, key=lambda row: -abs(imbalances[row]))
    misses = (
        f"the equation {labels[row]!r} is off by {abs(imbalances[row]):.2g} "
        "of its terms"
        for row in worst_first
    )
    return listing(misses, _MOST_NAMED)
