"""The exact moments of a pruned system, in the long run and from a state. On the host.

Andreasen et al. (2018) stack all products of the state into one linear system, whose
covariance has the sixth power of the state's size. Here the first-order part w is
normal, so Isserlis's theorem gives its own moments, and no array exceeds the fourth.

The notation is that of `pruning`; q is x2 less its mean. A variable less its mean is a
sum of six kinds of term. Products of w are Hermite's: w w has no mean, and w w w has no
covariance with w. Terms of even order have no covariance with those of odd order.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bridgejax.backend.tensors import (
    Tensor,
    inner,
    solve_sylvester,
    substitute,
    symmetrised,
    times,
)
from bridgejax.families.dsge.solutions.pruning import Expansion, PrunedSystem

_ON_THE_CIRCLE = 1e-6
#: An effect below this share of all those on a variable is rounding error.
_NEGLIGIBLE = 1e-9
#: The periods of shocks that give a state its typical size.
_PERIODS = 8


class _ByTerm(NamedTuple):
    """Some variables' loadings on each kind of term, or their covariances with it.

    The last three are None at order 2.
    """

    w: np.ndarray
    q: np.ndarray
    ww: np.ndarray
    x3: Tensor = None
    wq: Tensor = None
    www: Tensor = None

    def paired(self, other: "_ByTerm") -> np.ndarray:
        """The covariance matrix, from one set's loadings and another's covariances."""
        pairs = zip(self, other, strict=True)
        return np.sum([inner(a, b) for a, b in pairs if a is not None], axis=0)


def _cov_of_w(state_cov: np.ndarray, shock_cov: np.ndarray) -> np.ndarray:
    size = len(state_cov)
    cov = np.pad(shock_cov, (size, 0))
    cov[:size, :size] = state_cov
    return cov


def _nonstationary(system: PrunedSystem) -> tuple[np.ndarray, np.ndarray]:
    """Masks of the states and of the outputs that load on a unit root at some order."""
    size, transition = system.size, system.transition
    if np.abs(np.linalg.eigvals(transition)).max() < 1 - _ON_THE_CIRCLE:
        return np.zeros(size, bool), np.zeros(len(system.steady), bool)
    h = system.motion.linear
    cov = _cov_of_w(np.zeros((size, size)), system.shock_cov)
    for _ in range(_PERIODS + size):
        cov[:size, :size] = h @ cov @ h.T
    sizes = np.sqrt(np.abs(np.diagonal(cov)))
    sizes[:size][sizes[:size] <= _NEGLIGIBLE * sizes.max()] = 1.0

    def loads(*parts: Tensor) -> np.ndarray:
        """(variables, size) whether each depends on each state."""
        effects = np.zeros((len(parts[0]), len(sizes)))
        for part in parts:
            if part is not None and part.ndim > 1:
                part = np.abs(part)
                while part.ndim > 2:
                    part = part @ sizes
                effects += part * sizes
        return effects[:, :size] > _NEGLIGIBLE * effects.sum(axis=1, keepdims=True)

    def closure(direct: np.ndarray) -> np.ndarray:
        reach = direct | np.eye(size, dtype=bool)
        for _ in range(size.bit_length()):
            reach = reach @ reach
        return reach

    reach = closure(loads(h))
    blocks = (transition[np.ix_(group, group)] for group in reach & reach.T)
    radii = np.array([np.abs(np.linalg.eigvals(block)).max() for block in blocks])
    states = closure(loads(*system.motion)) @ (radii >= 1 - _ON_THE_CIRCLE)
    return states, loads(*system.outputs) @ states


class LongRun:
    """The stationary law of a pruned system. What loads on a unit root has NaN."""

    def __init__(self, system: PrunedSystem) -> None:
        wandering, self._lacking = _nonstationary(system)
        motion = system.motion
        if wandering.any():  # no other state depends on these, so they may as well rest
            keep = np.diag(~wandering).astype(float)
            motion = Expansion(*(x if x is None else times(keep, x) for x in motion))
        self._system = system = system._replace(motion=motion)
        size, hx, h2 = system.size, system.transition, motion.quadratic
        impact = motion.linear[:, size:]
        #: E w_{t+1} = w_t @ step.
        self._step = step = np.pad(motion.linear, ((0, impact.shape[1]), (0, 0))).T

        first = self._stationary(impact @ system.shock_cov @ impact.T, hx.T)
        self._w_w = w_w = _cov_of_w(first, system.shock_cov)
        push = np.tensordot(h2, w_w) + motion.risk
        self._x2_mean = np.linalg.solve(np.eye(size) - hx, push)
        push_ww = 2 * substitute(h2, w_w, w_w)
        self._q_ww = self._stationary(substitute(push_ww, step, step), step, step)
        carried_ww = times(hx, self._q_ww)
        cross = inner(carried_ww, h2)
        self._q_q = self._stationary(cross + cross.T + inner(push_ww, h2), hx.T)
        self._x3: _ByTerm | None = None
        if system.order == 3:
            self._cumulant = self._fourth_cumulant(carried_ww + push_ww / 2)
            self._x3 = self._covariances_of_x3()

    def _stationary(self, constant: np.ndarray, *rights: np.ndarray) -> np.ndarray:
        return solve_sylvester(self._system.transition, constant, *rights)[0]

    def _fourth_cumulant(self, halfway: np.ndarray) -> np.ndarray:
        """(q, q, w, w) the joint cumulant.

        `halfway` is the covariance with w w of what q carries on, plus half its push.
        """
        size, hx = self._system.size, self._system.transition
        h = self._system.motion.linear
        left = h @ halfway
        right = self._system.motion.quadratic @ self._w_w @ h.T
        source = 2 * np.tensordot(left, right, (2, 1)).transpose(0, 2, 1, 3)
        source = source + source.transpose(1, 0, 2, 3)
        source = source + source.transpose(0, 1, 3, 2)
        on_state = self._stationary(source, hx.T, hx.T, hx.T)
        shocks = len(self._w_w) - size
        return np.pad(on_state, ((0, 0), (0, 0), (0, shocks), (0, shocks)))

    def _loadings(self, rule: Expansion) -> _ByTerm:
        size = self._system.size
        on_state = rule.linear[:, :size]
        if rule.cubic is None:
            return _ByTerm(rule.linear, on_state, rule.quadratic)
        on_wq = 2 * rule.quadratic[:, :, :size]
        on_w = rule.linear + rule.risk_slope + on_wq @ self._x2_mean
        on_w += 3 * np.tensordot(rule.cubic, self._w_w)
        return _ByTerm(on_w, on_state, rule.quadratic, on_state, on_wq, rule.cubic)

    def _covariances(self, on: _ByTerm) -> _ByTerm:
        """Those with each term, of variables with some loadings.

        Until the covariances of x3 itself are known, its part is left out.
        """
        w_w, q_ww, x3 = self._w_w, self._q_ww, self._x3
        w = on.w @ w_w
        q = on.q @ self._q_q + inner(on.ww, q_ww)
        ww = times(on.q, q_ww) + 2 * substitute(on.ww, w_w, w_w)
        if on.wq is None:
            return _ByTerm(w, q, ww)
        w += np.tensordot(on.wq, q_ww, ((1, 2), (1, 0)))
        paired = w_w @ on.wq
        wq = np.tensordot(on.w, q_ww, (1, 1)).mT + paired @ self._q_q
        wq += np.tensordot(on.wq, self._cumulant, ((1, 2), (2, 0))).mT
        wq += 3 * w_w @ np.tensordot(on.www, q_ww, ((2, 3), (1, 2)))
        www = 3 * symmetrised(np.tensordot(paired, q_ww, 1))
        www += 6 * substitute(on.www, w_w, w_w, w_w)
        if x3 is None:
            return _ByTerm(w, q, ww, np.zeros_like(q), wq, www)
        w += on.x3 @ x3.w
        wq += times(on.x3, x3.wq)
        www += times(on.x3, x3.www)
        return _ByTerm(w, q, ww, on.paired(x3), wq, www)

    def _x3_loadings(self) -> _ByTerm:
        """Those of next period's x3, which has no even part."""
        motion = self._system.motion
        on = self._loadings(motion)
        return on._replace(w=on.w - motion.linear, q=0 * on.q, ww=0 * on.ww)

    def _with_next_wq(self, now: _ByTerm) -> np.ndarray:
        """From covariances with this period's terms, those with the next one's w q."""
        h2 = self._system.motion.quadratic
        with_next_q = now.wq @ self._system.transition.T
        with_next_q += np.tensordot(now.www, h2, ((2, 3), (1, 2)))
        with_next_q += 2 * self._w_w @ np.tensordot(now.w, h2, (1, 2)).mT
        return self._step.T @ with_next_q

    def _covariances_of_x3(self) -> _ByTerm:
        hx, step = self._system.transition, self._step
        on = self._x3_loadings()
        push = self._covariances(on)
        w = self._stationary(push.w @ step, step)
        www = self._stationary(substitute(push.www, step, step, step), step, step, step)
        known = push._replace(w=push.w + hx @ w, www=push.www + times(hx, www))
        wq = self._stationary(self._with_next_wq(known), step, hx.T)
        nothing = np.zeros_like(push.q)
        x3 = _ByTerm(w, nothing, np.zeros_like(push.ww), nothing, wq, www)
        cross = on.paired(x3) @ hx.T
        return x3._replace(x3=self._stationary(cross + cross.T + on.paired(push), hx.T))

    def _a_period_later(self, now: _ByTerm) -> _ByTerm:
        """From covariances with this period's terms, those with the next one's."""
        system, step = self._system, self._step
        q = now.q @ system.transition.T + inner(now.ww, system.motion.quadratic)
        later = _ByTerm(now.w @ step, q, substitute(now.ww, step, step))
        if now.www is None:
            return later
        return later._replace(
            x3=now.paired(self._x3_loadings()),
            wq=self._with_next_wq(now),
            www=substitute(now.www, step, step, step),
        )

    def mean(self, outputs: list[int]) -> np.ndarray:
        """(outputs,) in levels. The third order adds nothing to it."""
        system = self._system
        rule = system.outputs
        mean = system.steady + rule.linear[:, : system.size] @ self._x2_mean
        mean += np.tensordot(rule.quadratic, self._w_w) + rule.risk
        return np.where(self._lacking, np.nan, mean)[outputs]

    def autocovariances(self, outputs: list[int], lags: int) -> np.ndarray:
        """(lags + 1, outputs, outputs) each Cov(y_t, y_{t-k}), from k = 0."""
        loadings = self._loadings(self._system.outputs.rows(outputs))
        covariances = self._covariances(loadings)
        results = [loadings.paired(covariances)]
        np.fill_diagonal(results[0], np.maximum(np.diagonal(results[0]), 0.0))
        for _ in range(lags):
            covariances = self._a_period_later(covariances)
            results.append(loadings.paired(covariances))
        lacking = self._lacking[outputs]
        return np.where(lacking[:, None] | lacking[None], np.nan, results)


