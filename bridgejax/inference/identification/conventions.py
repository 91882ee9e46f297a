"""What the restrictions leave open: the sign of some shocks, and the variables' units.

Both are settled once for all the draws, and kept in the posterior's diagnostics, so
that a sampler which draws further rotations follows them too.
"""

import numpy as np

from bridgejax.backend.runtime import to_numpy
from bridgejax.families.linear import Identification, solve_at
from bridgejax.families.prior import Params


def _variables(identification: Identification) -> list[str]:
    """The variables of the VAR, which give their names to its errors."""
    errors = identification.reduced.shocks
    return [errors[column] for column in identification.rotatable.columns]


def choose_raised(
    identification: Identification, correlations: np.ndarray
) -> dict[str, str]:
    """For each shock that no restriction signs, the variable that it is to raise.

    It is the one on which the shock's impact is farthest from zero, so that the
    convention does not cut through the draws.

    Args:
        identification: the restrictions.
        correlations: (draws, variables, shocks) of the VAR's errors with the shocks.

    Returns:
        The variables' names, by the shocks' names.
    """
    signed = {each.shock for each in identification.restrictions if each.sign}
    variables = _variables(identification)
    strongest = np.abs(correlations).mean(axis=0).argmax(axis=0)
    return {
        shock: variables[place]
        for shock, place in zip(identification.names, strongest, strict=True)
        if shock not in signed
    }


def raised_mask(identification: Identification, raised: dict[str, str]) -> np.ndarray:
    """(variables, shocks) one for each pair from `choose_raised`, and else zero."""
    variables = _variables(identification)
    mask = np.zeros((len(variables), len(variables)))
    for shock, variable in raised.items():
        mask[variables.index(variable), identification.names.index(shock)] = 1.0
    return mask


def state_units(identification: Identification, params: Params) -> list[float]:
    """A unit for each carried state: the size of its first response to the shocks.

    For a variable of the VAR, and for its lags, that is the sd of its error.

    Args:
        identification: says which shocks rotate.
        params: draws of the reduced form, at whose mean the responses are taken.

    Returns:
        Positive numbers. A state that these shocks never move has the unit one.
    """
    mean = {name: np.mean(draws, axis=0) for name, draws in params.items()}
    system = to_numpy(solve_at(mean, identification.reduced).system)
    computed = np.asarray(system.motion.lagged)
    copies = np.eye(system.size - len(computed), system.size)
    transition = np.vstack([computed, copies])

    impact = np.asarray(system.motion.impact)[:, identification.rotatable.columns]
    responses = np.pad(impact, ((0, len(copies)), (0, 0)))
    units = np.zeros(system.size)
    for _ in range(system.size):
        units = np.where(units > 0, units, np.linalg.norm(responses, axis=1))
        responses = transition @ responses
    return np.where(units > 0, units, 1.0).tolist()
