"""What a model family must provide. Inference, scenarios and storage use nothing else."""

import abc
import copy
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from bridgejax.core.errors import DataError, ModelError, distinct_names, listing, unknown, warn, whole_number
from bridgejax.core.frames import observations
from bridgejax.core.parallel import each, in_blocks, map_particles
from bridgejax.core.status import Status, first_failure, unless
from bridgejax.models.prior import Params, Prior
from bridgejax.statespace.system import Gaussian, System


class Origin(NamedTuple):
    """What one parameter draw makes of the data, and so where its forecasts start."""

    log_likelihood: Array  # -inf after a failure, never NaN
    status: Array
    system: System | None  # None if the model is not linear given its regimes
    state: Gaussian  # the law of the last state
    extra: Any = None  # whatever `regimes` or `advance` needs

    @classmethod
    def checked(cls, log_likelihood: Array, status: Any, *rest: Any) -> "Origin":
        """An origin in which any failure shows both as a status and as a log-likelihood of -inf."""
        status = first_failure(status, unless(jnp.isfinite(log_likelihood), Status.SINGULAR))
        return cls(jnp.where(status == 0, log_likelihood, -jnp.inf), status, *rest)


class Family(abc.ABC):
    """The base class of all models. Instances are immutable and are static arguments of `jit`."""

    #: Whether forecasts are linear and Gaussian given the parameters.
    gaussian = True
    #: False for a model that can only be simulated.
    has_likelihood = True
    #: Whether the prior is proper, so that the evidence can be compared with other models'.
    proper = True
    #: The number of regimes; zero for a model without them.
    regime_count = 0
    #: For some observables, the range in which the sample mean should lie and the unit expected.
    units: Mapping[str, tuple[float, float, str]] = {}
    #: For a built-in model, the call that makes it again.
    recipe: dict[str, Any] | None = None
    #: Whether the shocks have an economic meaning, rather than that of an arbitrary ordering.
    structural = True
    #: For a model made by `identify`, its restrictions and the reduced form.
    identification: Any = None
    #: The factors of `log_system_prior` in words; empty if there are none.
    system_prior_names: tuple[str, ...] = ()

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_static(cls)

    def __init__(self, prior: Mapping[str, Any], observables: Any, shocks: Any, states: Any, presample: int) -> None:
        self.prior = prior if isinstance(prior, Prior) else Prior(prior)
        self.observables = distinct_names("observables", observables)
        self.shocks = distinct_names("shocks", shocks)
        self.states = distinct_names("states", states)
        self.presample = whole_number("presample", presample, 0)
        if not self.prior:
            raise ModelError("A model needs at least one parameter, even if it is fixed.")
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
                raise ModelError(f"The new prior of {name!r} has shape {shape}, not {self.prior.shapes[name]}.")
        return model

    def table(self, data: Any) -> pd.DataFrame:
        """The user's data, checked and reduced to the observables."""
        table = observations(data, self.observables)
        if len(table) <= self.presample:
            raise DataError(f"The data have {len(table)} rows, and the presample takes {self.presample}. Add rows.")
        return table

    def counted_rows(self, table: pd.DataFrame) -> pd.DataFrame:
        """The rows whose density is the likelihood."""
        return table.iloc[self.presample :]

    def check_data(self, table: pd.DataFrame) -> None:
        """Warn about data that are far from the scale the model expects."""
        for name, (low, high, unit) in self.units.items():
            mean = table[name].mean()
            if mean < low or mean > high:
                warn(f"{name!r} averages {mean:.3g}, but {self.name} expects {unit}, averaging {low:g} to {high:g}.")

    def for_display(self, params: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Draws as summaries show them: without the fixed parameters, unless there are no others."""
        return {name: params[name] for name in self.prior.free or self.prior}

    @abc.abstractmethod
    def prepare(self, table: pd.DataFrame) -> Any:
        """The data as the arrays that `origin` takes. Shapes should rarely change as the sample grows."""

    @abc.abstractmethod
    def origin(self, params: Params, sample: Any) -> Origin:
        """Filter the data at one parameter draw. Traceable."""

    def log_system_prior(self, params: Params, origin: Origin) -> Array:
        """The log of a factor of the prior that needs the solved model. Traceable."""
        return jnp.zeros(())

    def exact(self, table: pd.DataFrame) -> Any:
        """A closed-form posterior (see `models.autoregression.model.Exact`), or None."""
        return None

    def advance(self, origin: Origin, state: Array, shock: Array) -> tuple[Array, Array]:
        """One step of a model without a `System`: the next state, and the observables and named states."""
        raise NotImplementedError

    def regimes(self, origin: Origin, noise: Array, allowed: Array) -> tuple[Array, Array, Array, Array]:
        """A path of allowed regimes: the regimes, the shocks' means and sds in them, and a log weight."""
        raise NotImplementedError


def assess(params: Params, model: Family, sample: Any) -> tuple[Origin, Array]:
    """The origin and the log system prior. Its one executable serves estimation and scenarios alike."""
    origin = model.origin(params, sample)
    factor = jnp.where(origin.status == 0, model.log_system_prior(params, origin), 0.0)
    return origin, jnp.where(jnp.isnan(factor), -jnp.inf, factor)


def _numbers(origin: Origin, factor: Array) -> tuple[Array, Array, Array]:
    return origin.log_likelihood, factor, origin.status


def score(params: Params, model: Family, sample: Any) -> tuple[Array, Array, Array]:
    """The log-likelihood, the log system prior and the status of one draw."""
    return _numbers(*assess(params, model, sample))


def scores(params: Params, model: Family, sample: Any) -> tuple[Array, Array, Array]:
    """`score` for all draws, on the tuned path."""
    sample = jax.device_put(sample)
    return in_blocks(lambda block: _numbers(*each(assess, block, model, sample)), params)


def origins_of(params: Params, model: Family, table: pd.DataFrame) -> Origin:
    """The origin of each draw."""
    return map_particles(assess, params, model, model.prepare(table))[0]


def describe_failures(status: np.ndarray) -> str:
    """The reasons among status codes, most frequent first."""
    counts = np.bincount(np.ravel(status), minlength=2)[1:]
    order = np.argsort(-counts)[: np.count_nonzero(counts)]
    return "; ".join(f"for {counts[i]} of {np.size(status)}, {Status(i + 1).message}" for i in order)
