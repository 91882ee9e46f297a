"""The latent values of a panel, given the parameters and each date's weight.

They are jointly normal, but for two restrictions. The aggregates must keep their
observed values (Schorfheide and Song 2015), so the values move only in directions that
leave those unchanged. A shadow rate must stay below its floor, so a window that has one
is moved along one whitened direction at a time, by a truncated normal step.

Many latent values are split into windows. Those of one pass lie more than the lags
apart, so that they are independent and are drawn at once. A second pass covers what
lies between them.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bridgejax.backend.linalg import transposed, whitener
from bridgejax.backend.normal import truncated_normal
from bridgejax.families.var.options import VarOptions
from bridgejax.families.var.panel import Panel, aggregation, floors_of

#: Up to so many latent values are drawn as one window.
_MOST_AT_ONCE = 64
#: Otherwise a window has at least so many dates, and this multiple of what links them.
_FEWEST_DATES = 18
_REACHES = 3
_WINDOW_MULTIPLE = 8
#: A value that has no equation of its own lies within so many sds of its first guess.
_ANCHOR_SDS = 3.0
#: Stands for no bound, in standard deviations.
_FAR = 40.0


def _windows(rows: np.ndarray, lags: int, reach: int) -> list[list[np.ndarray]]:
    """The cells of each window of each pass, given the (cells,) row of each."""
    if len(rows) <= _MOST_AT_ONCE:
        return [[np.arange(len(rows))]]
    length = max(_FEWEST_DATES, _REACHES * reach)
    period = length + lags
    passes = []
    for start in (0, period // 2):
        number, place = np.divmod(rows + start, period)
        inside = place < length
        numbers = np.unique(number[inside])
        passes.append([np.flatnonzero(inside & (number == each)) for each in numbers])
    return passes


def _constraints(options: VarOptions, panel: Panel, cells: int) -> np.ndarray:
    """(observations, cells) the weights of the observed aggregates."""
    rows = np.asarray(panel.rows)[:cells]
    blocks = [np.zeros((0, cells))]
    for name, weights in options.aggregates.items():
        column = options.names.index(name)
        matrix, _ = aggregation(weights, np.asarray(panel.data)[:, column])
        blocks.append(matrix[:, rows] * (panel.columns[:cells] == column))
    return np.vstack(blocks)


def _free_directions(constraints: np.ndarray) -> np.ndarray:
    """(cells, free) an orthonormal basis of the moves that keep the constraints."""
    tied = np.abs(constraints).sum(axis=0) > 0
    directions = [np.eye(len(tied))[:, ~tied]]
    if tied.any():
        active = constraints[constraints.any(axis=1)][:, tied]
        _, _, axes = np.linalg.svd(active)
        null_space = axes[np.linalg.matrix_rank(active) :].T
        directions.append(np.eye(len(tied))[:, tied] @ null_space)
    return np.hstack(directions)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class CellSampler:
    """The plan for drawing a panel's latent values.

    Attributes:
        windows: (passes, windows, size) their cells. Padding lies beyond the last.
        directions: (passes, windows, size, size) in columns, padded with zeros.
        upper: (cells,) the floor for a censored value, and else infinity.
        anchoring: (cells,) the precision of a prior around the first guess. Only the
            first lags and the dropped dates have one.
        censored: whether any value is censored.
    """

    windows: Any
    directions: Any
    upper: Any
    anchoring: Any
    censored: bool = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, options: VarOptions, panel: Panel, scales: np.ndarray) -> "CellSampler":
        """Plan on the host. `scales` are the (series,) usual sizes of the errors."""
        cells = int(np.sum(panel.rows < len(panel.values)))
        rows = np.asarray(panel.rows)[:cells]
        columns = np.asarray(panel.columns)[:cells]
        reach = max([options.lags, *map(len, options.aggregates.values())])
        passes = _windows(rows, options.lags, reach)
        constraints = _constraints(options, panel, cells)

        size = max(len(window) for windows in passes for window in windows)
        size += -size % _WINDOW_MULTIPLE
        shape = (len(passes), max(map(len, passes)), size)
        windows = np.full(shape, len(panel.rows))
        directions = np.zeros((*shape, size))
        for number, own_windows in enumerate(passes):
            for place, window in enumerate(own_windows):
                free = _free_directions(constraints[:, window])
                windows[number, place, : len(window)] = window
                directions[number, place, : len(window), : free.shape[1]] = free

        floors = floors_of(options)[columns]
        upper = np.where(
            np.asarray(panel.data)[rows, columns] <= floors, floors, np.inf
        )
        has_equation = np.pad(panel.weights, (panel.lags, 0))[rows] > 0
        anchoring = np.where(has_equation, 0.0, (_ANCHOR_SDS * scales[columns]) ** -2)
        spare = (0, len(panel.rows) - cells)
        return cls(
            windows=windows,
            directions=directions,
            upper=np.pad(upper, spare, constant_values=np.inf),
            anchoring=np.pad(anchoring, spare),
            censored=bool(np.isfinite(upper).any()),
        )

    def draw(
        self,
        key: Array,
        panel: Panel,
        latent: Array,
        coefficients: Array,
        whiten: Array,
        weights: Array,
    ) -> Array:
        """New (cells,) latent values, given B and the `whitener` of cov.

        The (dates,) weights are one over each date's factor on that covariance.
        """
        lags = panel.lags
        series = len(whiten)
        # effects[l, i] is what a value of series i adds to the shocks l dates later.
        on_errors = jnp.concatenate([jnp.eye(series), -coefficients[: lags * series]])
        effects = (on_errors @ whiten.T).reshape(lags + 1, series, series)
        rows = jnp.asarray(panel.rows)
        columns = jnp.asarray(panel.columns)
        later_rows = rows[:, None] + jnp.arange(lags + 1)[None]
        later_weights = jnp.pad(weights, (lags, lags + 1))[later_rows]
        band = _band(effects, columns, later_weights)
        guess = panel.first_guess()

        def one_pass(latent: Array, item: tuple[Array, ...]) -> tuple[Array, None]:
            x, y = panel.regression(panel.completed(latent))
            shocks = (y - x @ coefficients) @ whiten.T
            later_shocks = jnp.pad(shocks, ((lags, lags + 1), (0, 0)))[later_rows]
            by_lag = jnp.sum(later_shocks * effects.swapaxes(0, 1)[columns], axis=2)
            slope = -jnp.sum(later_weights * by_lag, axis=1)
            slope -= self.anchoring * (latent - guess)

            def move(cells: Array, directions: Array, noise: Array) -> Array:
                precision = _window_precision(band[cells], rows[cells], columns[cells])
                precision += jnp.diag(self.anchoring[cells])
                room = self.upper[cells] - latent[cells] if self.censored else None
                return _move(precision, slope[cells], directions, room, noise)

            cells, directions, noise = item
            # A spare place repeats the last cell, but has no direction to move in.
            places = jnp.minimum(cells, len(latent) - 1)
            changes = jax.vmap(move)(places, directions, noise)
            moved = latent.at[cells].add(changes, mode="drop")
            return jnp.minimum(moved, self.upper), None

        noise = jax.random.normal(key, self.windows.shape)
        return lax.scan(one_pass, latent, (self.windows, self.directions, noise))[0]


def _band(effects: Array, columns: Array, later_weights: Array) -> Array:
    """(cells, lags + 1, series) the precision between a cell and the values up to it.

    The (cells, lags + 1) weights are those of each cell's own date and of the next.
    """
    reach = len(effects)
    extended = jnp.pad(effects, ((0, reach), (0, 0), (0, 0)))
    earlier = extended[np.add.outer(np.arange(reach), np.arange(reach))]
    products = jnp.einsum("lis,ldjs->ildj", effects, earlier)
    return jnp.sum(later_weights[:, :, None, None] * products[columns], axis=1)


def _window_precision(band: Array, rows: Array, columns: Array) -> Array:
    """(size, size) the precision of a window's cells, from their parts of `_band`."""
    size, reach, _ = band.shape
    apart = rows[:, None] - rows[None]
    entries = band[
        np.arange(size)[:, None], jnp.clip(apart, 0, reach - 1), columns[None]
    ]
    entries = jnp.where(apart < reach, entries, 0.0)
    return jnp.where(apart >= 0, entries, entries.T)


