"""What a model family must provide. Inference, scenarios and storage use nothing else."""

import abc
import copy
from collections.abc import Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from bridgejax.data.frames import observations
from bridgejax.errors import (
    DataError,
    ModelError,
    distinct_names,
    listing,
    unknown,
    warn,
    whole_number,
)
from bridgejax.families.dynamics import Dynamics, Linear
from bridgejax.families.exact import ExactPosterior
from bridgejax.families.filtered import Filtered
from bridgejax.families.prior import Params, Prior
from bridgejax.families.shocks import ShockMeaning, Structural


class Family(abc.ABC):
    """The base class of all models. Instances are immutable and are static arguments of `jit`."""

    #: How forecasts unfold.
    dynamics: Dynamics = Linear()
    #: What the shocks mean.
    shock_meaning: ShockMeaning = Structural()
    #: Whether the evidence can be compared with other models': the prior is proper and
    #: the likelihood is a density.
    evidence_is_comparable = True
    #: For some observables, the range in which the sample mean should lie and the unit expected.
    units: Mapping[str, tuple[float, float, str]] = {}
    #: For a built-in model, the call that makes it again.
    recipe: dict[str, Any] | None = None
    #: The factors of `log_system_prior` in words; empty if there are none.
    system_prior_names: tuple[str, ...] = ()

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_static(cls)

    def __init__(
        self,
        prior: Mapping[str, Any],
        observables: Any,
        shocks: Any,
        states: Any,
        presample: int,
    ) -> None:
        self.prior = prior if isinstance(prior, Prior) else Prior(prior)
        self.observables = distinct_names("observables", observables)
        self.shocks = distinct_names("shocks", shocks)
        self.states = distinct_names("states", states)
        self.presample = whole_number("presample", presample, 0)
        if not self.prior:
            raise ModelError(
                "A model needs at least one parameter, even if it is fixed."
            )
        if not self.observables:
            raise ModelError("A model needs at least one observable.")

    @property
    def name(self) -> str:
        """The built-in function that made the model, or "model"."""
        return "model" if self.recipe is None else str(self.recipe["name"])

    def __repr__(self) -> str:
        return f"<{self.name} of {listing(self.observables)}: {len(self.shocks)} shocks, {len(self.prior)} parameters>"

    def with_prior(self, **priors: Any) -> Self:
        """The same model with other priors for some parameters. A number fixes a parameter."""
        for name in priors:
            if name not in self.prior:
                raise ModelError(unknown("parameter", name, self.prior))
        model = copy.copy(self)
        vars(model).pop("_pilot", None)
        model.prior = Prior({**self.prior, **priors})
        for name, shape in model.prior.shapes.items():
            if shape != self.prior.shapes[name]:
                raise ModelError(
                    f"The new prior of {name!r} has shape {shape}, not {self.prior.shapes[name]}."
                )
        return model

    def table(self, data: Any) -> pd.DataFrame:
        """The user's data, checked and reduced to the observables."""
        table = observations(data, self.observables)
        if len(table) <= self.presample:
            raise DataError(
                f"The data have {len(table)} rows, and the presample takes {self.presample}. Add rows."
            )
        return table

    def counted_rows(self, table: pd.DataFrame) -> pd.DataFrame:
        """The rows whose density is the likelihood."""
        return table.iloc[self.presample :]

    def check_data(self, table: pd.DataFrame) -> None:
        """Warn about data that are far from the scale the model expects."""
        for name, (low, high, unit) in self.units.items():
            mean = table[name].mean()
            if mean < low or mean > high:
                warn(
                    f"{name!r} averages {mean:.3g}, but {self.name} expects {unit}, averaging {low:g} to {high:g}."
                )

    def for_display(self, params: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Draws as summaries show them: without the fixed parameters, unless there are no others."""
        return {name: params[name] for name in self.prior.free or self.prior}

    @abc.abstractmethod
    def prepare(self, table: pd.DataFrame) -> Any:
        """The data as the arrays that `filtered` takes. Shapes should rarely change as the sample grows."""

    @abc.abstractmethod
    def filter(self, params: Params, sample: Any) -> Filtered:
        """Filter the data at one parameter draw. Traceable."""

    def log_system_prior(self, params: Params, filtered: Filtered) -> Array:
        """The log of a factor of the prior that needs the solved model. Traceable."""
        return jnp.zeros(())

    def exact(self, table: pd.DataFrame) -> ExactPosterior | None:
        """The posterior in closed form, if there is one."""
        return None
