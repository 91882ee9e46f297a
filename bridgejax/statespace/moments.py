"""The long-run moments of a system that may have unit roots, on the host.

An ordered Schur form sets the persistent directions of the state apart from the stable
ones. A variable is stationary if no shock reaches it through the persistent ones.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from bridgejax.errors import ModelError
from bridgejax.statespace.sizes import typical_sizes
from bridgejax.statespace.system import Block, System

#: Rounding splits a repeated unit root by up to this much.
_SPLITTING = 1e-5
_ON_THE_CIRCLE = 1e-6
#: An effect below this share of the terms that make it up is rounding error.
_NEGLIGIBLE = 1e-8
_FREQUENCIES = 512


class Cycle(NamedTuple):
    """What a filter keeps. It removes unit roots.

    Attributes:
        frequencies: a grid between zero and pi.
        gains: the filter's there, times the root of each point's share of that range.
    """

    frequencies: np.ndarray
    gains: np.ndarray

    @classmethod
    def hodrick_prescott(cls, smoothing: float) -> "Cycle":
        """What that filter's trend leaves."""
        frequencies = (np.arange(_FREQUENCIES) + 0.5) * np.pi / _FREQUENCIES
        curvature = 4 * smoothing * (1 - np.cos(frequencies)) ** 2
        return cls(frequencies, curvature / (1 + curvature) / np.sqrt(_FREQUENCIES))

    @classmethod
    def band_pass(cls, shortest: float, longest: float) -> "Cycle":
        """The ideal filter between two periods, on Dynare's grid."""
        periods = _FREQUENCIES / np.arange(1, _FREQUENCIES // 2 + 1)
        periods = periods[(shortest <= periods) & (periods <= longest)]
        if len(periods) == 0:
            raise ModelError(
                f"No period {_FREQUENCIES} / k lies between {shortest:g} and "
                f"{longest:g}. Give a wider band, with its shortest period first."
            )
        shares = np.where(periods == 2, 1, 2) / _FREQUENCIES
        return cls(2 * np.pi / periods, np.sqrt(shares))


@dataclasses.dataclass(frozen=True)
class Stationary:
    """Some variables, with their stationary parts written on a stable state.

    Attributes:
        motion: the transition of that state, without intercept.
        variables: their stationary parts, likewise.
        whole: the same two blocks on the whole state, unit roots included.
        rest: (variables,) their values without shocks; NaN for one that drifts.
        wandering: (variables,) whether a shock moves each for good.
    """

    motion: Block
    variables: Block
    whole: tuple[Block, Block]
    rest: np.ndarray
    wandering: np.ndarray

    @property
    def mean(self) -> np.ndarray:
        """(variables,) NaN for one that has none."""
        return np.where(self.wandering, np.nan, self.rest)

    def autocovariances(self, lags: int, cycle: Cycle | None) -> np.ndarray:
        """(lags + 1, variables, variables) each Cov(v_t, v_{t-k}), from k = 0."""
        if cycle is not None:
            transfer = self._filtered_transfer(cycle)
            phases = np.exp(1j * np.arange(lags + 1)[:, None] * cycle.frequencies[None])
            return np.einsum(
                "kf,fis,fjs->kij", phases, transfer, transfer.conj(), optimize=True
            ).real
        _, transition, loading = map(np.asarray, self.motion)
        _, design, impact = map(np.asarray, self.variables)
        state = _lyapunov(transition, loading @ loading.T)
        results = [design @ state @ design.T + impact @ impact.T]
        np.fill_diagonal(results[0], np.maximum(np.diagonal(results[0]), 0.0))
        with_variables = transition @ state @ design.T + loading @ impact.T
        for _ in range(lags):
            results.append(design @ with_variables)
            with_variables = transition @ with_variables
        return np.where(self.wandering[:, None] | self.wandering[None], np.nan, results)

    def variances_by_shock(self, cycle: Cycle | None) -> np.ndarray:
        """(variables, shocks)."""
        if cycle is not None:
            return np.sum(np.abs(self._filtered_transfer(cycle)) ** 2, axis=0)
        _, transition, loadings = map(np.asarray, self.motion)
        _, design, impact = map(np.asarray, self.variables)
        parts = impact**2
        for shock, loading in enumerate(loadings.T):
            state = _lyapunov(transition, np.outer(loading, loading))
            parts[:, shock] += np.maximum(np.sum(design @ state * design, axis=1), 0.0)
        return np.where(self.wandering[:, None], np.nan, parts)

    def _filtered_transfer(self, cycle: Cycle) -> np.ndarray:
        """(frequencies, variables, shocks), whose squares add up to the variances."""
        motion, variables = self.whole
        identity = np.eye(len(motion.lagged))
        transfer = []
        for frequency, gain in zip(*cycle, strict=True):
            shift = np.exp(1j * frequency) * identity - motion.lagged
            through_state = variables.lagged @ np.linalg.solve(shift, motion.impact)
            transfer.append(gain * (through_state + variables.impact))
        return np.array(transfer)


def _lyapunov(transition: np.ndarray, source: np.ndarray) -> np.ndarray:
    """By doubling, for a stable transition."""
    total = source
    for _ in range(40):
        total = total + transition @ total @ transition.T
        transition = transition @ transition
        if np.abs(transition).max(initial=0.0) < 1e-18:
            break
    return total


def _split(transition: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
    """A basis that makes the transition block diagonal, with the persistent part first.

    Returns:
        The basis, its inverse, and the number of persistent directions.
    """
    from scipy import linalg  # here, because it slows the import of the package

    roots = np.linalg.eigvals(transition)

    def is_persistent(real: float, imaginary: float) -> bool:
        root = complex(real, imaginary)
        cluster = np.append(roots[np.abs(roots - root) < 2 * _SPLITTING], root)
        return bool(np.abs(cluster).max() > 1 - _ON_THE_CIRCLE)

    form, basis, count = linalg.schur(transition, sort=is_persistent)
    coupling = np.zeros_like(form)
    if 0 < count < len(form):
        coupling[:count, count:] = linalg.solve_sylvester(
            form[:count, :count], -form[count:, count:], -form[:count, count:]
        )
    identity = np.eye(len(form))
    return basis @ (identity + coupling), (identity - coupling) @ basis.T, count


def _is_reached(
    design: np.ndarray, transition: np.ndarray, push: np.ndarray, sizes: np.ndarray
) -> np.ndarray:
    """(variables,) whether some pushes on a persistent state ever move each."""
    reached = np.zeros(len(design), bool)
    for _ in range(len(transition)):
        reached |= (np.abs(design @ push) > _NEGLIGIBLE * sizes).any(axis=1)
        push = transition @ push
    return reached


def stationary_part(system: System, variables: Block) -> Stationary:
    """Take some variables of a `dense` system apart. Both are in NumPy."""
    units, _ = typical_sizes(system._replace(observed=variables, obs_cov=None))
    intercept, transition, loading = (np.asarray(part) for part in system.motion)
    basis, inverse, count = _split(transition * units[None] / units[:, None])
    basis, inverse = units[:, None] * basis, inverse / units[None]
    first, second = slice(count), slice(count, None)
    persistent = inverse[first] @ transition @ basis[:, first]
    stable = inverse[second] @ transition @ basis[:, second]
    design = np.asarray(variables.lagged)
    on_persistent = design @ basis[:, first]

    def terms(push: np.ndarray) -> np.ndarray:
        """(variables, pushes) against which an effect is negligible or not."""
        return np.outer(
            np.abs(design) @ units, np.abs(push / units[:, None]).max(axis=0)
        )

    wandering = _is_reached(
        on_persistent, persistent, inverse[first] @ loading, terms(loading)
    )

    # A unit root rests at zero, an explosive one at its fixed point, if there is one.
    push = inverse[first] @ intercept
    gap = np.eye(count) - persistent
    left, values, right = np.linalg.svd(gap)
    regular = values > _SPLITTING
    settled = right[regular].T @ (left[:, regular].T @ push / values[regular])
    drift = (push - gap @ settled)[:, None]
    drifting = _is_reached(on_persistent, persistent, drift, terms(intercept[:, None]))
    mean = np.linalg.solve(np.eye(len(stable)) - stable, inverse[second] @ intercept)
    rest = variables.intercept + design @ basis @ np.concatenate([settled, mean])
    return Stationary(
        motion=Block(np.zeros(len(stable)), stable, inverse[second] @ loading),  # type: ignore[arg-type]
        variables=variables._replace(lagged=design @ basis[:, second]),
        whole=(system.motion, variables),
        rest=np.where(drifting, np.nan, rest),
        wandering=wandering,
    )
