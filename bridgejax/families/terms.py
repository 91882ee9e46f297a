"""How the series that users see relate to those of a model."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd

from bridgejax.errors import DataError, ModelError, distinct_names, unknown

#: A logged series is modelled as so many times its log, so that changes are percent.
PERCENT = 100.0


class Lagged(NamedTuple):
    """A series, so many periods before some date."""

    name: str
    lag: int


@dataclasses.dataclass(frozen=True, eq=False)
class DerivedSeries:
    """A series that is a function of others, and perhaps of its own past.

    Attributes:
        inputs: what it reads.
        function: from their (inputs, paths) values in the model's units to its own
            (paths,). None if it is linear in those units.
        weights, constant: the linear function, if it is one.
        known: its values at some dates of the data, which replace the computed ones.
        unit: in words, if it is known.
    """

    inputs: tuple[Lagged, ...]
    function: Callable[[Any], Any] | None = None
    weights: tuple[float, ...] = ()
    constant: float = 0.0
    known: Mapping[str, float] = dataclasses.field(default_factory=dict)
    unit: str | None = None

    def describe(self) -> dict[str, Any] | None:
        """What a file holds of it; None if it is code. The keys are in the format."""
        if self.function is not None:
            return None
        return {
            "inputs": [list(each) for each in self.inputs],
            "weights": list(self.weights),
            "constant": self.constant,
            "known": dict(self.known),
            "unit": self.unit,
        }

    @classmethod
    def rebuild(cls, saved: Mapping[str, Any]) -> "DerivedSeries":
        """Undo `describe`."""
        inputs = tuple(Lagged(*each) for each in saved["inputs"])
        return cls(**{**saved, "inputs": inputs, "weights": tuple(saved["weights"])})


@dataclasses.dataclass(frozen=True)
class Terms:
    """The user's terms. By default the model's own.

    Attributes:
        logged: the series and states that users see as levels, and the model as 100
            times their log.
        exogenous: the columns of the data that the model takes as given.
        floors: for each series that is the larger of a shadow rate and a floor, that
            floor in the user's units.
        growth_rates: the series that are growth rates in percent, each as "rate" if it
            is by period and as "annualised rate" if it is by year.
        spans: for each series of a lower frequency, the periods that one value covers.
        regimes: their number, if the first named state is a regime counted from 0.
        volatility: the named state that is the random size of the shocks, if any.
        constraints: those whose spells people foresee. Each has a state `spell_of` it.
        policy_shocks: for each floor among them, the shocks that act only through the
            equation that it replaces.
        derived: the series of `with_series`. Each follows those whose value it reads
            at the same date.
    """

    logged: tuple[str, ...] = ()
    exogenous: tuple[str, ...] = ()
    floors: Mapping[str, float] = dataclasses.field(default_factory=dict)
    growth_rates: Mapping[str, str] = dataclasses.field(default_factory=dict)
    spans: Mapping[str, int] = dataclasses.field(default_factory=dict)
    regimes: int = 0
    volatility: str | None = None
    constraints: tuple[str, ...] = ()
    policy_shocks: Mapping[str, tuple[str, ...]] = dataclasses.field(
        default_factory=dict
    )
    derived: Mapping[str, DerivedSeries] = dataclasses.field(default_factory=dict)

    def to_model(self, name: str, values: Any) -> Any:
        """A series' NumPy values in the model's units."""
        return PERCENT * np.log(values) if name in self.logged else values

    def to_user(self, name: str, values: Any, xp: ModuleType = np) -> Any:
        """A series' values in the user's units. With `jax.numpy` it is traceable."""
        return xp.exp(values / PERCENT) if name in self.logged else values

    def columns_to_user(
        self, names: Sequence[str], values: Any, axis: int = -1, xp: ModuleType = np
    ) -> Any:
        """`to_user` for an array that has the named series along one axis."""
        if not set(names) & set(self.logged):
            return values
        columns = xp.moveaxis(values, axis, 0)
        shown = [self.to_user(*pair, xp) for pair in zip(names, columns, strict=True)]
        return xp.stack(shown, axis=axis)

    def model_floor(self, name: str) -> float:
        """A series' floor in the model's units."""
        return float(self.to_model(name, self.floors[name]))

    def check_levels(self, table: pd.DataFrame) -> None:
        """Raise a `DataError` if a logged column has a value that has no log."""
        for name in table.columns.intersection(self.logged):
            invalid = table[name][table[name] <= 0]
            if len(invalid):
                raise DataError(
                    f"{name!r} is {invalid.iloc[0]:g} at {invalid.index[0]}, which has "
                    "no log. Pass its levels, or take it out of log=."
                )

    def check_exogenous(self, rows: pd.DataFrame) -> None:
        """Raise a `DataError` if an exogenous series lacks a value in some rows."""
        for name in self.exogenous:
            if rows[name].isna().any():
                raise DataError(
                    f"The exogenous series {name!r} has no value at "
                    f"{rows[name].isna().idxmax()}. Fill it in, or shorten the sample."
                )

    def modelled(self, table: pd.DataFrame) -> pd.DataFrame:
        """A checked table in the model's units."""
        logged = [name for name in self.logged if name in table]
        return table.assign(
            **{name: self.to_model(name, table[name]) for name in logged}
        )

    def log_jacobians(self, names: Sequence[str], modelled: Any) -> Any:
        """(rows,) what turns the log density of modelled values into the user's."""
        logs = modelled[:, np.flatnonzero(np.isin(names, self.logged))]
        xp = np if isinstance(logs, np.ndarray) else jnp
        return xp.nansum(np.log(PERCENT).item() - logs / PERCENT, axis=1)


def shadow_of(name: str) -> str:
    """The name of the state that is a floored series without its floor."""
    return f"{name}_shadow"


def judgement_of(state: str) -> str:
    """The name of the observable that holds the user's judgements about a state."""
    return f"{state}_judgement"


def spell_of(name: str) -> str:
    """The name of the state that is a constraint's expected spell, from a date on."""
    return f"{name}_spell"


def logged_names(log: Sequence[str], known: Sequence[str]) -> tuple[str, ...]:
    """A user's `log=`. It raises a `ModelError` for a name that is not `known`."""
    names = distinct_names("log", log)
    for name in names:
        if name not in known:
            raise ModelError(unknown("series in log:", name, known))
    return names
