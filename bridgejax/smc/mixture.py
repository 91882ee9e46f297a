"""A mixture of Student-t laws, and its fit to weighted points.

It is the reference for the default kernel's moves and for the evidence. In the fit,
`shares` are (components, points): each point's weight, divided among the components by
their responsibility for it. *Columns* are points as (size, points), whose long rows are
quicker to work on.
"""

import functools
import math
from typing import NamedTuple

import chex
import jax
from jax import Array

from bridgejax.backend import arrays
from bridgejax.backend.arrays import (
    bookkeeping,
    for_each,
    log_gamma,
    logsumexp,
    softmax,
    transposed,
    whitener,
    xp,
)
from bridgejax.backend.keys import split
from bridgejax.backend.linalg import epsilon
from bridgejax.backend.loops import either, repeat
from bridgejax.smc.covariance import moments, regularised, shrunk_to_pooled

#: Bounds on the degrees of freedom. In few dimensions the upper one is lower still:
#: heavy tails cost little there, and they let a cloud that is too narrow spread out.
_FEWEST_DOF = 5
_MOST_DOF = 50
#: So much of the weight is spread evenly, so that a small mode keeps getting proposals.
_EVEN_SHARE = 0.15
_POWER_ITERATIONS = 6
#: A trial component starts with this share of the weight and gets so many iterations.
#: It is kept if the mean log density rises by the margin.
_TRIAL_SHARE = 0.005
_TRIAL_ITERATIONS = 3
_TRIAL_MARGIN = 0.01
#: Its points lie in one of so many nested balls, whose squared radii fall by the ratio.
_BALLS = 64
_BALL_RATIO = 0.8


def most_dof(size: int) -> int:
    """The most degrees of freedom that a mixture in `size` dimensions can have."""
    return min(_FEWEST_DOF + size, _MOST_DOF)


def choose(log_odds: Array, chance: Array) -> Array:
    """A row of (choices, points or 1) log odds for each of (points,) uniform draws."""
    bounds = xp.cumsum(softmax(log_odds, axis=0), axis=0)[:-1]
    return xp.sum(chance[None] >= bounds, axis=0)


class StepNoise(NamedTuple):
    """The random numbers of a move.

    Attributes:
        chance: (points,) uniform, to choose a component.
        shocks: (points, size) standard normal.
        squares: (points, enough) of others, to sum to a chi-square.
    """

    chance: Array
    shocks: Array
    squares: Array

    @classmethod
    def draw(cls, key: Array, count: int, size: int) -> "StepNoise":
        """For `count` points."""
        chance_key, normal_key = split(key)
        normals = arrays.normal(normal_key, count, 2 * size + most_dof(size))
        chance = arrays.uniform(chance_key, count)
        return cls(chance, normals[:, :size], normals[:, size:] ** 2)

    def chi_square(self, dof: Array) -> Array:
        """(points,) draws, with (points,) whole degrees of freedom."""
        used = xp.arange(self.squares.shape[1])[None] < dof[:, None]
        return xp.sum(self.squares * used, axis=1)


