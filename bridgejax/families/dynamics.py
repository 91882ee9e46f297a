"""How a model's future unfolds from the last date of data: one of four kinds.

The scenario samplers choose their method by the kind, and ask nothing else about the
family.
"""

import abc
import dataclasses
from typing import NamedTuple

from jax import Array

from bridgejax.families.filtered import Filtered


@dataclasses.dataclass(frozen=True)
class Linear:
    """Linear and Gaussian given the parameters: `Filtered.system` says it all."""


class RegimePath(NamedTuple):
    """A path of regimes, and the law of the shocks along it.

    Attributes:
        regimes: (dates,) counted from 0.
        means, sds: (dates, shocks) of the shocks that drive `Filtered.system`.
        log_weight: the log probability that the path keeps to the allowed regimes.
    """

    regimes: Array
    means: Array
    sds: Array
    log_weight: Array


@dataclasses.dataclass(frozen=True)
class LinearGivenRegimes(abc.ABC):
    """Linear and Gaussian once a path of regimes is known.

    The model's first named state is the regime.

    Attributes:
        count: the number of regimes.
    """

    count: int

    @abc.abstractmethod
    def draw_regimes(
        self, filtered: Filtered, noise: Array, allowed: Array
    ) -> RegimePath:
        """A path of regimes. Traceable.

        Args:
            filtered: what one parameter draw makes of the data.
            noise: (dates,) standard normal.
            allowed: (dates, count) one where a regime may occur, and else zero.
        """


@dataclasses.dataclass(frozen=True)
class LinearGivenScales(abc.ABC):
    """Linear and Gaussian once the size of the shocks at each date is known.

    Attributes:
        column: the place among the outputs of the named state that reports that size.
        normals_per_date: the standard normal variables behind each date's size.
    """

    column: int
    normals_per_date: int

    @abc.abstractmethod
    def draw_scales(self, filtered: Filtered, noise: Array) -> Array:
        """(dates,) random factors on `Filtered.ahead.scale`. Traceable.

        Args:
            filtered: what one parameter draw makes of the data.
            noise: (dates, normals_per_date) standard normal.
        """


class Simulated(abc.ABC):
    """Known only through a step that can be simulated. There is no likelihood."""

    @abc.abstractmethod
    def advance(
        self, filtered: Filtered, state: Array, shock: Array
    ) -> tuple[Array, Array]:
        """One period. Traceable.

        Args:
            filtered: what one parameter draw makes of the data.
            state: (states,) that of the period before.
            shock: (shocks,) standard normal.

        Returns:
            The next state, and the observables followed by the named states.
        """


Dynamics = Linear | LinearGivenRegimes | LinearGivenScales | Simulated
