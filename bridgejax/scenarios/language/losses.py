"""`minimise`: a quadratic loss, for a shock to make as small as it can."""

import dataclasses
from typing import Any, Self

from bridgejax.errors import ScenarioError, listing
from bridgejax.scenarios.language.conditions import Means, read_numbers
from bridgejax.scenarios.language.quantities import Quantity


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Loss:
    """A discounted sum of squares. Make it with `minimise`.

    Attributes:
        quantities: whose entries are squared.
        discount: the weight of a date against the one before.
        means: the shocks that minimise it; None until `by` names them.
    """

    quantities: tuple[Quantity, ...]
    discount: float
    means: Means | None = None

    def by(
        self, shock: Any, *, announced: bool = False, attention: float = 1.0
    ) -> Self:
        """Minimise the loss by a shock, which may move at every date of the loss.

        The scenario's other conditions by the same shock constrain the minimum, so that
        an interval bounds the instrument. The plan of step 1 is a commitment: later
        shocks add their own best responses, and it is not reopened.

        Args:
            shock, announced, attention: as for a condition's `by`. By surprises, this
                is the optimal policy perturbation of Barnichon and Mesters (2023),
                which also suits an identified VAR.

        Returns:
            The loss with its driver, to use like a condition.

        Raises:
            ScenarioError: if an argument is invalid.
        """
        return dataclasses.replace(self, means=Means.of(shock, announced, attention))

    def __repr__(self) -> str:
        words = f"minimise {listing(self.quantities)}"
        return words if self.means is None else f"{words} {self.means!r}"


def minimise(*quantities: Quantity, discount: float = 1.0) -> Loss:
    """The sum of the squares of some quantities' entries: an optimal policy projection.

    Args:
        *quantities: gaps from a target, each times the root of its weight. They may run
            beyond the forecast's horizon. One on a logged series is squared in logs.
        discount: an entry at step t has the weight `discount ** (t - 1)`.

    Returns:
        The loss. Finish it with `.by(shock)`.

    Raises:
        ScenarioError: if there is no quantity or something else among them, or
            `discount` is not above 0 and at most 1.

    Examples:
        >>> import bridgejax as bj
        >>> gaps = bj.path("pi", 1, 40) - 2, 0.5 * bj.path("gap", 1, 40)
        >>> bj.minimise(*gaps, discount=0.99).by("em", announced=True)
        minimise (pi[1..40] - 2), 0.5 * gap[1..40] by em (announced)
    """
    if not quantities or not all(isinstance(each, Quantity) for each in quantities):
        raise ScenarioError(
            'minimise takes quantities such as path("pi", 1, 40) - 2, one for each '
            f"argument, not {listing(quantities) or 'none'}."
        )
    factor = float(read_numbers("discount", discount, most_axes=0))
    if not 0 < factor <= 1:
        raise ScenarioError(f"discount must be above 0 and at most 1, not {factor:g}.")
    return Loss(quantities, factor)
