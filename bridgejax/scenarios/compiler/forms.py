"""Choose between the direct and the recursive form of the Gaussian bridge."""

import dataclasses

import numpy as np

from bridgejax.errors import ScenarioError
from bridgejax.families.filtered import Filtered
from bridgejax.scenarios.problem import Problem, host_array


def choose_form(problem: Problem, filtered: Filtered, form: str) -> Problem:
    """Take the recursive form if it applies, and is asked for or is the cheaper.

    Args:
        problem: one in the direct form.
        filtered: the parameter draws, along a leading axis, for the model's size.
        form: "direct" or "recursive" to force one. Any other word leaves the choice.

    Returns:
        The problem, with `slots` if the form is recursive.

    Raises:
        ScenarioError: if the recursive form is forced and does not apply.
    """
    weights = np.asarray(problem.weights)
    on_date = np.count_nonzero(weights, axis=2) > 0  # (rows, span)
    only_points = len(on_date) == problem.points
    one_date_each = (on_date.sum(axis=1) == 1).all()
    exact = problem.gaussian and not problem.least_squares
    if not (exact and only_points and one_date_each):
        if form == "recursive":
            raise ScenarioError(
                "The recursive form takes only point conditions that each concern "
                "one date of a linear model."
            )
        return problem
    if problem.points == 0 or form == "direct":
        return problem
    most_on_a_date = int(on_date.sum(axis=0).max())
    if form != "recursive" and _direct_is_cheaper(problem, filtered, most_on_a_date):
        return problem
    slots = _slots(on_date.T, most_on_a_date)
    return dataclasses.replace(problem, slots=host_array(slots, int))


def _direct_is_cheaper(
    problem: Problem, filtered: Filtered, most_on_a_date: int
) -> bool:
    """Compare the multiplications for each date. The constants fit CPU times."""
    rows = problem.points
    shocks = len(problem.model.shocks)
    _, equations, states = filtered.linear_system.motion.lagged.shape
    direct = 3 * rows**2 * (shocks + 3) + rows * states * shocks
    joint_size = states + most_on_a_date
    recursive = joint_size**2 * (equations + most_on_a_date + 10) + 2000
    return direct <= recursive


def _slots(has_row: np.ndarray, width: int) -> np.ndarray:
    """(span, width) the rows that `has_row`, (span, rows), gives each date, then -1."""
    slots = np.full((len(has_row), width), -1)
    for date, present in enumerate(has_row):
        rows = np.flatnonzero(present)
        slots[date, : len(rows)] = rows
    return slots
