"""What a model family must provide.

Inference, scenarios and storage use nothing else. The user's data pass through three
methods in turn: `table` checks them, `prepare` turns them into arrays, and `filter`
evaluates those arrays at one parameter draw.
"""

import abc
import copy
import functools
from collections.abc import Mapping, Sequence
from typing import Any, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from bridgejax.backend.status import Status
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
from bridgejax.families.prior import Params, Prior, PriorEntry
from bridgejax.families.shocks import ShockMeaning, Structural

#: The data as a pytree of arrays. Each family has its own, and only it looks inside.
PreparedSample: TypeAlias = Any


class Family(abc.ABC):
    """The base class of all models.

    Instances are immutable and are static arguments of `jit`. A subclass must define
    `prepare` and `filter`.

    Attributes:
        prior: the joint prior of the parameters.
        observables, shocks, states: their names.
        presample: the number of leading rows that are filtered but not counted.
        dynamics: how forecasts unfold.
        shock_meaning: what the shocks mean.
        evidence_is_comparable: whether the evidence can be compared with other
            models': the prior is proper and the likelihood is a density.
        units: for some observables, the least and the greatest plausible sample mean,
            and the expected unit in words.
        recipe: for a built-in model, the call that makes it again.
        system_prior_names: the factors of `log_system_prior` in words, if any.
    """

    dynamics: Dynamics = Linear()
    shock_meaning: ShockMeaning = Structural()
    evidence_is_comparable = True
    units: Mapping[str, tuple[float, float, str]] = {}
    recipe: dict[str, Any] | None = None
    system_prior_names: tuple[str, ...] = ()

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_static(cls)

    def __init__(
        self,
        prior: Mapping[str, PriorEntry],
        observables: Sequence[str],
        shocks: Sequence[str],
        states: Sequence[str],
        presample: int,
    ) -> None:
        self.prior = Prior.of(prior)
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
        return (
            f"<{self.name} of {listing(self.observables)}: "
            f"{len(self.shocks)} shocks, {len(self.prior)} parameters>"
        )

    def with_prior(self, **priors: PriorEntry) -> Self:
        """The same model with other priors for some parameters.

        Args:
            **priors: by parameter name, a prior from `bridgejax.priors` or numpyro,
                or a number, which fixes the parameter.

        Returns:
            A new model. This one is unchanged.

        Raises:
            ModelError: if a name is unknown, or a prior is invalid or has another
                shape than the one that it replaces.

        Example:
            >>> import bridgejax as bj
            >>> model = bj.models.an_schorfheide()
            >>> changed = model.with_prior(tau=2.0, kappa=bj.priors.beta(0.3, 0.1))
            >>> list(changed.prior.fixed)
            ['tau']
        """
        for name in priors:
            if name not in self.prior:
                raise ModelError(unknown("parameter", name, self.prior))
        model = copy.copy(self)
        for name in vars(self):  # what was cached may depend on the prior
            if isinstance(getattr(type(self), name, None), functools.cached_property):
                delattr(model, name)
        model.prior = Prior({**self.prior, **priors})
        for name, shape in model.prior.shapes.items():
            needed = self.prior.shapes[name]
            if shape != needed:
                raise ModelError(
                    f"The new prior of {name!r} has shape {shape}, not {needed}."
                )
        return model

    def table(self, data: pd.DataFrame) -> pd.DataFrame:
        """Check the user's data.

        Args:
            data: in any form that `observations` accepts.

        Returns:
            One column for each observable, in the model's order.

        Raises:
            DataError: if the data are malformed, or no longer than the presample.
        """
        table = observations(data, self.observables)
        if len(table) <= self.presample:
            raise DataError(
                f"The data have {len(table)} rows, and the presample takes "
                f"{self.presample}. Add rows."
            )
        return table

    def counted_rows(self, table: pd.DataFrame) -> pd.DataFrame:
        """The rows whose density is the likelihood."""
        return table.iloc[self.presample :]

    def check_data(self, table: pd.DataFrame) -> None:
        """Warn about data that are far from the scale that the model expects."""
        for name, (low, high, unit) in self.units.items():
            mean = table[name].mean()
            if mean < low or mean > high:
                warn(
                    f"{name!r} averages {mean:.3g}, but {self.name} expects {unit}, "
                    f"averaging {low:g} to {high:g}."
                )

    def for_display(self, params: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """The draws that summaries show: the free parameters, or else all."""
        shown = self.prior.free or self.prior
        return {name: params[name] for name in shown}

    @abc.abstractmethod
    def prepare(self, table: pd.DataFrame) -> PreparedSample:
        """Arrange the data for `filter`.

        Args:
            table: from `table`.

        Returns:
            A pytree of arrays. Their shapes should rarely change as the sample grows,
            because each new shape is compiled anew.
        """

    @abc.abstractmethod
    def filter(self, params: Params, sample: PreparedSample) -> Filtered:
        """Filter the data at one parameter draw. Traceable.

        Args:
            params: one value for each parameter, the fixed ones included.
            sample: from `prepare`.

        Returns:
            The likelihood, and the point from which forecasts start.
        """

    def explain_failure(self, params: Params, status: Status) -> str:
        """The culprit behind a status at one draw, in words; empty if unknown."""
        return ""

    def log_system_prior(self, params: Params, filtered: Filtered) -> Array:
        """The log of a factor of the prior that needs the solved model. Traceable."""
        return jnp.zeros(())

    def exact(self, table: pd.DataFrame) -> ExactPosterior | None:
        """The posterior in closed form, if there is one."""
        return None
