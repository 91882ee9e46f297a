"""Choose between the direct and the recursive form of the Gaussian bridge."""

from collections.abc import Sequence

import numpy as np

from bridgejax.errors import ScenarioError
from bridgejax.families.filtered import Filtered
from bridgejax.scenarios.compiler.rows import PointRow, Row


def are_points_on_single_dates(rows: Sequence[Row]) -> bool:
    """Whether the rows are of the kind that the recursive form takes."""
    return all(
        isinstance(row, PointRow) and len(set(row.weights.dates)) == 1 for row in rows
    )


def takes_recursive_form(
    rows: Sequence[Row], filtered: Filtered, form: str, *, exact: bool
) -> bool:
    """Whether the recursive form applies, and is asked for or is the cheaper.

    Args:
        rows: those that the bridge is to meet or check.
        filtered: the parameter draws, along a leading axis, for the model's size.
        form: "direct" or "recursive" to force one. Any other word leaves the choice.
        exact: whether the scenario is linear and Gaussian, without least squares.

    Raises:
        ScenarioError: if the recursive form is forced and does not apply.
    """
    if not (exact and are_points_on_single_dates(rows)):
        if form == "recursive":
            raise ScenarioError(
                "The recursive form takes only point conditions that each concern "
                "one date of a linear model, with no exogenous series, trend or scales."
            )
        return False
    if not rows or form == "direct":
        return False
    return form == "recursive" or not _direct_is_cheaper(rows, filtered)


def _direct_is_cheaper(rows: Sequence[Row], filtered: Filtered) -> bool:
    """Compare the multiplications for each date. The constants fit CPU times."""
    count = len(rows)
    most_on_a_date = int(np.bincount([row.weights.dates[0] for row in rows]).max())
    motion = filtered.linear_system.motion
    _, equations, states = motion.lagged.shape
    shocks = motion.impact.shape[-1]
    direct = 3 * count**2 * (shocks + 3) + count * states * shocks
    joint_size = states + most_on_a_date
    recursive = joint_size**2 * (equations + most_on_a_date + 10) + 2000
    return direct <= recursive
