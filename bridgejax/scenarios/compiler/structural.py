"""`driven_by` and `distributed`: the structural scenarios of Antolin-Diaz et al."""

import dataclasses
from collections.abc import Sequence

import chex
import numpy as np

from bridgejax.errors import ScenarioError, listing
from bridgejax.scenarios.compiler.assembly import Sorted
from bridgejax.scenarios.compiler.entries import per_entry
from bridgejax.scenarios.compiler.future import Future
from bridgejax.scenarios.compiler.joint_law import Elimination, JointLaws
from bridgejax.scenarios.compiler.rows import (
    DistributedRow,
    PointRow,
    Row,
    source_of,
    trial_draws,
)
from bridgejax.scenarios.language import Condition
from bridgejax.scenarios.language.conditions import Distribution
from bridgejax.scenarios.language.scenario import Driver
from bridgejax.scenarios.laws import Distributed, NormalValues, ValueLaw, host_array
from bridgejax.scenarios.problem import Problem

#: In a correlation matrix, a negative eigenvalue within this share of the largest is
#: rounding,
_ROUNDING = 1e-10
#: and so is this difference between mirrored entries.
_ASYMMETRY = 1e-5


def driver_mask(
    driven_by: Sequence[Driver], rows: Sequence[Row], future: Future
) -> np.ndarray:
    """Where the shocks may depart from their own law.

    Args:
        driven_by: the scenario's.
        rows: its rows. A shock whose value one of them gives moves by that alone.
        future: the dates and outputs.

    Returns:
        (horizon, shocks) one where a shock may move, and else zero.
    """
    mask = np.zeros(future.shape)
    for driver in driven_by:
        if isinstance(driver, str):
            mask[:, future.shock_column(driver)] = 1.0
        else:
            for weights in future.entries(driver).linear.weights:
                mask[weights.dates, weights.columns] = 1.0
    for row in rows:
        if isinstance(row, PointRow) and row.weights.terms == 1:
            mask[row.weights.dates, row.weights.columns] = 1.0
    return mask[:, len(future.variables) :]


def check_reach(
    driven_by: Sequence[Driver],
    rows: Sequence[Row],
    order: Sorted,
    laws: JointLaws,
    movable: np.ndarray,
) -> None:
    """Refuse a scenario whose driving shocks cannot move its rows independently.

    Args:
        driven_by: the scenario's, for the message.
        rows: all rows that were screened.
        order: the result. Its points and constructed intervals must be reached.
        laws: the rows' law at the draws.
        movable: (noise,) one for the entries of the noise that may move.

    Raises:
        ScenarioError: naming the first row that is out of reach.
    """
    chex.assert_shape(laws.loading, (None, len(rows), len(movable)))
    driven_loading = laws.loading * movable
    floor = laws.floor
    elimination = Elimination(np.zeros_like(laws.mean), driven_loading, floor)
    # The noise of an `observed` row could absorb its whole gap, and the row would then
    # do nothing. So the shocks themselves must move every row.
    on_shocks = driven_loading[:, :, : laws.model_noise_size]
    unmoved = (np.linalg.norm(on_shocks, axis=2) <= floor).all(axis=0)
    needed = order.points + order.intervals
    for i in needed:
        if unmoved[i] or elimination.is_determined(i):
            names = listing(driven_by) or "none"
            shock_count = movable[: laws.model_noise_size].sum()
            raise ScenarioError(
                f"The driving shocks ({names}) cannot reach {rows[i].label}: "
                f"the scenario has {len(needed)} conditions and {shock_count:.0f} "
                "driving shocks, and those that move this one are used up or have no "
                "effect by its date. Add driving shocks, drop conditions, or pass "
                "least_squares=True to come as close as possible."
            )
        elimination.condition(i, 0.0)


