"""Sort a scenario's rows before sampling: drop repeats, name contradictions, and order the intervals.

Whether one condition follows from others is judged by the model's own law at a few parameter draws,
so that a state and the observable that measures it exactly count as the same thing.
"""

import math
from typing import NamedTuple

import numpy as np

from bridgejax.errors import ScenarioError, listing
from bridgejax.scenarios.compiler.rows import Row

_DEPENDENT = (
    1e-9  # the share of a row's length below which what is left of it is rounding
)
_AGREE = 1e-8
_POINTS = ("equals", "distributed", "observed")


class Sorted(NamedTuple):
    """Positions of rows, in the order of `Problem.weights`."""

    points: list[int]
    intervals: list[int]
    checked: list[int]


def merge_intervals(rows: list[Row]) -> list[Row]:
    """Intersect intervals on the same quantity, and drop those with no finite bound."""
    merged: dict[bytes | int, Row] = {}
    for number, row in enumerate(rows):
        if row.kind != "between" or not row.weights.any():
            merged[number] = row
            continue
        unit = row.weights.flat[np.flatnonzero(row.weights)[0]]
        lower, upper = sorted((row.lower / unit, row.upper / unit))
        row = row._replace(weights=row.weights / unit + 0.0, lower=lower, upper=upper)
        key = (row.weights.round(12) + 0.0).tobytes()
        other = merged.setdefault(key, row)
        if other is not row:
            lower, upper = max(lower, other.lower), min(upper, other.upper)
            if lower >= upper:
                raise ScenarioError(
                    f"These conditions contradict one another: {other.label}; {row.label}."
                )
            merged[key] = other._replace(
                label=f"{other.label} and {row.label}", lower=lower, upper=upper
            )
    return [
        row
        for row in merged.values()
        if row.kind != "between" or np.isfinite([row.lower, row.upper]).any()
    ]


class _Elimination:
    """Gram-Schmidt over the rows, at several parameter draws at once."""

    def __init__(self, mean: np.ndarray, loading: np.ndarray) -> None:
        self.mean, self.left = mean.copy(), loading.copy()
        self.length = np.linalg.norm(loading, axis=2)
        self.floor = _DEPENDENT * self.length + 1e-14 * self.length.max(
            axis=1, keepdims=True, initial=0.0
        )
        self.made_of = np.eye(
            mean.shape[1]
        )  # at the first draw, what is left of each row as a mix of the rows

    def sd(self) -> np.ndarray:
        return np.linalg.norm(self.left, axis=2)

    def dependent(self, row: int) -> bool:
        return bool(
            (np.linalg.norm(self.left[:, row], axis=1) <= self.floor[:, row]).all()
        )

    def condition(self, row: int, value: np.ndarray | float) -> None:
        square = np.maximum(
            np.sum(self.left[:, row] ** 2, axis=1, keepdims=True), 1e-300
        )
        slopes = (self.left @ self.left[:, row, :, None])[:, :, 0] / square
        self.mean += slopes * (value - self.mean[:, row])[:, None]
        self.left -= slopes[:, :, None] * self.left[:, row][:, None]
        self.made_of -= np.outer(slopes[0], self.made_of[row])

    def culprits(self, row: int, rows: list[Row]) -> list[str]:
        mix = np.abs(self.made_of[row]) * self.length[0]
        return [
            rows[i].label for i in np.flatnonzero(mix > 1e-7 * mix.max()) if i != row
        ]


def _contradiction(
    rows: list[Row], row: int, elimination: _Elimination
) -> ScenarioError:
    others, implied = elimination.culprits(row, rows), elimination.mean[:, row]
    cause = (
        "these conditions: " + "; ".join(others[:8])
        if others
        else "the model and the data, which already fix it"
    )
    at = (
        f"at {implied[0]:.6g}"
        if np.ptp(implied) < 1e-6
        else "at a value that depends on the parameters"
    )
    return ScenarioError(
        f"The condition {rows[row].label} contradicts {cause}. They put it {at}. Drop or change one."
    )


def _repeats(rows: list[Row], row: int, earlier: list[int]) -> bool:
    """Whether the row is a linear combination of earlier ones, whatever the model."""
    weights = np.array([rows[i].weights.ravel() for i in [*earlier, row]])
    return bool(np.linalg.matrix_rank(weights) <= len(earlier))


def _restrictiveness(row: Row, mean: float, sd: float) -> float:
    a, b = (row.lower - mean) / sd, (row.upper - mean) / sd
    return (math.erf(b / 2**0.5) - math.erf(a / 2**0.5)) / 2 - 1e-9 * max(a, -b, 0.0)


