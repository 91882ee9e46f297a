"""The exact likelihood of a run of dates with one pattern of missing values, in logarithmic depth.

Measure the state from the filter's mean and covariance at the start of the run. A stretch of dates
is then the potential exp(c + e'x - x'Jx/2) N(x_next; Ax + b, C), where C may be negative definite.
A, C and J depend only on the stretch's length, so merging all neighbours costs one inverse and a few
matrix products. The run is the product of one stretch for each binary digit of its length.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from bridgejax.backend.linalg import epsilon, inverse, largest, symmetric, transposed
from bridgejax.statespace.kalman import Joint, gain
from bridgejax.statespace.system import Gaussian


class Run(NamedTuple):
    """Dates that share one pattern of missing values. Rows from `length` on are padding."""

    values: Array
    observed: Array
    length: Array


class _Level(NamedTuple):
    A: Array
    C: Array
    J: Array


def filter_run(
    joint: Joint, state: Gaussian, run: Run
) -> tuple[Gaussian, Array, Array]:
    """The last state, the log-likelihood, and an estimate of the rounding error of the latter."""
    assert state.cov is not None
    n, m = len(run.observed), len(state.mean)
    eye = jnp.eye(m)
    update = gain(joint, state.cov, run.observed)
    predicted = joint.intercept + joint.lagged @ state.mean
    errors = (run.values - predicted[None, :n]) @ transposed(update.whiten)
    design = update.whiten @ joint.lagged[:n]
    first = _Level(
        joint.lagged[n:] - update.gain @ design,
        update.cov - state.cov,
        transposed(design) @ design,
    )
    b = errors @ transposed(update.gain) + (predicted[n:] - state.mean)[None, :]
    e = errors @ design
    rows = jnp.arange(len(b))
    squares = jnp.sum(jnp.where(rows[:, None] < run.length, errors**2, 0.0)) / 2
    total, magnitude = run.length * update.log_norm - squares, squares

    def double(
        level: _Level, _: None
    ) -> tuple[_Level, tuple[_Level, Array, Array, Array, Array]]:
        A, C, J = level
        G, log_det = inverse(eye + C @ J)
        GA, GC, At = G @ A, G @ C, transposed(A)
        return _Level(A @ GA, A @ GC @ At + C, At @ (J @ GA) + J), (
            level,
            At,
            GA,
            GC,
            log_det,
        )

    depth = len(b).bit_length() - 1
    top, (levels, Ats, GAs, GCs, log_dets) = lax.scan(double, first, length=depth)
    leftovers = []
    for k in range(depth + 1):
        count = run.length >> k
        leftovers.append((b[jnp.maximum(count - 1, 0)], e[jnp.maximum(count - 1, 0)]))
        if k == depth:
            break
        pairs = len(b) // 2
        b, e = b[: 2 * pairs].reshape(pairs, 2, m), e[: 2 * pairs].reshape(pairs, 2, m)
        b1, b2, e1, e2 = b[:, 0], b[:, 1], e[:, 0], e[:, 1]
        r = e2 - b1 @ levels.J[k]
        shift = r @ GCs[k]
        terms = jnp.where(
            rows[:pairs, None] < count // 2, ((e2 + r) * b1 + r * shift) / 2, 0.0
        )
        total += terms.sum() - jnp.where(count > 1, count // 2 * log_dets[k] / 2, 0.0)
        magnitude += jnp.abs(terms).sum()
        b, e = (b1 + shift) @ Ats[k] + b2, r @ GAs[k] + e1

    def absorb(
        carry: tuple[Array, ...], level: _Level, b: Array, e: Array
    ) -> tuple[Array, ...]:
        mean, cov, total, magnitude = carry
        G, log_det = inverse(eye + cov @ level.J)
        GC, r = G @ cov, e - level.J @ mean
        shift = GC @ r
        terms = ((e + r) * mean + r * shift) / 2
        cov = level.A @ GC @ transposed(level.A) + level.C
        return (
            level.A @ (mean + shift) + b,
            cov,
            total + terms.sum() - log_det / 2,
            magnitude + jnp.abs(terms).sum(),
        )

    def digit(
        carry: tuple[Array, ...], item: tuple[Array, _Level, Array, Array]
    ) -> tuple[tuple[Array, ...], None]:
        count, level, b, e = item
        # The leading digit starts from the reference state, where there is nothing to solve.
        branches = (
            lambda: carry,
            lambda: (b, level.C, *carry[2:]),
            lambda: absorb(carry, level, b, e),
        )
        return lax.switch((count & 1) * jnp.minimum(count, 2), branches), None

    levels = _Level(
        *(
            jnp.concatenate([lower, upper[None]])
            for lower, upper in zip(levels, top, strict=True)
        )
    )
    items = (
        run.length >> jnp.arange(depth + 1),
        levels,
        *(jnp.stack(part) for part in zip(*leftovers, strict=True)),
    )
    carry = (jnp.zeros(m), jnp.zeros((m, m)), total, magnitude)
    (mean, cov, total, magnitude), _ = lax.scan(digit, carry, items, reverse=True)
    # Terms of this magnitude cancel, and each is known only as well as the matrices' growth allows.
    variances = jnp.abs(jnp.diagonal(state.cov))
    growth = 1 + jnp.abs(variances @ jnp.diagonal(top.J)) + largest(GAs) ** 2
    # Nearly collinear forecast errors spoil the one gain that every date of the run shares.
    collinearity = largest(jnp.sum(update.whiten**2, axis=0) * update.variances)
    rounding = lax.stop_gradient(
        epsilon(total) * (magnitude * growth + jnp.abs(total) * collinearity**2)
    )
    return Gaussian(state.mean + mean, state.cov + symmetric(cov)), total, rounding
