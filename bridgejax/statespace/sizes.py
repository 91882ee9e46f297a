"""Judge ranks without regard to units, on the host."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from bridgejax.statespace.system import System

_PERIODS = 8
#: In units of the variables' typical sizes, a smaller effect is rounding error.
_NEGLIGIBLE = 1e-7
#: The most by which some rows may leave a standard deviation above the whole sample's.
#: The ordinary filter, which takes over from there, loses its square in precision.
_LOOSEST = 1e3


def typical_sizes(system: System) -> tuple[np.ndarray, np.ndarray]:
    """How far a few periods' shocks move each state and each observable.

    Args:
        system: in NumPy, with a row of `motion` for every entry of the state.

    Returns:
        (size,) and (observables,), all positive. A state that no shock moves gets the
        size at which it moves some other state or observable by that one's size.
    """
    motion, observed = system.motion, system.observed
    lagged = np.concatenate([motion.lagged, observed.lagged])
    response = np.concatenate([motion.impact, observed.impact])
    terms = np.abs(response)
    variances = np.zeros(len(lagged))
    bounds = np.zeros(len(lagged))
    for _ in range(_PERIODS + system.size):
        variances += np.sum(response**2, axis=1)
        bounds = np.maximum(bounds, terms.max(axis=1, initial=0.0))
        terms = np.abs(lagged) @ np.abs(response[: system.size])
        response = lagged @ response[: system.size]
    if system.obs_cov is not None:
        variances[system.size :] += np.diagonal(system.obs_cov)
    sizes = np.sqrt(variances)
    sizes[sizes <= 1e-12 * bounds] = 0.0

    for _ in range(system.size):
        moved = sizes > 0
        effects = np.abs(lagged[moved]) / sizes[moved, None]
        strongest = effects.max(axis=0, initial=0.0)
        still = np.flatnonzero(~moved[: system.size] & (strongest > 0))
        if len(still) == 0:
            break
        sizes[still] = 1 / strongest[still]
    state_sizes = np.where(sizes[: system.size] > 0, sizes[: system.size], 1.0)
    through_states = np.abs(observed.lagged) @ state_sizes
    fallback = np.where(through_states > 0, through_states, 1.0)
    own = sizes[system.size :]
    return state_sizes, np.where(own > 0, own, fallback)


def independent_rows(rows: np.ndarray) -> list[int]:
    """The places of the rows that the earlier ones do not span.

    Args:
        rows: (rows, columns) effects, in units of typical sizes.
    """
    basis = np.zeros((0, rows.shape[1]))
    chosen: list[int] = []
    # A trend with tiny shocks has tiny effects, beside which rounding is tinier still.
    largest = np.abs(rows).max(axis=0, initial=0.0)
    rows = rows / np.where(largest > _NEGLIGIBLE**2 * 100, largest, np.inf)[None]
    for place, row in enumerate(rows):
        rest = row - (basis @ row) @ basis
        length = np.linalg.norm(rest)
        if length > _NEGLIGIBLE:
            basis = np.vstack([basis, rest / length])
            chosen.append(place)
        if len(chosen) == rows.shape[1]:
            break
    return chosen


def effects_of_start(
    system: System, diffuse: Sequence[int], present: np.ndarray
) -> Iterator[np.ndarray]:
    """For each date, the (values, diffuse) effects of some entries of x_0 on its data.

    They are in units of typical sizes.

    Args:
        system: as for `typical_sizes`. It may be dated.
        diffuse: those entries.
        present: (dates, observables) whether each value is in the data.
    """
    state_sizes, observed_sizes = typical_sizes(system.at(0))
    on_state = np.diag(state_sizes)[:, list(diffuse)]
    for date, seen in enumerate(present):
        now = system.at(date)
        design = np.asarray(now.observed.lagged) / observed_sizes[:, None]
        yield design[seen] @ on_state
        on_state = np.asarray(now.motion.lagged) @ on_state


def rows_to_pin_down(effects: Iterable[np.ndarray]) -> int | None:
    """The fewest leading dates whose `effects_of_start` determine it, if any do."""
    so_far = []
    for effect in effects:
        so_far.append(effect)
        if len(independent_rows(np.concatenate(so_far))) == effect.shape[1]:
            return len(so_far)
    return None


def rows_to_pin_down_firmly(effects: Sequence[np.ndarray]) -> int:
    """The fewest that determine it to within `_LOOSEST` of all, in every direction.

    A regressor that is tiny or nearly constant at first needs more than the fewest.
    """
    whitened, _ = np.linalg.qr(np.concatenate(effects))
    ends = np.cumsum([len(effect) for effect in effects])
    for count, end in enumerate(ends, start=1):
        information = whitened[:end].T @ whitened[:end]
        if np.linalg.eigvalsh(information)[0] >= _LOOSEST**-2:
            return count
    return len(effects)
