"""What a model family must provide.

Inference, scenarios and storage use nothing else. The user's data pass through three
methods in turn: `table` checks them, `prepare` turns them into arrays, and `filter`
evaluates those at one parameter draw, which gives a likelihood and a law of paths.
"""

import abc
import copy
import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self, TypeAlias

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.typing import ArrayLike

from bridgejax.backend.compilation import Static
from bridgejax.backend.fingerprints import attributes, digest, unique
from bridgejax.backend.status import Status, first_failure, unless
from bridgejax.data.frames import given_series, observations
from bridgejax.errors import (
    DataError,
    ModelError,
    choice,
    distinct_names,
    listing,
    warn,
    whole_number,
)
from bridgejax.families.outlook import Outlook
from bridgejax.families.posteriors import ExactPosterior, GibbsSampler
from bridgejax.families.prior import SEEDS, Params, Prior, PriorEntry
from bridgejax.families.terms import PERCENT, Terms
from bridgejax.filters.dynamics import Dynamics
from bridgejax.filters.seeds import SEED_COUNT, draw_seeds
from bridgejax.limits import within_limit
from bridgejax.paths.law import PathLaw
from bridgejax.statespace.kalman import Steps

#: The data as a pytree of arrays. Each family has its own, and only it looks inside.
PreparedSample: TypeAlias = Any

#: The filters of nonlinear models, by name and in words.
FILTERS = {
    "inversion": "the inversion filter",
    "particle": "a guided particle filter",
    "bootstrap": "the bootstrap particle filter",
}
#: The particles of a filter, until estimation or the user chooses their number.
STATE_PARTICLES = 512


class Filtered(NamedTuple):
    """What one parameter draw makes of the data.

    Attributes:
        log_likelihood: -inf after a failure, and never NaN.
        status: a code of `Status`.
        law: that of the future. After a failure it means nothing.
    """

    log_likelihood: Array
    status: Array
    law: PathLaw

    @classmethod
    def checked(
        cls, log_likelihood: Array, status: ArrayLike, law: PathLaw
    ) -> "Filtered":
        """A result in which any failure shows both as a status and as -inf."""
        singular = unless(jnp.isfinite(log_likelihood), Status.SINGULAR)
        code = first_failure(status, singular)
        return cls(jnp.where(code == Status.OK, log_likelihood, -jnp.inf), code, law)


