"""A quantity's entries as functions of the future: linear, or linear behind a link.

The level of a logged series and a growth rate in percent are monotone functions of
something linear. So a condition on them is a linear condition, and holds exactly.

The same algebra serves two ends. With `Weights` it gives a condition's rows. With their
products with some paths in their place, it gives the quantity's draws, and those paths
may be traced.
"""

import dataclasses
import functools
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bridgejax.errors import ScenarioError
from bridgejax.families.terms import PERCENT


class NotLinearError(ScenarioError):
    """A quantity has draws, but no `Weights`."""

    def __init__(self, label: str) -> None:
        super().__init__(
            f"{label} is not linear in the model's series and logs. It takes equals, "
            "observed and bounds as news, but no driver, loss or law of its own."
        )


def namespace(*arrays: np.ndarray) -> ModuleType:
    """NumPy, or `jax.numpy` if some array is JAX's."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


@dataclasses.dataclass(frozen=True, eq=False)
class Weights:
    """A sparse (dates, outputs) array. It can be added to others and scaled.

    Attributes:
        places: (terms,) increasing, each `date * width + column`.
        values: (terms,) the weights there. None is zero.
        width: the number of outputs.
    """

    places: np.ndarray
    values: np.ndarray
    width: int

    @classmethod
    def of(cls, dense: np.ndarray) -> "Weights":
        """The weights in a (dates, outputs) array."""
        places = np.flatnonzero(dense)
        return cls(places, dense.ravel()[places], dense.shape[1])

    @property
    def terms(self) -> int:
        """The number of weights."""
        return len(self.places)

    @functools.cached_property
    def dates(self) -> np.ndarray:
        """(terms,) the date of each weight, counted from 0."""
        return self.places // self.width

    @functools.cached_property
    def columns(self) -> np.ndarray:
        """(terms,) the output of each weight."""
        return self.places % self.width

    def dense(self, horizon: int) -> np.ndarray:
        """The (horizon, outputs) array."""
        dense = np.zeros((horizon, self.width))
        dense[self.dates, self.columns] = self.values
        return dense

    def _without_zeros(self) -> "Weights":
        used = self.values != 0
        return Weights(self.places[used], self.values[used], self.width)

    def __add__(self, other: "Weights") -> "Weights":
        places = np.concatenate([self.places, other.places])
        values = np.concatenate([self.values, other.values])
        if (np.diff(places) > 0).all():  # as in a sum over dates
            return Weights(places, values, self.width)
        distinct, position = np.unique(places, return_inverse=True)
        totals = np.bincount(position, values)
        return Weights(distinct, totals, self.width)._without_zeros()

    def __mul__(self, factor: float) -> "Weights":
        return Weights(self.places, self.values * factor, self.width)._without_zeros()


class LinearForm(NamedTuple):
    """Numbers that are `constant` plus `weights` times the future.

    Attributes:
        weights: (entries,) of `Weights`, or their (entries, draws) products with paths.
        constant: (entries,).
    """

    weights: np.ndarray
    constant: np.ndarray

    def scaled(self, factors: np.ndarray | float) -> "LinearForm":
        """Each entry times its factor."""
        return LinearForm((self.weights.T * factors).T, self.constant * factors)

    def plus(self, other: "LinearForm") -> "LinearForm":
        """The sum. A side with one entry is added to every entry of the other."""
        return LinearForm(self.weights + other.weights, self.constant + other.constant)

    def selected(self, places: np.ndarray) -> "LinearForm":
        """Some of the entries."""
        return LinearForm(self.weights[places], self.constant[places])

    def total(self) -> "LinearForm":
        """The sum of the entries, as one entry."""
        return LinearForm(*(part.sum(axis=0, keepdims=True) for part in self))

    def draws(self) -> np.ndarray:
        """(draws, entries), if `weights` holds products with paths."""
        return self.weights.T + self.constant


def joined(forms: list[LinearForm]) -> LinearForm:
    """The entries of several forms, one after another."""
    weights, constants = zip(*forms, strict=True)
    xp = namespace(*weights)
    return LinearForm(xp.concatenate(weights), np.concatenate(constants))


class Ratio(NamedTuple):
    """The denominator of a growth rate of plain levels.

    Attributes:
        denominator: the earlier level.
        power: to which the ratio is raised.
        usual: the size of the level, for the slope of the link.
    """

    denominator: LinearForm
    power: float
    usual: float


class Link(NamedTuple):
    """An entry is `shift + scale * exp(linear / 100)`.

    Attributes:
        scale, shift: (entries,).
        ratio: if given, `(linear / denominator) ** power` stands for the exponential.
    """

    scale: np.ndarray
    shift: np.ndarray
    ratio: Ratio | None = None

    @classmethod
    def of_level(cls, count: int) -> "Link":
        """That from 100 times a log to the level."""
        return cls(np.ones(count), np.zeros(count))

    @classmethod
    def of_growth(cls, count: int, ratio: Ratio | None = None) -> "Link":
        """That from a change in 100 times a log, or from a ratio, to percent."""
        return cls(np.full(count, PERCENT), np.full(count, -PERCENT), ratio)


class Targets(NamedTuple):
    """What it takes for some entries to have given values.

    Attributes:
        weights: (entries,) of `Weights`.
        values: (entries,) what those times the future must equal. They are -inf for a
            value that lies beyond the link's range.
        slopes: (entries,) their change for one unit of the entries.
    """

    weights: np.ndarray
    values: np.ndarray
    slopes: np.ndarray


@dataclasses.dataclass(frozen=True)
class Entries:
    """A quantity's entries.

    Attributes:
        linear: the linear part.
        steps: (entries,) the last step that each uses; None for plain numbers.
        link: None if the entries are the linear part itself.
        yearly: whether each entry belongs to a whole year.
    """

    linear: LinearForm
    steps: np.ndarray | None
    link: Link | None = None
    yearly: bool = False

    def __len__(self) -> int:
        return len(self.linear.constant)

    def draws(self) -> np.ndarray:
        """(draws, entries), if the weights are products with paths."""
        linear = self.linear.draws()
        if self.link is None:
            return linear
        scale, shift, ratio = self.link
        if ratio is None:
            return shift + scale * namespace(linear).exp(linear / PERCENT)
        return shift + scale * (linear / ratio.denominator.draws()) ** ratio.power

    def if_known(self) -> np.ndarray:
        """(entries,) the values of those entries that have no weights."""

        def without_weights(form: LinearForm) -> LinearForm:
            return form._replace(weights=np.zeros((len(self), 1)))

        link = self.link
        if link is not None and link.ratio is not None:
            denominator = without_weights(link.ratio.denominator)
            link = link._replace(ratio=link.ratio._replace(denominator=denominator))
        with np.errstate(all="ignore"):
            return Entries(without_weights(self.linear), None, link).draws()[0]

    def targets(self, values: np.ndarray) -> Targets:
        """The linear conditions under which the entries equal (entries,) `values`."""
        weights, constant = self.linear
        if self.link is None:
            return Targets(weights, values - constant, np.ones(len(self)))
        scale, shift, ratio = self.link
        inner = np.maximum((values - shift) / scale, 0.0)
        with np.errstate(divide="ignore", invalid="ignore"):
            if ratio is None:
                slopes = PERCENT / (values - shift)
                return Targets(weights, PERCENT * np.log(inner) - constant, slopes)
            factors = inner ** (1 / ratio.power)
            slopes = ratio.usual * factors / (ratio.power * (values - shift))
            is_finite = (factors > 0) & np.isfinite(factors)
            gap = self.linear.plus(
                ratio.denominator.scaled(-np.where(is_finite, factors, 1))
            )
            targets = np.where(is_finite, -gap.constant, np.log(factors))
        return Targets(gap.weights, targets, slopes)

    def _without_link(self, label: str) -> LinearForm:
        """The entries as a linear form, which only their draws can always be."""
        if self.link is None:
            return self.linear
        if self.linear.weights.dtype == object:
            raise NotLinearError(label)
        return LinearForm(self.draws().T, np.zeros(len(self)))

    def within(self, first: int, last: int) -> "Entries":
        """The entries whose last step is among those from `first` to `last`."""
        assert self.steps is not None
        places = np.flatnonzero((self.steps >= first) & (self.steps <= last))
        link = self.link
        if link is not None:
            ratio = link.ratio
            if ratio is not None:
                ratio = ratio._replace(denominator=ratio.denominator.selected(places))
            link = Link(link.scale[places], link.shift[places], ratio)
        linear = self.linear.selected(places)
        return Entries(linear, self.steps[places], link, self.yearly)

    def scaled(self, factors: np.ndarray, label: str) -> "Entries":
        """Each entry times its factor."""
        if self.link is None or not factors.all():
            linear = self._without_link(label).scaled(factors)
            return dataclasses.replace(self, linear=linear, link=None)
        scale, shift, ratio = self.link
        link = Link(scale * factors, shift * factors, ratio)
        return dataclasses.replace(self, link=link)

    def plus(self, other: "Entries", label: str) -> "Entries":
        """The sum. A side with one entry is added to every entry of the other."""
        if len(self) != len(other) and 1 not in (len(self), len(other)):
            raise ScenarioError(
                f"{label} combines {len(self)} dates with {len(other)}."
            )
        if self.steps is None and other.steps is not None:
            return other.plus(self, label)
        if self.link and other.steps is None and len(other) <= len(self):
            shift = self.link.shift + other.linear.constant
            return dataclasses.replace(self, link=self.link._replace(shift=shift))
        linear = self._without_link(label).plus(other._without_link(label))
        steps = self.steps
        if steps is not None:
            later = steps if other.steps is None else np.maximum(steps, other.steps)
            steps = np.broadcast_to(later, linear.constant.shape)
        yearly = self.yearly and (other.yearly or other.steps is None)
        return Entries(linear, steps, yearly=yearly)

    def over_dates(self, operation: str, label: str) -> "Entries":
        """The "sum", "mean" or "cumsum". Behind a link the mean is geometric."""
        if operation == "cumsum":
            linear = LinearForm(*(p.cumsum(axis=0) for p in self._without_link(label)))
            return dataclasses.replace(self, linear=linear, link=None)
        count = len(self)
        steps = None if self.steps is None else self.steps.max(keepdims=True)
        link = self.link
        if (
            link
            and link.ratio is None
            and not np.ptp([link.scale, link.shift], 1).any()
        ):
            times = count if operation == "sum" else 1
            link = Link(times * link.scale[:1], times * link.shift[:1])
            return Entries(self.linear.total().scaled(1 / count), steps, link)
        total = self._without_link(label).total()
        return Entries(total.scaled(1 / count) if operation == "mean" else total, steps)


def per_entry(values: np.ndarray, count: int, label: str) -> np.ndarray:
    """One number for each entry of a quantity or an event.

    Args:
        values: one number for all entries, or one for each.
        count: the number of entries.
        label: the quantity's, for the message.

    Returns:
        (count,) read-only.

    Raises:
        ScenarioError: if there is any other number of values.
    """
    if values.size not in (1, count):
        raise ScenarioError(
            f"{label} has {count} entries, but {values.size} numbers were given for it."
        )
    return np.broadcast_to(values.ravel(), (count,))