def _move(
    precision: Array, slope: Array, directions: Array, room: Array | None, noise: Array
) -> Array:
    """(size,) the change of one window's values, for standard normal noise.

    `precision` is minus the Hessian of their log density, and `slope` its gradient.
    They move along the columns of `directions`, and rise by at most `room`, if given.
    """
    across = transposed(directions)
    idle = jnp.diag(jnp.all(directions == 0, axis=0).astype(precision.dtype))
    whiten, _ = whitener(across @ precision @ directions + idle)
    axes = whiten @ across
    position = -axes @ slope
    if room is None:
        return (noise - position) @ axes

    def step(change: Array, item: tuple[Array, ...]) -> tuple[Array, None]:
        axis, present, own_noise = item
        limits = jnp.maximum(room - change, 0.0) / jnp.where(axis == 0, 1.0, axis)
        far = _FAR + jnp.abs(present)
        most = jnp.min(limits, where=axis > 0, initial=jnp.inf)
        least = jnp.max(limits, where=axis < 0, initial=-jnp.inf)
        low = jnp.maximum(present + least, -far)
        high = jnp.minimum(present + most, far)
        return change + (truncated_normal(low, high, own_noise) - present) * axis, None

    return lax.scan(step, jnp.zeros_like(slope), (axes, position, noise))[0]
