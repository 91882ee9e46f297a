"""What a model's shocks mean, and whether `identify` can give them another meaning."""

import dataclasses
from typing import TYPE_CHECKING, NamedTuple

from bridgejax.restrictions import Restriction

if TYPE_CHECKING:
    from bridgejax.families.linear import LinearModel


@dataclasses.dataclass(frozen=True)
class Structural:
    """The model's equations give each shock an economic meaning."""


@dataclasses.dataclass(frozen=True)
class Rotatable:
    """Some shocks are the errors of a VAR within the model, and may be rotated.

    Attributes:
        columns: their places among the model's shocks.
        rows: for each, the row of `System.motion` that holds its equation.
    """

    columns: tuple[int, ...]
    rows: tuple[int, ...]


@dataclasses.dataclass(frozen=True)
class ReducedForm(Rotatable):
    """All shocks are those of an arbitrary ordering, so that using them warns."""


class Identification(NamedTuple):
    """The shocks of a reduced form, rotated by restrictions or by a recursive order.

    Attributes:
        reduced: the model before the rotation.
        rotatable: its shocks that rotate.
        restrictions: none for a recursive identification.
        order: the variables of a recursive one, from the slowest to the fastest.
        names: of the rotated shocks.
    """

    reduced: "LinearModel"
    rotatable: Rotatable
    restrictions: tuple[Restriction, ...]
    order: tuple[int, ...]
    names: tuple[str, ...]


ShockMeaning = Structural | Rotatable | Identification
