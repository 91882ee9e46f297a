"""The words of a scenario. They know no model and no data yet.

A quantity is a function of the future, a condition says something about one quantity,
and a `Scenario` holds conditions together. Whatever can be checked without a model is
checked as it is written.

Read `conditions`, `quantities`, `losses` and `scenario`. `saving` has a scenario's form
in a file.
"""

from bridgejax.scenarios.language.conditions import Condition
from bridgejax.scenarios.language.losses import Loss, minimise
from bridgejax.scenarios.language.quantities import Event, Quantity, event, path, shocks
from bridgejax.scenarios.language.scenario import Scenario

__all__ = [
    "Condition",
    "Event",
    "Loss",
    "Quantity",
    "Scenario",
    "event",
    "minimise",
    "path",
    "shocks",
]
