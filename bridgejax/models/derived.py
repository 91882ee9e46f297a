"""The base of models that change one aspect of another model."""

from collections.abc import Mapping
from typing import Any, Self

import pandas as pd
from jax import Array

from bridgejax.core.errors import ModelError
from bridgejax.models.family import Family, Origin
from bridgejax.models.linear import LinearModel, require_linear
from bridgejax.models.prior import Params
from bridgejax.statespace.system import Solved


class Derived(LinearModel):
    """Everything is as in `base` until a subclass says otherwise."""

    def __init__(self, base: LinearModel, prior: Mapping[str, Any] | None = None) -> None:
        super().__init__(
            base.prior if prior is None else prior, base.observables, base.shocks, base.states, base.presample
        )
        self.base = base
        for name in (
            "diffuse_entries",
            "rotatable",
            "structural",
            "proper",
            "system_prior_names",
            "remeasured",
        ):
            setattr(self, name, getattr(base, name))

    @property
    def name(self) -> str:
        """The base's name, unless this is a built-in model in its own right."""
        return self.base.name if super().name.startswith(("with_", "model")) else super().name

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

    def log_system_prior(self, params: Params, origin: Origin) -> Array:
        """As in the base."""
        return self.base.log_system_prior(params, origin)


def extendable(model: Family, what: str) -> LinearModel:
    """`model`, if it is a state-space model whose likelihood is the plain Kalman filter's."""
    linear = require_linear(model, what)
    if type(linear).origin is not LinearModel.origin:
        raise ModelError(
            f"{what} cannot be applied to {model.name}. Apply it before with_criterion and identify; for a VAR, "
            "use trend_cycle, which can have constant trends."
        )
    return linear
