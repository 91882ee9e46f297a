"""The arguments of `var` and `bvar`, checked, as one record."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import numpy as np

from bridgejax.errors import (
    ModelError,
    choice,
    dictionary,
    distinct_names,
    listing,
    real_number,
    unknown,
)
from bridgejax.families.terms import Terms, logged_names
from bridgejax.families.var.hyperparameters import RANGES
from bridgejax.families.var.minnesota import Minnesota


@dataclasses.dataclass(frozen=True, kw_only=True)
class VarOptions:
    """All that defines a VAR.

    Attributes:
        names: those of the series.
        lags, presample: their numbers.
        terms: the logged, exogenous and floored series.
        outliers: for some dates, the factor on the sd of their errors.
        pandemic: "estimate", "drop" or None.
        minnesota: the prior; None for the flat one.
        optimise: its fields that the evidence chooses.
        asymptotic: whether the normal limit of least squares replaces the posterior.
        steady_state: for some series, the prior mean and sd of the long-run mean, in
            the model's units. Of a series of a lower frequency it is the aggregate's.
        volatility: "common" or None.
        aggregates: for each series of a lower frequency, the weights of an observed
            value on the present and the earlier ones.
    """

    names: tuple[str, ...]
    lags: int
    presample: int
    terms: Terms
    outliers: Mapping[Any, float]
    pandemic: str | None
    minnesota: Minnesota | None = None
    optimise: tuple[str, ...] = ()
    asymptotic: bool = False
    steady_state: Mapping[str, tuple[float, float]] = dataclasses.field(
        default_factory=dict
    )
    volatility: str | None = None
    aggregates: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict)

    @property
    def trending(self) -> tuple[str, ...]:
        """Under a prior on long-run means, the logged series that have none."""
        if not self.steady_state:
            return ()
        logged = [name for name in self.names if name in self.terms.logged]
        return tuple(name for name in logged if name not in self.steady_state)

    def total_weight(self, name: str) -> float:
        """A series' observed value if its underlying one stays at one."""
        return float(np.sum(self.aggregates.get(name, 1.0)))

    @property
    def has_latents(self) -> bool:
        """Whether the draws must hold values that the data do not show."""
        return bool(self.terms.floors or self.volatility or self.aggregates)

    @property
    def needs_gibbs(self) -> bool:
        """Whether the posterior has no closed form."""
        return self.has_latents or bool(self.steady_state)


class HasOptions(Protocol):
    """A VAR, as its samplers see it. In a pytree it owns their compiled code."""

    options: VarOptions


def read_terms(
    names: tuple[str, ...],
    log: Sequence[str],
    exogenous: Sequence[str],
    floor: Mapping[str, float] | None = None,
) -> Terms:
    given = distinct_names("exogenous", exogenous)
    both = [name for name in given if name in names]
    if both:
        raise ModelError(
            f"{listing(both)} cannot be both explained and exogenous. Take it out of "
            "the list of the VAR's series."
        )
    logged = logged_names(log, names + given)
    floors = {}
    for name, value in dictionary("floor", floor, '{"ffr": 0.125}').items():
        if name not in names:
            raise ModelError(unknown("series in floor:", name, names))
        floors[name] = real_number(
            f"The floor of {name!r}", value, positive=name in logged
        )
    return Terms(logged=logged, exogenous=given, floors=floors)


def read_outliers(outliers: Mapping[Any, float] | None) -> dict[Any, float]:
    factors = dictionary("outliers", outliers, '{"2020Q2": 10}')
    for date, factor in factors.items():
        number = np.asarray(factor)
        if number.ndim or number.dtype.kind not in "iuf" or not number >= 1:
            raise ModelError(
                f"outliers must map dates to factors of at least 1, but {date} has "
                f'{factor!r}. float("inf") drops a row.'
            )
    return factors


def read_optimise(optimise: bool | Sequence[str]) -> tuple[str, ...]:
    """The hyperparameters that a user's `optimise=` names."""
    if isinstance(optimise, bool):
        return tuple(RANGES) if optimise else ()
    names = distinct_names("optimise", optimise)
    return tuple(choice("hyperparameter", name, RANGES) for name in names)


def read_steady_state(
    steady_state: Mapping[str, Sequence[float]] | None,
    names: tuple[str, ...],
    terms: Terms,
) -> dict[str, tuple[float, float]]:
    """A user's `steady_state=`, in the model's units."""
    example = '{"inflation": (2.0, 0.25)}'
    priors = {}
    for name, pair in dictionary("steady_state", steady_state, example).items():
        if name not in names:
            raise ModelError(unknown("series in steady_state:", name, names))
        if np.ndim(pair) != 1 or len(pair) != 2:
            raise ModelError(
                f"steady_state needs a mean and an sd for {name!r}, as in {example}."
            )
        logged = name in terms.logged
        mean = real_number(f"The long-run mean of {name!r}", pair[0], positive=logged)
        sd = real_number(f"The sd of that of {name!r}", pair[1], positive=True)
        upper = terms.to_model(name, mean + sd)
        centre = terms.to_model(name, mean)
        priors[name] = (float(centre), float(upper - centre) if logged else sd)
    return priors
