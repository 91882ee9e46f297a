"""L-BFGS from many starts at once (Nocedal and Wright 2006, chapter 7).

The line search is by backtracking, and each start runs its own: a round evaluates one
trial point for every start that is still going, so that none waits for another and the
model's gradient is compiled only once. All else is small, and is done on the host.
"""

import dataclasses
from collections.abc import Callable

import numpy as np

from bridgejax.inference.modes.surface import Surface

#: The steps that L-BFGS remembers.
_MEMORY = 40
_MOST_ROUNDS = 1000
#: Along one axis, in units of its length.
_LONGEST_STEP = 1.5
#: The share of the predicted gain that a step must achieve.
_SUFFICIENT_GAIN = 1e-4
#: A start has arrived once so many steps in a row promise less than the tolerance.
_PATIENCE = 3


def _uphill(gradient: np.ndarray, moves: np.ndarray, falls: np.ndarray) -> np.ndarray:
    """(starts, size) steps, by the two-loop recursion (their algorithm 7.4).

    `moves` are (starts, memory, size) past steps, the newest first, and `falls` what
    each took off the gradient. Without any, a step is the gradient, shortened.
    """
    curvatures = np.vecdot(moves, falls)
    weights = np.where(curvatures == 0, 0.0, 1 / curvatures)
    remembered = np.flatnonzero(weights.any(axis=0))

    step = gradient.copy()
    shares = np.zeros(weights.shape)
    for age in remembered:
        shares[:, age] = weights[:, age] * np.vecdot(moves[:, age], step)
        step -= shares[:, age, None] * falls[:, age]

    latest = curvatures[:, 0] / np.vecdot(falls[:, 0], falls[:, 0])
    first = np.minimum(1 / np.linalg.norm(gradient, axis=1), 1.0)
    step *= np.where(curvatures[:, 0] == 0, first, latest)[:, None]
    for age in remembered[::-1]:
        excess = shares[:, age] - weights[:, age] * np.vecdot(falls[:, age], step)
        step += excess[:, None] * moves[:, age]
    return step


@dataclasses.dataclass
class _Ascents:
    """The progress of each start. Its coordinates count the lengths of its axes.

    Attributes:
        position: (starts, size) the best point so far.
        value, gradient: those of the log density there.
        step: (starts, size) from the position to the next trial point.
        moves, falls: what L-BFGS remembers.
    """

    position: np.ndarray
    value: np.ndarray
    gradient: np.ndarray
    step: np.ndarray
    moves: np.ndarray
    falls: np.ndarray

    @classmethod
    def at_rest(cls, positions: np.ndarray) -> "_Ascents":
        """Ascents whose first trial point is the start itself, and is accepted."""
        count, size = positions.shape
        gradient, step = np.zeros((2, count, size))
        moves, falls = np.zeros((2, count, _MEMORY, size))
        return cls(positions, np.full(count, -np.inf), gradient, step, moves, falls)

    def advance(self, values: np.ndarray, gradients: np.ndarray) -> None:
        """Move to each trial point that gains enough, and shorten the other steps."""
        promised = np.vecdot(self.gradient, self.step)
        gained = values - self.value
        accepted = np.isfinite(values) & (gained >= _SUFFICIENT_GAIN * promised)

        fall = (self.gradient - gradients)[accepted]
        for past, newest in ((self.moves, self.step[accepted]), (self.falls, fall)):
            past[accepted] = np.hstack([newest[:, None], past[accepted, :-1]])
        self.position[accepted] += self.step[accepted]
        self.value[accepted] = values[accepted]
        self.gradient[accepted] = gradients[accepted]

        # The top of the parabola through what is known of the line.
        fraction = np.nan_to_num(promised / (2 * (promised - gained)))
        self.step *= np.clip(fraction, 0.1, 0.5)[:, None]
        self._aim(np.flatnonzero(accepted))

    def _aim(self, starts: np.ndarray) -> None:
        """Choose their next steps. Where L-BFGS points downhill, forget its history."""
        gradient = self.gradient[starts]
        step = _uphill(gradient, self.moves[starts], self.falls[starts])
        is_downhill = ~(np.vecdot(step, gradient) > 0)
        lost = starts[is_downhill]
        self.moves[lost] = self.falls[lost] = 0.0
        step[is_downhill] = _uphill(
            self.gradient[lost], self.moves[lost], self.falls[lost]
        )
        shortening = np.maximum(np.abs(step).max(axis=1) / _LONGEST_STEP, 1.0)
        self.step[starts] = step / shortening[:, None]


def maximise(
    surface: Surface,
    starts: np.ndarray,
    tolerance: float = 1e-4,
    pull: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]] | None = None,
    axes: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Go uphill from (starts, size) points, to their ends and the log densities there.

    `tolerance` is the gain that is not worth a further step. `pull` gives values and
    gradients of a term of each start's own, which is added to the log density. A start
    without a finite density or gradient stays where it is, with density -inf.

    The rows of (size, size) or (starts, size, size) `axes` are steps of a natural
    length; by default the prior's spreads. Those of a mode nearby save most steps.
    """
    axes = np.diag(surface.scale) if axes is None else axes
    ascents = _Ascents.at_rest(np.zeros(starts.shape))
    small_steps = np.zeros(len(starts), int)
    going = np.ones(len(starts), bool)

    def in_free_space(coordinates: np.ndarray) -> np.ndarray:
        return starts + (coordinates[:, None] @ axes)[:, 0]

    for _ in range(_MOST_ROUNDS):
        if not going.any():
            break
        trials = in_free_space(ascents.position + ascents.step)
        # A start that has arrived refuses its trial point, and so stays.
        values = np.full(len(starts), -np.inf)
        gradients = np.zeros(starts.shape)
        values[going], gradients[going] = surface.gradients(trials[going])
        if pull is not None:
            own_values, own_gradients = pull(trials)
            values += own_values
            gradients += own_gradients
        with np.errstate(all="ignore"):
            ascents.advance(values, (axes @ gradients[:, :, None])[:, :, 0])
        is_small = np.vecdot(ascents.gradient, ascents.step) < tolerance
        small_steps = np.where(is_small, small_steps + 1, 0)
        going &= small_steps < _PATIENCE
    return in_free_space(ascents.position), ascents.value
