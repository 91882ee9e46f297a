"""The roots of a linearised model, and the count of Blanchard and Kahn (1980).

The solver needs no eigenvalues. These are computed on the host, to explain a verdict.
"""

import functools
from typing import NamedTuple

import numpy as np

from bridgejax.backend.compilation import compiled
from bridgejax.families.dsge.doubling import ROOT_SPLIT, Jacobians, in_units, units_of
from bridgejax.families.dsge.timing import Timing

#: In balanced units, a root whose numerator and denominator are below this is 0 / 0.
_VANISHING = 1e-11


class Roots(NamedTuple):
    """A model's generalised eigenvalues.

    Attributes:
        values: one for each lagged and each forward-looking variable, by modulus.
        forward: the number of forward-looking variables, auxiliary ones included.
        singular: whether the equations leave some variable undetermined at every date.
    """

    values: np.ndarray
    forward: int
    singular: bool

    @property
    def unstable(self) -> int:
        """How many are above one in modulus."""
        return int(np.sum(np.abs(self.values) >= ROOT_SPLIT))

    @property
    def comparison(self) -> str:
        """The comparison that decides, in words."""
        roots = "root" if self.unstable == 1 else "roots"
        variables = "variable" if self.forward == 1 else "variables"
        return (
            f"{self.unstable} unstable {roots} for {self.forward} forward-looking "
            f"{variables}"
        )

    def explain(self) -> str:
        """Why there is no unique stable solution."""
        if self.singular:
            return (
                "the equations are not independent: one repeats or contradicts others"
            )
        if self.unstable != self.forward:
            return f"it has {self.comparison}, and a unique solution needs one for each"
        return (
            f"it has {self.comparison}, but those variables cannot offset the unstable "
            "roots: the rank condition fails"
        )


def roots_of(jacobians: Jacobians, timing: Timing) -> Roots:
    """From the pencil on (x[lagged] at t - 1, x at t), less its surplus infinite roots.

    Args:
        jacobians: finite ones, in NumPy.
        timing: what their columns stand for.
    """
    from scipy import linalg  # here, because it slows the import of the package

    led = np.array(timing.led, int)
    lagged = np.array(timing.lagged, int)
    balanced = _in_balanced_units(jacobians, timing.led, timing.lagged)
    lead, now, lag, _ = map(np.asarray, balanced)
    identity = np.eye(len(now))
    future = linalg.block_diag(np.eye(len(lagged)), lead @ identity[led])
    carried = np.hstack([np.zeros((len(lagged), len(lagged))), identity[lagged]])
    present = np.vstack([carried, -np.hstack([lag, now])])
    above, below = linalg.eigvals(present, future, homogeneous_eigvals=True)
    finite = np.abs(below) > _VANISHING * np.abs(above)
    values = np.where(finite, above / np.where(finite, below, 1.0), np.inf)
    values = values[np.argsort(np.abs(values), kind="stable")]
    singular = np.maximum(np.abs(above), np.abs(below)).min() < _VANISHING
    return Roots(values[: len(lagged) + len(led)], len(led), bool(singular))


@functools.partial(compiled, static=("led", "lagged"))
def _in_balanced_units(
    jacobians: Jacobians, led: tuple[int, ...], lagged: tuple[int, ...]
) -> Jacobians:
    f = np.array(led, int)
    b = np.array(lagged, int)
    return in_units(jacobians, units_of(jacobians, f, b), f, b)
