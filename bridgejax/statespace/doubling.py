"""The exact likelihood of a run of dates, in logarithmic depth.

All dates of a run have one pattern of missing values. Measure the state x from the
filter's mean and covariance at the start of the run. A stretch of dates is then the
potential

    exp(c + e'x - x'Jx/2) N(x_next; Ax + b, C),

where C may be negative definite. A, C and J depend only on the stretch's length, so
merging all pairs of neighbours costs one inverse and a few matrix products. Level k
holds the stretches of 2^k dates. The run is the product of one stretch for each binary
digit of its length.
"""

from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array, lax

from bridgejax.backend.linalg import epsilon, inverse, largest, symmetric, transposed
from bridgejax.backend.runtime import take
from bridgejax.statespace.kalman import Gain, Joint, gain
from bridgejax.statespace.system import Gaussian


class Run(NamedTuple):
    """Dates that share one pattern of missing values.

    Attributes:
        values: (rows, observables), zero where missing.
        observed: (observables,), one where present and zero where missing.
        length: the number of dates. Later rows are padding.
    """

    values: Array
    observed: Array
    length: Array


class _Level(NamedTuple):
    """The (size, size) matrices that all stretches of one length share."""

    A: Array
    C: Array
    J: Array


class _Stretches(NamedTuple):
    """The vectors that depend on the data: (size,) for each stretch."""

    b: Array
    e: Array


class _Merger(NamedTuple):
    """What it takes to merge two neighbours of one level, with G = (I + CJ)^-1.

    Attributes:
        level: the neighbours' matrices.
        At, GA, GC: A', GA and GC.
        log_det: of I + CJ.
    """

    level: _Level
    At: Array
    GA: Array
    GC: Array
    log_det: Array


class _Sum(NamedTuple):
    """The sum of the constants c, which ends as the log-likelihood.

    Attributes:
        total: the sum so far.
        magnitude: the sum of the absolute values of its quadratic terms.
    """

    total: Array
    magnitude: Array


class _Prefix(NamedTuple):
    """The result of the first dates of the run.

    Attributes:
        mean, cov: of the state after them, less those at the start of the run.
        constants: the sum so far.
    """

    mean: Array
    cov: Array
    constants: _Sum


def filter_run(
    joint: Joint, state: Gaussian, run: Run
) -> tuple[Gaussian, Array, Array]:
    """Filter a run of dates by doubling.

    Args:
        joint: the model.
        state: the law of the state before the first date.
        run: the data.

    Returns:
        The law of the last state, the log-likelihood, and an estimate of the rounding
        error of the log-likelihood.
    """
    chex.assert_shape(run.values, (None, len(run.observed)))
    cov = state.dense_cov
    identity = jnp.eye(len(cov))
    update = gain(joint, cov, run.observed)
    depth = len(run.values).bit_length() - 1

    first, dates, constants = _single_dates(joint, state, update, run)
    top, mergers = _double_levels(first, depth, identity)
    ends, constants = _merge_levels(dates, mergers, run.length, constants)
    levels = jax.tree.map(_append, mergers.level, top)
    whole = _chain_digits(levels, ends, run.length, constants, identity)

    rounding = _rounding_error(whole.constants, cov, update, top, mergers)
    last = Gaussian(state.mean + whole.mean, cov + symmetric(whole.cov))
    return last, whole.constants.total, rounding


def _append(stacked: Array, last: Array) -> Array:
    return jnp.concatenate([stacked, last[None]])


def _single_dates(
    joint: Joint, state: Gaussian, update: Gain, run: Run
) -> tuple[_Level, _Stretches, _Sum]:
    """Level zero: every date is a stretch, filtered as if it were the run's first."""
    count = len(run.observed)
    predicted = joint.intercept + joint.lagged @ state.mean
    errors = (run.values - predicted[None, :count]) @ transposed(update.whiten)
    design = update.whiten @ joint.lagged[:count]
    level = _Level(
        A=joint.lagged[count:] - update.gain @ design,
        C=update.cov - state.dense_cov,
        J=transposed(design) @ design,
    )

    revisions = errors @ transposed(update.gain)
    drift = predicted[count:] - state.mean
    dates = _Stretches(b=revisions + drift[None, :], e=errors @ design)

    in_run = jnp.arange(len(errors))[:, None] < run.length
    squares = jnp.sum(jnp.where(in_run, errors**2, 0.0)) / 2
    total = run.length * update.log_norm - squares
    return level, dates, _Sum(total, magnitude=squares)


def _double_levels(
    first: _Level, depth: int, identity: Array
) -> tuple[_Level, _Merger]:
    """The matrices of level `depth`, and the mergers of all lower levels, stacked."""

    def double(level: _Level, _: None) -> tuple[_Level, _Merger]:
        A, C, J = level
        G, log_det = inverse(identity + C @ J)
        GA = G @ A
        GC = G @ C
        At = transposed(A)
        doubled = _Level(A=A @ GA, C=A @ GC @ At + C, J=At @ (J @ GA) + J)
        return doubled, _Merger(level, At, GA, GC, log_det)

    return lax.scan(double, first, length=depth)