class StateMoments(NamedTuple):
    """All that the expected path depends on, of the law of last period's state.

    Attributes:
        x1, x2, x3: (size,) the means of its parts.
        x1_x1, x1_x2: (size, size) covariances.
    """

    x1: np.ndarray
    x2: np.ndarray
    x3: np.ndarray
    x1_x1: np.ndarray
    x1_x2: np.ndarray

    @classmethod
    def known(cls, state: np.ndarray) -> "StateMoments":
        """A given state, all of which counts as of the first order."""
        zero = np.zeros((len(state), len(state)))
        return cls(state, zero[0], zero[0], zero, zero)


def expected_path(
    system: PrunedSystem, state: StateMoments, impulse: np.ndarray
) -> Iterator[tuple[np.ndarray, StateMoments]]:
    """Period after period, the outputs' mean deviations and the state that is left.

    All shocks are random. `impulse` is the mean of the first period's.
    """
    size, motion = system.size, system.motion
    h, hx = motion.linear, system.transition
    while True:
        w = np.concatenate([state.x1, impulse])
        w_w = _cov_of_w(state.x1_x1, system.shock_cov)
        w_x2 = np.pad(state.x1_x2, ((0, len(impulse)), (0, 0)))
        with_next_x2 = w_x2 @ hx.T + 2 * w_w @ (motion.quadratic @ w).T
        products = (w_w + np.outer(w, w), w_x2 + np.outer(w, state.x2))
        means = []
        for rule in (system.outputs, motion):
            on_state = rule.linear[:, :size]
            second = on_state @ state.x2 + np.tensordot(rule.quadratic, products[0])
            third = np.zeros_like(second)
            if rule.cubic is not None:
                slope = np.tensordot(rule.cubic, products[0] + 2 * w_w)
                third = on_state @ state.x3 + (slope + rule.risk_slope) @ w
                third += 2 * np.tensordot(rule.quadratic[:, :, :size], products[1])
            means.append((rule.linear @ w, second + rule.risk, third))
        state = StateMoments(*means[1], h @ w_w @ h.T, h @ with_next_x2)
        yield np.sum(means[0], axis=0), state
        impulse = np.zeros_like(impulse)
