"""The base of models that change one aspect of another model."""

from collections.abc import Mapping
from typing import Any, Self

import pandas as pd
from jax import Array

from bridgejax.errors import ModelError
from bridgejax.families.filtered import Filtered
from bridgejax.families.linear import LinearModel, require_linear
from bridgejax.families.prior import Params
from bridgejax.families.protocol import Family
from bridgejax.statespace.system import Solved


class Derived(LinearModel):
    """Everything is as in `base` until a subclass says otherwise."""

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
        for name in (
            "diffuse_entries",
            "shock_meaning",
            "evidence_is_comparable",
            "system_prior_names",
        ):
            setattr(self, name, getattr(base, name))

    @property
    def name(self) -> str:
        """The base's name, unless this is a built-in model in its own right."""
        return (
            self.base.name
            if super().name.startswith(("with_", "model"))
            else super().name
        )

    def with_prior(self, **priors: Any) -> Self:
        """Change the base's prior too, on which its diffuse states may depend."""
        model = super().with_prior(**priors)
        model.base = self.base.with_prior(**priors)
        model.diffuse_entries = model.base.diffuse_entries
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


def layers(model: Family) -> list[Family]:
    """`model` and the models that it was derived from, the outermost first."""
    return [model, *layers(model.base)] if isinstance(model, Derived) else [model]


def extendable(model: Family, what: str) -> LinearModel:
    """`model`, if it is a state-space model whose likelihood is the plain Kalman filter's."""
    linear = require_linear(model, what)
    if type(linear).filter is not LinearModel.filter:
        raise ModelError(
            f"{what} cannot be applied to {model.name}. Apply it before with_criterion and identify; for a VAR, "
            "use trend_cycle, which can have constant trends."
        )
    return linear