def _merge_levels(
    dates: _Stretches, mergers: _Merger, length: Array, constants: _Sum
) -> tuple[_Stretches, _Sum]:
    """Merge neighbours, level by level.

    Returns:
        The last whole stretch of each level, stacked, and the updated sum. That stretch
        is left without a partner if the level's binary digit of `length` is one.
    """
    depth = len(mergers.log_det)
    stretches = dates
    ends = []
    for level in range(depth + 1):
        count = length >> level
        last = jnp.maximum(count - 1, 0)
        ends.append(_Stretches(stretches.b[last], stretches.e[last]))
        if level < depth:
            merger = take(mergers, level)
            stretches, constants = _merge_pairs(stretches, merger, count, constants)
    return jax.tree.map(lambda *parts: jnp.stack(parts), *ends), constants


def _earlier_and_later(vectors: Array) -> tuple[Array, Array]:
    """The two members of each pair of neighbouring rows. An odd one out is dropped."""
    pairs = len(vectors) // 2
    paired = vectors[: 2 * pairs].reshape(pairs, 2, vectors.shape[1])
    return paired[:, 0], paired[:, 1]


def _merge_pairs(
    stretches: _Stretches, merger: _Merger, count: Array, constants: _Sum
) -> tuple[_Stretches, _Sum]:
    """Integrate out the state between neighbours. Only `count` stretches are data."""
    b1, b2 = _earlier_and_later(stretches.b)
    e1, e2 = _earlier_and_later(stretches.e)
    slope = e2 - b1 @ merger.level.J  # of the later one's exponent, at x = b1
    shift = slope @ merger.GC

    pairs = count // 2
    in_run = jnp.arange(len(b1))[:, None] < pairs
    terms = jnp.where(in_run, ((e2 + slope) * b1 + slope * shift) / 2, 0.0)
    log_dets = jnp.where(count > 1, pairs * merger.log_det / 2, 0.0)
    constants = _Sum(
        total=constants.total + (terms.sum() - log_dets),
        magnitude=constants.magnitude + jnp.abs(terms).sum(),
    )
    merged = _Stretches(b=(b1 + shift) @ merger.At + b2, e=slope @ merger.GA + e1)
    return merged, constants


def _chain_digits(
    levels: _Level, ends: _Stretches, length: Array, constants: _Sum, identity: Array
) -> _Prefix:
    """Pass through one stretch for each binary digit of `length`, longest first."""

    def take_digit(
        prefix: _Prefix, digit: tuple[Array, _Level, _Stretches]
    ) -> tuple[_Prefix, None]:
        count, level, stretch = digit

        def zero() -> _Prefix:
            return prefix

        def leading_one() -> _Prefix:
            # It starts from the reference state, where there is nothing to solve.
            return _Prefix(stretch.b, level.C, prefix.constants)

        def later_one() -> _Prefix:
            return _extend(prefix, level, stretch, identity)

        branch = (count & 1) * jnp.minimum(count, 2)
        return lax.switch(branch, (zero, leading_one, later_one)), None

    size = len(identity)
    counts = length >> jnp.arange(len(levels.A))
    empty = _Prefix(jnp.zeros(size), jnp.zeros((size, size)), constants)
    whole, _ = lax.scan(take_digit, empty, (counts, levels, ends), reverse=True)
    return whole


def _extend(
    prefix: _Prefix, level: _Level, stretch: _Stretches, identity: Array
) -> _Prefix:
    """The prefix followed by one more stretch."""
    G, log_det = inverse(identity + prefix.cov @ level.J)
    GC = G @ prefix.cov
    slope = stretch.e - level.J @ prefix.mean
    shift = GC @ slope
    terms = ((stretch.e + slope) * prefix.mean + slope * shift) / 2

    cov = level.A @ GC @ transposed(level.A) + level.C
    mean = level.A @ (prefix.mean + shift) + stretch.b
    constants = _Sum(
        total=prefix.constants.total + terms.sum() - log_det / 2,
        magnitude=prefix.constants.magnitude + jnp.abs(terms).sum(),
    )
    return _Prefix(mean, cov, constants)


def _rounding_error(
    constants: _Sum, cov: Array, update: Gain, top: _Level, mergers: _Merger
) -> Array:
    """An estimate of the log-likelihood's rounding error. It has no derivative."""
    # Terms of this magnitude cancel, and each is known only as well as the growth of
    # the matrices allows.
    variances = jnp.abs(jnp.diagonal(cov))
    information = jnp.abs(variances @ jnp.diagonal(top.J))
    growth = 1 + information + largest(mergers.GA) ** 2
    from_cancellation = constants.magnitude * growth

    # Nearly collinear forecast errors spoil the one gain that all dates share.
    precisions = jnp.sum(update.whiten**2, axis=0)
    collinearity = largest(precisions * update.variances)
    from_gain = jnp.abs(constants.total) * collinearity**2

    error = epsilon(constants.total) * (from_cancellation + from_gain)
    return lax.stop_gradient(error)
