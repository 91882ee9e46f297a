"""Which parts of the language work with one another, and with which models."""

from collections.abc import Sequence

from bridgejax.errors import ScenarioError, warn
from bridgejax.families.dynamics import Linear, LinearGivenScales
from bridgejax.families.shocks import ReducedForm
from bridgejax.scenarios.compiler.future import Future
from bridgejax.scenarios.compiler.rows import Row
from bridgejax.scenarios.language import Event, Scenario


def check_supported(scenario: Scenario, future: Future, rows: Sequence[Row]) -> None:
    """Refuse what no sampler can do.

    Args:
        scenario: as the user wrote it.
        future: the model and its outputs.
        rows: the scenario's rows.

    Raises:
        ScenarioError: for the errors of "What works with what" in docs/scenarios.md.
    """
    model = future.model
    driven = scenario.driven_by is not None
    distributed = any(row.is_distribution for row in rows)
    subjects = [condition.subject for condition in scenario.conditions]
    gaussian = (
        isinstance(model.dynamics, Linear | LinearGivenScales)
        and scenario.shock_law is None
        and not any(isinstance(subject, Event) for subject in subjects)
    )
    if (driven or distributed) and not gaussian:
        raise ScenarioError(
            "driven_by and distributed need a linear Gaussian model, "
            "with no shock_law and no event."
        )
    if isinstance(model.dynamics, LinearGivenScales):
        for row in rows:
            if model.dynamics.column in row.weights.columns:
                raise ScenarioError(
                    f"{row.label}: the volatility is not linear. Bound it with "
                    "bridgejax.event."
                )
    on_shocks = [row for row in rows if row.concerns_shocks(future)]
    if on_shocks and future.regime_count:
        raise ScenarioError(
            f"{on_shocks[0].label}: a switching model takes conditions on its path "
            "and regime, not on shocks."
        )


def warn_of_idle_shocks(
    scenario: Scenario, future: Future, rows: Sequence[Row]
) -> None:
    """Warn of shocks that have nothing to do, or no meaning."""
    driven = scenario.driven_by is not None
    if driven and not rows:
        warn("driven_by has no effect, because the scenario has no conditions.")
    on_shocks = any(row.concerns_shocks(future) for row in rows)
    if (on_shocks or driven) and isinstance(future.model.shock_meaning, ReducedForm):
        warn(
            "These shocks are only those of a recursive ordering of the observables. "
            "Name them with bridgejax.identify."
        )