class Mixture(NamedTuple):
    """A mixture of Student-t laws. Its methods take (points, size) arrays.

    Attributes:
        log_weights: (components,), normalised.
        means: (components, size).
        roots: (components, size, size), factors of the scale matrices.
        whiten: (components, size, size), the inverses of those factors.
        log_dets: (components,), of the scale matrices.
        dof: the degrees of freedom of all: a whole number, up to `most_dof(size)`.
    """

    log_weights: Array
    means: Array
    roots: Array
    whiten: Array
    log_dets: Array
    dof: Array

    @property
    def size(self) -> int:
        """The dimension."""
        return self.means.shape[-1]

    def distances(self, columns: Array) -> Array:
        """Squared Mahalanobis distances, as (components, points)."""
        chex.assert_shape(columns, (self.size, None))

        def from_component(mean: Array, whiten: Array) -> Array:
            whitened = whiten @ (columns - mean[:, None])
            return xp.einsum("ip,ip->p", whitened, whitened)

        return for_each(from_component, self.means, self.whiten)

    def log_joint(self, distances: Array) -> Array:
        """The log density of each component and point together, from `distances`."""
        power = (self.dof + self.size) / 2
        log_norms = (
            log_gamma(power)
            - log_gamma(self.dof / 2)
            - self.size / 2 * xp.log(self.dof * math.pi)
            - self.log_dets / 2
        )
        at_means = (self.log_weights + log_norms)[:, None]
        return at_means - power * xp.log1p(distances / self.dof)

    def log_prob(self, points: Array) -> Array:
        """The log density of each point."""
        distances = self.distances(transposed(points))
        return logsumexp(self.log_joint(distances), axis=0)

    def step(
        self, noise: StepNoise, points: Array, lengths: Array, fresh: Array
    ) -> Array:
        """A move that is reversible for the mixture.

        Each point picks a component by its responsibility, draws that component's scale
        given the point, and takes a preconditioned Crank-Nicolson step. Its length lies
        between zero and one. Where `fresh`, the point is drawn independently instead.
        """
        count = len(points)
        chex.assert_shape([lengths, fresh], (count,))
        distances = self.distances(transposed(points))
        log_joint = self.log_joint(distances)
        log_odds = xp.where(fresh[None], self.log_weights[:, None], log_joint)
        component = choose(log_odds, noise.chance)

        distance = xp.where(fresh, 0.0, distances[component, xp.arange(count)])
        chi_square = noise.chi_square(self.dof + xp.where(fresh, 0, self.size))
        scale = xp.sqrt((self.dof + distance) / chi_square)

        lengths = xp.where(fresh, 1.0, lengths)[:, None]
        centre = self.means[component]
        kept = xp.sqrt(1 - lengths**2) * (points - centre)
        return centre + kept + lengths * scale[:, None] * self._shocks(noise, component)

    def draws(self, noise: StepNoise) -> Array:
        """(points, size) independent draws."""
        component = choose(self.log_weights[:, None], noise.chance)
        scale = xp.sqrt(self.dof / noise.chi_square(self.dof[None]))
        return self.means[component] + scale[:, None] * self._shocks(noise, component)

    def sample(self, key: Array, count: int) -> Array:
        """(count, size) independent draws."""
        return self.draws(StepNoise.draw(key, count, self.size))

    def _shocks(self, noise: StepNoise, component: Array) -> Array:
        """(points, size) normal draws, each with its own component's scale matrix."""
        shocks = for_each(lambda root: noise.shocks @ transposed(root), self.roots)
        return shocks[component, xp.arange(len(component))]


@functools.partial(bookkeeping, static=("components", "size"))
def blank(components: int, size: int) -> Mixture:
    """A mixture from which `fit` starts afresh: all but one component are empty."""
    identities = xp.broadcast_to(xp.eye(size), (components, size, size))
    return Mixture(
        log_weights=xp.log(xp.eye(components)[0]),
        means=xp.zeros((components, size)),
        roots=identities,
        whiten=identities,
        log_dets=xp.zeros(components),
        dof=xp.full((), _FEWEST_DOF, float),
    )


class _Search(NamedTuple):
    """The state of `fit`.

    Attributes:
        latest: the result of the last iteration.
        best: the mixture from before the trial, until a later one beats it.
        best_score: its mean log density.
    """

    latest: Mixture
    best: Mixture
    best_score: Array


@bookkeeping
def fit(
    points: Array,
    log_weights: Array,
    start: Mixture,
    iterations: Array | int,
    log_target: Array | None = None,
    explore: Array | bool = False,
) -> Mixture:
    """Improve a mixture by expectation-maximisation, on weighted (points, size).

    With `explore` it then tries a component where `log_target`, the points' own log
    density, most exceeds the mixture, and keeps it if the fit is better. A small mode
    that no component covers would not be explored, and would die out.
    """
    chex.assert_shape(points, (len(log_weights), start.size))
    several = len(start.means) > 1
    weights = softmax(log_weights)
    rows = (points, weights, log_target)
    points, weights, log_target = arrays.at_least(weights > 0, rows)
    columns = transposed(xp.where(weights[:, None] > 0, points, 0.0))
    effective = 1 / xp.sum(weights**2)

    def improve(turn: Array, search: _Search) -> _Search:
        mixture = search.latest
        distances = mixture.distances(columns)
        log_joint = mixture.log_joint(distances)
        log_fit = logsumexp(log_joint, axis=0)
        shares = xp.exp(log_joint - log_fit[None]) * weights[None]
        score = weights @ log_fit
        keep = (turn <= iterations) | (score > search.best_score + _TRIAL_MARGIN)
        best = _either(keep, mixture, search.best)
        best_score = xp.where(keep, score, search.best_score)

        totals = shares.sum(axis=1)
        dof = _degrees_of_freedom(shares, totals, distances, start.size)
        if several:
            shares = _refill_empty(columns, shares, totals, effective)
        if several and log_target is not None:
            shares = either(
                turn == iterations,
                lambda: _start_trial(columns, shares, mixture, log_target - log_fit),
                lambda: shares,
            )
        return _Search(_maximise(columns, shares, effective, dof), best, best_score)

    explore = several & xp.asarray(explore)
    turns = iterations + _TRIAL_ITERATIONS * explore
    search = _Search(start, start, xp.full((), -xp.inf, float))
    search = repeat(turns, improve, search)
    return _either(explore, search.best, search.latest)


def _either(condition: Array, chosen: Mixture, other: Mixture) -> Mixture:
    return jax.tree.map(lambda a, b: xp.where(condition, a, b), chosen, other)


