"""Which paths of a forecast meet a condition."""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from bridgejax.backend.constants import isolated
from bridgejax.backend.runtime import computing
from bridgejax.errors import ScenarioError
from bridgejax.families.named import Named
from bridgejax.scenarios.compiler.entries import per_entry
from bridgejax.scenarios.language import Condition, Event
from bridgejax.scenarios.language.conditions import HardValue, Interval

if TYPE_CHECKING:
    from bridgejax.scenarios.result import Forecast

#: A value counts as on a bound within this share of its size and of its spread.
_ROUNDING = {"float64": 1e-9, "float32": 1e-5}


@computing()
def _event_draws(forecast: "Forecast", event: Event) -> np.ndarray:
    """(draws, entries) an event's values."""
    function = event.function
    if function is None:
        raise ScenarioError(f"The event {event} was not saved. Write it again.")
    model = forecast.posterior.model
    series = {name: forecast[name] for name in model.observables + model.states}

    def on_path(series: dict[str, Any]) -> jax.Array:
        return jnp.ravel(jnp.asarray(function(Named("variable", series)), float))

    try:
        return np.asarray(isolated(lambda: jax.vmap(on_path)(series)))
    except jax.errors.JAXTypeError as error:
        raise ScenarioError(
            "An event must be traceable: use jax.numpy, and jnp.where in place of if."
        ) from error


def meets(
    forecast: "Forecast", condition: Condition, consecutive: int | None
) -> np.ndarray:
    """(draws,) whether each path meets a condition.

    Args:
        forecast: the paths.
        condition: from `between`, `above`, `below` or `equals`.
        consecutive: on how many entries in a row it must hold; by default on all.

    Raises:
        ScenarioError: for any other condition, or one with too few entries.
    """
    if not isinstance(condition, Interval | HardValue):
        raise ScenarioError(
            "probability takes conditions made by above, below, between or equals, "
            f"not {condition!r}."
        )
    subject = condition.subject
    if isinstance(subject, Event):
        draws = _event_draws(forecast, subject)
    else:
        draws = forecast[subject]
    count = draws.shape[1]
    lower, upper = (
        per_entry(bound, count, subject.label) for bound in condition.bounds
    )
    sizes = np.abs(draws) + draws.std(axis=0)
    slack = _ROUNDING[forecast.paths.dtype.name] * sizes
    holds = (draws >= lower - slack) & (draws <= upper + slack)

    length = count if consecutive is None else consecutive
    if length > count:
        raise ScenarioError(
            f"{subject} has {count} entries, fewer than consecutive={length}."
        )
    runs = np.lib.stride_tricks.sliding_window_view(holds, length, axis=1)
    return (runs.sum(axis=2) == length).sum(axis=1) > 0