def _clearly_independent(loading: np.ndarray, floor: np.ndarray) -> bool:
    """A quick test with a wide margin, because it squares the conditioning."""
    try:
        return bool(
            (np.linalg.cholesky(loading @ loading.T).diagonal() > 1e5 * floor).all()
        )
    except np.linalg.LinAlgError:
        return False


def screen(
    rows: list[Row], mean: np.ndarray, loading: np.ndarray, *, linear: bool = True
) -> Sorted:
    """Sort rows whose laws at a few draws are `mean + loading z`, with shapes (draws, rows) and (draws, rows, z).

    If that law is only the tangent of a nonlinear model, intervals are left to be checked on the path.
    """
    elimination, result = _Elimination(mean, loading), Sorted([], [], [])
    points = [i for kind in _POINTS for i, row in enumerate(rows) if row.kind == kind]
    if len(points) == len(rows) and _clearly_independent(
        loading[0], elimination.floor[0]
    ):  # the usual case
        return Sorted(points, [], [])
    random = False  # whether a `distributed` row has been taken, after which the means are not certain
    for kind in _POINTS:
        for i in (i for i, row in enumerate(rows) if row.kind == kind):
            if not elimination.dependent(i):
                result.points.append(i)
                elimination.condition(i, rows[i].lower)
                random |= kind == "distributed"
            elif kind == "distributed":
                others = listing(elimination.culprits(i, rows)) or "the model"
                raise ScenarioError(
                    f"{rows[i].label} cannot have a law of its own: it follows from {others}."
                )
            elif not linear and not _repeats(rows, i, result.points):
                raise ScenarioError(
                    f"This nonlinear model cannot meet {rows[i].label} exactly. Use between instead."
                )
            elif np.abs(elimination.mean[:, i] - rows[i].lower).max() > _AGREE * (
                1 + abs(rows[i].lower)
            ):
                raise _contradiction(rows, i, elimination)
    waiting = []
    for i in (i for i, row in enumerate(rows) if row.kind == "between"):
        implied, slack = (
            elimination.mean[:, i],
            _AGREE * (1 + np.abs(elimination.mean[:, i])),
        )
        inside = (implied >= rows[i].lower - slack) & (implied <= rows[i].upper + slack)
        if (
            random
            or not linear
            or not elimination.dependent(i)
            or np.ptp(implied) > slack.max()
        ):
            waiting.append(i)
        elif not inside.all():
            raise _contradiction(rows, i, elimination)
    # The most restrictive interval goes first (Genz and Bretz 2009), which evens out the weights.
    while linear and (free := [i for i in waiting if not elimination.dependent(i)]):
        sd = np.maximum(elimination.sd()[0], 1e-300)
        best = min(
            free, key=lambda i: _restrictiveness(rows[i], elimination.mean[0, i], sd[i])
        )
        margin = min(sd[best], rows[best].upper - rows[best].lower) / 2
        elimination.condition(
            best,
            np.clip(
                elimination.mean[:, best],
                rows[best].lower + margin,
                rows[best].upper - margin,
            ),
        )
        result.intervals.append(best)
        waiting.remove(best)
    result.checked.extend(waiting)
    return result


def check_reach(
    rows: list[Row], order: Sorted, loading: np.ndarray, mask: np.ndarray, drivers: str
) -> None:
    """Refuse a scenario whose driving shocks, the `mask` of z, cannot move its rows independently."""
    elimination = _Elimination(np.zeros(loading.shape[:2]), loading * mask)
    elimination.floor = _DEPENDENT * np.linalg.norm(loading, axis=2)
    needed, size = [*order.points, *order.intervals], len(mask) - len(rows)
    # The noise of an `observed` row could absorb its whole gap, and the row would then do nothing.
    unmoved = (
        np.linalg.norm((loading * mask)[:, :, :size], axis=2) <= elimination.floor
    ).all(axis=0)
    for i in needed:
        if unmoved[i] or elimination.dependent(i):
            raise ScenarioError(
                f"The driving shocks ({drivers}) cannot reach {rows[i].label}: the scenario has {len(needed)} "
                f"conditions and {mask[:size].sum():.0f} driving shocks, and those that move this one are used up "
                "or have no effect by its date. Add driving shocks, drop conditions, or pass least_squares=True "
                "to come as close as possible."
            )
        elimination.condition(i, 0.0)
