"""The base classes of models that change one aspect of another model."""

from collections.abc import Mapping
from typing import Any, Self

import pandas as pd
from jax import Array

from bridgejax.backend.status import Status
from bridgejax.errors import ModelError
from bridgejax.families.filtered import Filtered
from bridgejax.families.linear import LinearModel, require_linear
from bridgejax.families.prior import Params
from bridgejax.families.protocol import Family
from bridgejax.statespace.system import Solved


class Derived(LinearModel):
    """Everything is as in `base` until a subclass says otherwise.

    Attributes:
        base: the model that this one changes.
    """

    def __init__(
        self, base: LinearModel, prior: Mapping[str, Any] | None = None
    ) -> None:
        super().__init__(
            base.prior if prior is None else prior,
            base.observables,
            base.shocks,
            base.states,
            base.presample,
        )
        self.base = base
        self.long_names = base.long_names
        self.units = base.units
        self.terms = base.terms
        self.shock_meaning = base.shock_meaning
        self.evidence_is_comparable = base.evidence_is_comparable
        self.system_prior_names = base.system_prior_names

    @property
    def diffuse_entries(self) -> tuple[int, ...]:  # type: ignore[override]
        """As in the base."""
        return self.base.diffuse_entries

    @property
    def trend_entries(self) -> tuple[int, ...]:
        """As in the base."""
        return self.base.trend_entries

    @property
    def variables(self) -> tuple[str, ...]:
        """As in the base."""
        return self.base.variables

    def explain_failure(self, params: Params, status: Status) -> str:
        """As in the base."""
        return self.base.explain_failure(params, status)

    @property
    def name(self) -> str:
        """The base's name, unless this is a built-in model in its own right."""
        own = super().name
        return self.base.name if own.startswith(("with_", "model")) else own

    def with_prior(self, **priors: Any) -> Self:
        """The same model with other priors for some parameters.

        The base's prior changes too, because its diffuse states may depend on it.

        Args:
            **priors: a prior, or a fixed value, by parameter name.

        Returns:
            A new model.

        Raises:
            ModelError: if a name is unknown or a shape differs.
        """
        model = super().with_prior(**priors)
        model.base = self.base.with_prior(**priors)
        return model

    def table(self, data: Any) -> pd.DataFrame:
        """As in the base."""
        return self.base.table(data)

    def check_data(self, table: pd.DataFrame) -> None:
        """As in the base."""
        self.base.check_data(table)

    def solve(self, params: Params) -> Solved:
        """As in the base."""
        return self.base.solve(params)

    def log_system_prior(self, params: Params, filtered: Filtered) -> Array:
        """As in the base."""
        return self.base.log_system_prior(params, filtered)


class Remeasured(Derived):
    """A model whose measurement equations differ from those of its base."""

    def log_system_prior(self, params: Params, filtered: Filtered) -> Array:
        """The base's system priors, which speak of the base's own system."""
        original = self.base.solve(params).system
        return self.base.log_system_prior(params, filtered._replace(system=original))


def layers(model: Family) -> list[Family]:
    """`model` and the models that it was derived from, the outermost first."""
    if isinstance(model, Derived):
        return [model, *layers(model.base)]
    return [model]


def extendable(model: Family, what: str) -> LinearModel:
    """Check that a model's likelihood is that of the plain Kalman filter.

    Args:
        model: any model.
        what: the function that needs this, for the message.

    Returns:
        `model`.

    Raises:
        ModelError: if it is not linear, or has a filter of its own.
    """
    linear = require_linear(model, what)
    if type(linear).filter is not LinearModel.filter:
        raise ModelError(
            f"{what} cannot be applied to {model.name}. Apply it before with_criterion "
            "and identify; for a VAR, use trend_cycle, which can have constant trends; "
            "from a Dynare file, remove lik_init=2."
        )
    linear.refresh()
    return linear