class Family(Static, abc.ABC):
    """The base class of all models.

    Instances are immutable and are static arguments of `jit`, where they are known by
    their attributes and by what their user's functions compute. A subclass must define
    `prepare` and `filter`. One that holds such functions also defines `_fingerprints`,
    `_function_attributes` and perhaps `_reread`.

    Attributes:
        prior: the joint prior of the parameters.
        observables, shocks, states: their names.
        presample: the number of leading rows that are filtered but not counted.
        diffuse_entries: the entries of the carried state that have a flat start.
        identification: an `Identification` if its shocks are a reduced form's, rotated.
        evidence_is_comparable: whether the evidence can be compared with other
            models': the prior is proper and the likelihood is a density.
        terms: how the user's series relate to the model's.
        plausible_means: for some observables, the least and the greatest plausible
            sample mean, and the expected unit in words.
        long_names: for some variables, shocks and parameters, their titles in charts.
        units: for some observables and states, the unit of the values that users see,
            in a few words for the axis of a chart, such as "percent a year".
        recipe: for a built-in model, the call that makes it again.
        system_prior_names: the factors of `log_system_prior` in words, if any.
    """

    diffuse_entries: tuple[int, ...] = ()
    identification: Any = None
    evidence_is_comparable = True
    terms = Terms()
    plausible_means: Mapping[str, tuple[float, float, str]] = {}
    long_names: Mapping[str, str] = {}
    units: Mapping[str, str] = {}
    recipe: dict[str, Any] | None = None
    system_prior_names: tuple[str, ...] = ()

    #: What `with_filter` sets.
    _particle_filter = "particle"
    _particle_count = STATE_PARTICLES
    #: The attributes that `_fingerprints` speaks for.
    _function_attributes: tuple[str, ...] = ()
    #: The fingerprints of the user's functions when they were last read.
    _last_read: tuple[str | None, ...] = ()
    #: The digests of the models inside this one at that time.
    _last_parts: tuple[str, ...] = ()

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
        self._check_not_empty()

    def _check_not_empty(self) -> None:
        if not self.prior:
            raise ModelError(
                "A model needs at least one parameter, even if it is fixed."
            )
        if not self.observables:
            raise ModelError("A model needs at least one observable.")

    def _fingerprints(self) -> tuple[str | None, ...]:
        """The `fingerprint` of each function of the user's, as it is now."""
        return ()

    def _reread(self) -> None:
        """Check the user's functions again, and renew what was learnt from them."""

    def _forget(self) -> None:
        """Drop the cached properties."""
        for name in set(vars(self)) - set(attributes(self)):
            delattr(self, name)

    @functools.cached_property
    def _data_digest(self) -> str:
        """A digest of the class, the prior and the other plain attributes."""
        skipped = ("prior", "_claim", "_last_read", "_last_parts")
        data = {
            name: value
            for name, value in attributes(self).items()
            if name not in skipped + self._function_attributes
            and not isinstance(value, Family)
        }
        # Derived series are computed from the paths, so no compiled code knows them.
        data["terms"] = dataclasses.replace(self.terms, derived={})
        if self.identification is not None:  # it repeats the base
            data["identification"] = self.identification._replace(
                reduced=None
            )._asdict()
        return digest((type(self), self.prior.digest, data))

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        state.pop("_data_digest", None)
        return state

    def _identify(self) -> str:
        data = self._data_digest
        parts = [part for part in vars(self).values() if isinstance(part, Family)]
        for part in parts:
            part.refresh()
        digests = tuple(part.digest for part in parts)
        if digests != self._last_parts:
            self._forget()
            self._last_parts = digests

        fingerprints = self._fingerprints()
        if None in fingerprints:
            # With a tracer in it, the cached properties could not be found again.
            self._reread()
            self._last_read = fingerprints
            return unique()
        if fingerprints != self._last_read:
            self._forget()
            self._reread()
            self._last_read = fingerprints
        self._data_digest = data
        return digest((data, digests, fingerprints))

    @property
    def name(self) -> str:
        """The built-in function that made the model, or "model"."""
        return "model" if self.recipe is None else str(self.recipe["name"])

    def __repr__(self) -> str:
        return (
            f"<{self.name} of {listing(self.observables or self.states)}: "
            f"{len(self.shocks)} shocks, {len(self.prior.shapes)} parameters>"
        )

    def with_prior(self, **priors: PriorEntry) -> Self:
        """The same model with other priors for some parameters: see `Model`."""
        model = copy.copy(self)
        model._forget()  # what was cached may depend on the prior
        model.prior = self.prior.replaced(priors)
        return model

    @property
    def refusal(self) -> str:
        """Why the model has no likelihood, and what to add; empty if it has one."""
        return ""

    @property
    def has_likelihood(self) -> bool:
        """If not, the model only runs scenarios from given draws."""
        return not self.refusal

    @property
    def filter_name(self) -> str:
        """A key of `FILTERS`, or "kalman" for any exact filter."""
        return "kalman"

    @property
    def state_particles(self) -> int | None:
        """Their number, if the likelihood is a random estimate. That is unbiased."""
        is_random = self.filter_name == self._particle_filter
        return self._particle_count if is_random else None

    @property
    def chosen_particles(self) -> int | None:
        """The state particles that `with_filter` has set, if it has."""
        return vars(self).get("_particle_count")

    @property
    def is_smooth(self) -> bool:
        """Whether the likelihood has derivatives."""
        return self.filter_name not in FILTERS

    def first_order(self) -> "Family | None":
        """The linear model with the same prior and measurement, if this is not it."""
        return None

    def with_filter(
        self, name: str | None = None, *, particles: int | None = None
    ) -> Self:
        """The same model with another particle filter, or another size of it.

        Args:
            name: "particle", whose proposal looks at the data, or "bootstrap".
            particles: the number of state particles.

        Returns:
            A new model. This one is unchanged.

        Raises:
            ModelError: if the model's filter has no particles, or an option is invalid.

        Examples:
            >>> import bridgejax as bj
            >>> model = bj.models.with_floor(bj.models.an_schorfheide(), "ffr", 0.0)
            >>> model.with_filter("bootstrap", particles=40_000).filter_name
            'bootstrap'
        """
        if self.state_particles is None:
            used = FILTERS.get(self.filter_name, "an exact filter")
            raise ModelError(
                self.refusal or f"{self.name} uses {used}, which has no particles."
            )
        model = copy.copy(self)
        model._forget()
        if name is not None:
            model._particle_filter = choice("name", name, ("particle", "bootstrap"))
        if particles is not None:
            model._particle_count = within_limit(
                "particles", particles, "particles", least=2
            )
        return model

    def table(self, data: pd.DataFrame) -> pd.DataFrame:
        """Check the user's data, in any form that `observations` accepts.

        The result has a column for each observable, in the model's order, and then one
        for each exogenous series. They are in the user's units.
        """
        if not self.observables:
            raise ModelError(
                "This model has no observables, so it can only be solved. Give it a "
                "measurement function or, in a Dynare file, varobs."
            )
        table = observations(data, self.observables)
        if len(table) <= self.presample:
            raise DataError(
                f"The data have {len(table)} rows, and the presample takes "
                f"{self.presample}. Add rows."
            )
        if self.terms.exogenous:
            table = table.join(given_series(data, self.terms.exogenous))
        self.terms.check_levels(table)
        return table

    def later_rows(
        self, data: pd.DataFrame, table: pd.DataFrame
    ) -> pd.DataFrame | None:
        """The exogenous series in the rows of `data` after the end of `table`."""
        if not self.terms.exogenous:
            return None
        given = given_series(data, self.terms.exogenous)
        later = given[given.index > table.index[-1]]
        self.terms.check_levels(later)
        return later

    def counted_rows(self, table: pd.DataFrame) -> pd.DataFrame:
        """The rows whose density is the likelihood."""
        return table[list(self.observables)].iloc[self.presample :]

    def censored(self, params: Params, table: pd.DataFrame) -> pd.DataFrame:
        """Flags for the `counted_rows` that count by a probability, not a density."""
        rows = self.counted_rows(table)
        return pd.DataFrame(False, rows.index, rows.columns)

    def check_data(self, table: pd.DataFrame) -> None:
        """Warn about data that are far from the scale that the model expects."""
        for name, (low, high, unit) in self.plausible_means.items():
            mean = table[name].mean()
            if mean < low or mean > high:
                warn(
                    f"{name!r} averages {mean:.3g}, but {self.name} expects {unit}, "
                    f"averaging {low:g} to {high:g}."
                )

    def check_fit(self, table: pd.DataFrame) -> None:
        """Warn about data that would distort the estimate. By default none do."""

    def for_display(self, params: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """The draws that summaries show: the free parameters, or else all."""
        draws = self.prior.flatten(params)
        return {name: draws[name] for name in self.prior.free or self.prior.shapes}

    @abc.abstractmethod
    def prepare(
        self, table: pd.DataFrame, outlook: Outlook | None = None
    ) -> PreparedSample:
        """Arrange the data for `filter`, as a pytree of arrays.

        Their shapes should rarely change as the sample grows, nor with an outlook that
        changes nothing, because each new shape is compiled anew.

        Args:
            table: from `table`.
            outlook: the setting of a forecast. Without one, the law of paths that
                `filter` gives may not be simulated.

        Raises:
            DataError: if the model cannot draw the outlook's missing values.
        """

    def traced_table(self, values: Array) -> Array:
        """`table` for a traced array, whose faults cannot raise.

        Returns:
            (dates, observables and exogenous) in the model's units. A value that
            `table` would refuse is infinite, so that the likelihood fails.
        """
        names = self.observables + self.terms.exogenous
        logged = np.isin(names, self.terms.logged)[None]
        positive = values > 0
        logs = PERCENT * jnp.log(jnp.where(positive, values, 1.0))
        in_logs = jnp.where(positive, logs, jnp.where(values <= 0, jnp.inf, jnp.nan))
        return jnp.where(logged, in_logs, values) if logged.any() else values

    def prepare_traced(self, values: Array) -> PreparedSample:
        """`prepare` for the result of `traced_table`. Traceable."""
        raise DataError(f"{self.name} takes no traced data.")

    def _refuse_cells(self, outlook: Outlook | None) -> None:
        if outlook is not None and outlook.cells:
            raise DataError(f"{self.name} cannot draw a missing value of the data.")

    @abc.abstractmethod
    def filter(
        self, params: Params, sample: PreparedSample, key: Array | None = None
    ) -> Filtered:
        """Filter the data at one parameter draw. Traceable.

        Args:
            params: one value for each parameter, the fixed ones included.
            sample: from `prepare`.
            key: for a filter that is random, in place of the draw's `SEEDS`. With
                neither, such a filter uses fixed seeds.
        """

    def filters_lightly(self, sample: PreparedSample) -> bool:
        """Whether `filter` is only a few products, so that many draws go in a call."""
        return False

    def dynamics(
        self, params: Params, sample: PreparedSample
    ) -> tuple[Dynamics, Steps, Array]:
        """For one of `FILTERS`: the model at one draw, its data and a status.

        The data are `sample.steps`, less any trends. Traceable.
        """
        raise NotImplementedError

    def warn_of_unnamed_shocks(self) -> None:
        """Called where shocks are used, in case they have no economic meaning."""

    def explain_failure(self, params: Params, status: Status) -> str:
        """The culprit behind a status at one draw, in words; empty if unknown."""
        return ""

    def log_system_prior(self, params: Params, law: PathLaw) -> Array:
        """The log of a factor of the prior that needs the solved model. Traceable."""
        return jnp.zeros(())

    def exact(
        self, table: pd.DataFrame, outlook: Outlook | None = None
    ) -> ExactPosterior | None:
        """The posterior in closed form, if there is one.

        With an outlook, it can be updated by a path over the dates of that forecast.
        """
        return None

    def gibbs(self, table: pd.DataFrame) -> GibbsSampler | None:
        """The Gibbs sampler, if that is how the model is estimated."""
        return None

    def by_lags(self, table: pd.DataFrame) -> dict[int, "Family"]:
        """Models like this with each number of lags, if they have a closed form.

        Their closed forms cover the same rows of the table.
        """
        return {}

    def latent_shapes(self, table: pd.DataFrame) -> dict[str, tuple[int, ...]]:
        """The latent values that each draw holds beside its parameters.

        A model has some if they cannot be integrated out. `filter` then gives the
        likelihood given them.
        """
        return {}


def without_seeds(params: Params, key: Array | None = None) -> tuple[Params, Array]:
    """A draw's parameters alone, and the seeds that `Family.filter` is to use."""
    seeds = (
        params.get(SEEDS, jnp.arange(SEED_COUNT)) if key is None else draw_seeds(key)
    )
    own = {name: value for name, value in params.items() if name != SEEDS}
    return own, jnp.asarray(seeds).astype(jnp.uint32)


def no_closed_likelihood() -> ModelError:
    """The error for asking the likelihood of a model whose draws hold latent values."""
    return ModelError(
        "A VAR with floor=, volatility= or mixed frequencies has no likelihood in "
        "closed form. Compare it with others by bridgejax.evaluation.backtest."
    )