def with_distributions(problem: Problem, points: Sequence[Row]) -> Problem:
    """Add the laws of the `distributed` conditions among the rows of its points."""
    places: dict[Condition, list[int]] = {}
    for place, row in enumerate(points):
        if isinstance(row, DistributedRow):
            places.setdefault(row.condition, []).append(place)
    if not places:
        return problem
    values = np.array(problem.values)
    unconditional = np.zeros(len(points))
    roots = {}
    laws = []
    for condition, block in places.items():
        if isinstance(condition, Distribution) and isinstance(condition.cov, str):
            unconditional[block] = 1.0
            continue
        first = points[block[0]]
        assert isinstance(first, DistributedRow)
        roots[condition], law = _law_of(first, block)
        if law is not None:
            laws.append(law)
            values[block], roots[condition] = _moments(law, condition)

    has_matrix = any(root.ndim == 2 for root in roots.values())
    as_vector = problem.dates is not None and not has_matrix
    root = np.zeros(len(points) if as_vector else (len(points), len(points)))
    for condition, block_root in roots.items():
        block = places[condition]
        if block_root.ndim == 2:
            root[np.ix_(block, block)] = block_root
        elif as_vector:
            root[block] = block_root
        else:
            root[block, block] = block_root
    own = host_array(unconditional) if unconditional.any() else None
    distributed = Distributed(host_array(root), own, tuple(laws))
    return dataclasses.replace(
        problem, values=host_array(values), distributed=distributed
    )


def _law_of(
    row: DistributedRow, places: list[int]
) -> tuple[np.ndarray, ValueLaw | None]:
    """The root of a normal law's covariance, and the law unless that says it all."""
    condition = row.condition
    entries = row.entries
    count = len(places)
    label = condition.subject.label
    link = None if entries.link is None else (entries.link.scale, entries.link.shift)
    root = np.zeros(count)
    if isinstance(condition, Distribution):
        root = _covariance_root(np.asarray(condition.cov), count, label)
        if link is None:
            return root, None
        mean = np.array(per_entry(condition.mean, count, label))
        source = NormalValues(mean, np.diag(root) if root.ndim == 1 else root)
    else:
        source = source_of(condition, count)
    return root, ValueLaw(source, np.array(places), entries.linear.constant, link)


def _moments(law: ValueLaw, condition: Condition) -> tuple[np.ndarray, np.ndarray]:
    """The mean of a law's values and a root of their covariance, for `plausibility`."""
    draws = trial_draws(law)
    if not np.isfinite(draws).all():
        raise ScenarioError(
            f"The law of {condition.subject} has values that it cannot take: a logged "
            "series is positive, and no level falls by 100% or more. Narrow the law."
        )
    cov = np.atleast_2d(np.cov(draws.T))
    return draws.mean(axis=0), _covariance_root(cov, len(cov), condition.subject.label)


def _covariance_root(cov: np.ndarray, count: int, label: str) -> np.ndarray:
    """The (count,) sds for variances, or a factor of a matrix that may be singular."""
    invalid = ScenarioError(
        f"The covariance of {label} must be symmetric and positive semi-definite."
    )
    if cov.ndim == 2 and cov.shape != (count, count):
        raise ScenarioError(
            f"{label} has {count} entries, but its covariance has shape {cov.shape}."
        )
    variances = cov.diagonal() if cov.ndim == 2 else per_entry(cov, count, label)
    if (variances < 0).any():
        raise invalid
    sds = np.sqrt(variances)
    if cov.ndim < 2:
        return sds

    # An entry with no variance is judged by the largest, having no size of its own.
    units = np.where(sds > 0, sds, sds.max() or 1.0)
    correlation = cov / np.outer(units, units)
    eigenvalues, axes = np.linalg.eigh(correlation)
    negative = eigenvalues.min() < -_ROUNDING * np.abs(eigenvalues).max()
    if negative or np.abs(correlation - correlation.T).max() > _ASYMMETRY:
        raise invalid
    return sds[:, None] * axes * np.sqrt(np.maximum(eigenvalues, 0.0))
