"""The kinds of statement about the future.

In every kind, an array holds one number for all entries of the subject, or one for
each. A new kind also needs a method of `Quantity` that makes it, a place in
`saving._KINDS`, and its rows in `compiler.rows`.
"""

import abc
import dataclasses
from typing import TYPE_CHECKING, ClassVar, Self

import numpy as np
import numpyro.distributions as dist
import pandas as pd

from bridgejax.scenarios.language.values import show

if TYPE_CHECKING:
    from bridgejax.scenarios.language.quantities import Event, Quantity


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Condition(abc.ABC):
    """One statement about the future. Make it with a method of a quantity.

    Attributes:
        subject: what the statement is about.
        dates: the dates of those numbers that were given as a Series, to be checked
            against the subject's.
        saved_name: the name of the kind in a saved file.
    """

    subject: "Quantity | Event"
    dates: tuple[pd.Index, ...] = dataclasses.field(default=(), kw_only=True)

    saved_name: ClassVar[str]

    @abc.abstractmethod
    def _statement(self) -> str:
        """The words that follow the subject."""

    @abc.abstractmethod
    def saved_fields(self) -> tuple[np.ndarray | str, np.ndarray | str | None]:
        """The kind's own fields in order, padded with None to the two of a file."""

    @classmethod
    def from_saved(
        cls, subject: "Quantity | Event", *fields: np.ndarray | str | None
    ) -> Self:
        """Undo `saved_fields`."""
        return cls(subject, *(field for field in fields if field is not None))

    def __repr__(self) -> str:
        return f"{self.subject!r} {self._statement()}"


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class HardValue(Condition):
    """The subject takes a value exactly.

    Attributes:
        value: that value.
    """

    value: np.ndarray

    saved_name = "equals"

    def _statement(self) -> str:
        return f"= {show(self.value)}"

    @property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The value, as both ends of an interval."""
        return self.value, self.value

    def saved_fields(self) -> tuple[np.ndarray, None]:
        return self.value, None


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Interval(Condition):
    """The subject lies between two bounds. An event takes only this kind.

    Attributes:
        lower, upper: the bounds, which may be infinite.
    """

    lower: np.ndarray
    upper: np.ndarray

    saved_name = "between"

    @property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """Both ends."""
        return self.lower, self.upper

    def _statement(self) -> str:
        open_below = np.isinf(self.lower).all()
        open_above = np.isinf(self.upper).all()
        if open_below and not open_above:
            return f"below {show(self.upper)}"
        if open_above and not open_below:
            return f"above {show(self.lower)}"
        return f"between {show(self.lower)} and {show(self.upper)}"

    def saved_fields(self) -> tuple[np.ndarray, np.ndarray]:
        return self.lower, self.upper


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class NoisyObservation(Condition):
    """The subject is observed with independent normal noise.

    Attributes:
        value: what was observed.
        sd: the standard deviation of the noise.
    """

    value: np.ndarray
    sd: np.ndarray

    saved_name = "observed"

    def _statement(self) -> str:
        return f"observed as {show(self.value)}"

    def saved_fields(self) -> tuple[np.ndarray, np.ndarray]:
        return self.value, self.sd


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Distribution(Condition):
    """A normal law replaces the subject's marginal law under the model.

    Attributes:
        mean: its mean.
        cov: its variances or covariance matrix, or "unconditional" for the model's.
    """

    mean: np.ndarray
    cov: np.ndarray | str

    saved_name = "distributed"

    def _statement(self) -> str:
        return f"distributed around {show(self.mean)}"

    def saved_fields(self) -> tuple[np.ndarray, np.ndarray | str]:
        return self.mean, self.cov


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class GivenQuantiles(Condition):
    """A law with given quantiles replaces the marginal law of each entry.

    Attributes:
        probabilities: (quantiles,) increasing.
        values: (quantiles, 1 or entries) increasing down each column.
    """

    probabilities: np.ndarray
    values: np.ndarray

    saved_name = "quantiles"

    def _statement(self) -> str:
        return f"distributed with quantiles {show(self.values[:, 0])}"

    def saved_fields(self) -> tuple[np.ndarray, np.ndarray]:
        return self.probabilities, self.values


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class GivenLaw(Condition):
    """A numpyro distribution replaces the subject's marginal law under the model.

    Attributes:
        law: that distribution. After loading from a file, only its name is left.
    """

    law: dist.Distribution | str

    saved_name = "law"

    @property
    def is_lost(self) -> bool:
        """Whether only the name is left."""
        return isinstance(self.law, str)

    @property
    def _name(self) -> str:
        return self.law if isinstance(self.law, str) else type(self.law).__name__

    def _statement(self) -> str:
        return f"distributed as {self._name}"

    def saved_fields(self) -> tuple[str, None]:
        return self._name, None