def _first_highest(values: Array) -> Array:
    """`argmax`, but rounding does not choose between equal components."""
    return xp.argmax(values >= values.max() - epsilon(values) ** 0.75)


def _degrees_of_freedom(
    shares: Array, totals: Array, distances: Array, size: int
) -> Array:
    """Match Mardia's kurtosis, which is (dof - 2) / (dof - 4) times a normal law's."""
    tiny = epsilon(distances)
    mean_distances = xp.sum(shares * distances, axis=1) / (totals + tiny) + tiny
    relative = distances / mean_distances[:, None]
    kurtosis = xp.sum(shares * relative**2) * size / (size + 2)
    dof = xp.round(4 + 2 / xp.maximum(kurtosis - 1, 1e-3))
    return xp.clip(dof, _FEWEST_DOF, most_dof(size))


def _maximise(columns: Array, shares: Array, effective: Array, dof: Array) -> Mixture:
    """The components that fit their shares, out of so many `effective` points."""
    totals = shares.sum(axis=1) + epsilon(columns)
    means, covs = for_each(lambda own: moments(columns, own), shares / totals[:, None])
    scales = shrunk_to_pooled(covs, totals, effective) * (dof - 2) / dof
    whiten, log_dets = for_each(whitener, scales)
    weights = (1 - _EVEN_SHARE) * totals / totals.sum() + _EVEN_SHARE / len(totals)
    return Mixture(xp.log(weights), means, scales @ whiten.mT, whiten, log_dets, dof)


def _refill_empty(
    columns: Array, shares: Array, totals: Array, effective: Array
) -> Array:
    """New shares in which a component that has emptied is used to split another."""
    fewest_points = 2 + len(columns) / 4
    return either(
        totals.min() * effective < fewest_points,
        lambda: _split_heaviest(columns, shares, _first_highest(-totals)),
        lambda: shares,
    )


def _split_heaviest(columns: Array, shares: Array, into: Array) -> Array:
    """Give component `into` one half of the heaviest, cut across its longest axis."""
    heaviest = _first_highest(shares.sum(axis=1))
    own = shares[heaviest]
    together = own + xp.where(into == heaviest, 0.0, shares[into])
    mean, cov = moments(columns, own / own.sum())
    sd = xp.sqrt(xp.diagonal(regularised(cov)))
    correlation = cov / xp.outer(sd, sd)

    # Separated modes correlate the coordinates in which they differ. If there is only
    # one such coordinate it is the widest, so the search for the axis starts there.
    def iterate(_: int, axis: Array) -> Array:
        return correlation @ axis / xp.linalg.norm(axis)

    axis = repeat(_POWER_ITERATIONS, iterate, (sd / sd.max()) ** 4)
    above = (axis / sd) @ (columns - mean[:, None]) > 0
    shares = _with_row(shares, heaviest, xp.where(above, together, 0.0))
    return _with_row(shares, into, xp.where(above, 0.0, together))


def _with_row(shares: Array, component: Array, own: Array) -> Array:
    return xp.where(xp.arange(len(shares))[:, None] == component, own[None], shares)


def _start_trial(
    columns: Array, shares: Array, mixture: Mixture, shortfall: Array
) -> Array:
    """Give the least useful component the points around the worst covered one.

    `shortfall` is (points,): the target's log density less the mixture's.
    """
    weights = shares.sum(axis=0)
    tiny = xp.finfo(weights.dtype).tiny
    responsibilities = shares / xp.maximum(weights, tiny)[None]
    responsibilities = xp.minimum(responsibilities, 1 - 1e-6)
    # The change in mean log density, were a component dropped and the rest rescaled.
    log_remaining = xp.log1p(-responsibilities) @ weights
    spare = _first_highest(log_remaining - xp.log1p(-xp.exp(mixture.log_weights)))

    worst = columns[:, xp.argmax(xp.where(weights > 0, shortfall, -xp.inf))]
    whiten = mixture.whiten[xp.argmax(mixture.log_weights)]
    whitened = whiten @ (columns - worst[:, None])
    near = _nearest(xp.sum(whitened**2, axis=0), weights)

    others = _with_row(shares, spare, xp.zeros_like(weights)) + tiny
    others = others / others.sum(axis=0)[None] * weights[None]
    return _with_row(xp.where(near[None], 0.0, others), spare, near * weights)


def _nearest(distances: Array, weights: Array) -> Array:
    """Which points lie in the smallest ball that holds a trial's share of weight."""
    radii = weights @ distances * _BALL_RATIO ** xp.arange(_BALLS)
    masses = (distances[None] < radii[:, None]) @ weights
    smallest = xp.maximum(xp.sum(masses > _TRIAL_SHARE) - 1, 0)
    return distances < radii[smallest]
