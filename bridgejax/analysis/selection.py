"""The arguments that the analyses share: a result, and some of its variables."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bridgejax.analysis.bands import positions_of
from bridgejax.errors import ScenarioError, warn
from bridgejax.families.linear import LinearModel, require_linear
from bridgejax.families.shocks import ReducedForm
from bridgejax.inference.posterior import Posterior, as_posterior
from bridgejax.scenarios.result import Forecast


class Selection(NamedTuple):
    """Some variables of a linear model.

    Attributes:
        model: the model.
        columns: (variables,) their places among the observables followed by the states.
        names: their names.
    """

    model: LinearModel
    columns: np.ndarray
    names: tuple[str, ...]


def _select(
    model: LinearModel, variables: Sequence[str] | None, default: Sequence[str]
) -> Selection:
    known = model.observables + model.states
    columns = positions_of("variable", variables, known, default)
    names = tuple(known[column] for column in columns)
    return Selection(model, np.array(columns), names)


def select_to_smooth(
    posterior: Posterior, variables: Sequence[str] | None, caller: str
) -> Selection:
    """The variables whose past is to be estimated.

    Args:
        posterior: the user's argument, which must be that of a linear model.
        variables: the user's names; by default the states.
        caller: the public function, for error messages.

    Returns:
        The model and the variables.
    """
    model = require_linear(as_posterior(posterior).model, caller)
    return _select(model, variables, model.states)


def select_to_decompose(
    posterior: Posterior, variables: Sequence[str] | None, caller: str
) -> Selection:
    """The variables to split by shock. It warns if the shocks have no meaning.

    Args:
        posterior: the user's argument, which must be that of a linear model.
        variables: the user's names; by default the observables.
        caller: the public function, for error messages.

    Returns:
        The model and the variables.
    """
    model = require_linear(as_posterior(posterior).model, caller)
    if isinstance(model.shock_meaning, ReducedForm):
        warn(
            "These shocks are only those of a recursive ordering of the observables. "
            "Name them with bridgejax.identify."
        )
    return _select(model, variables, model.observables)


def as_forecast(forecast: object) -> Forecast:
    """Check that an argument is a forecast.

    Args:
        forecast: the user's argument.

    Returns:
        The same object.

    Raises:
        ScenarioError: if it is anything else.
    """
    if not isinstance(forecast, Forecast):
        raise ScenarioError(
            "Expected a Forecast, from bridgejax.forecast, "
            f"not {type(forecast).__name__}."
        )
    as_posterior(forecast.posterior)
    return forecast
