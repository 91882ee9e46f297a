"""A mixture of Student-t laws fitted to a weighted cloud: the reference for moves and for the evidence."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaln, logsumexp

from bridgejax.backend.linalg import epsilon, transposed, whitener

_FEWEST_DOF, _MOST_DOF = 5, 50
_EVEN = 0.15  # of the weight is spread evenly, so that a small mode keeps receiving proposals
_SEED_SHARE = 0.005  # of the weight, for a component that is tried out


def most_dof(size: int) -> int:
    """The most degrees of freedom that a mixture in `size` dimensions can have."""
    return min(_FEWEST_DOF + size, _MOST_DOF)


class Mixture(NamedTuple):
    """Components share a whole number of degrees of freedom."""

    log_weights: Array
    means: Array
    roots: Array  # factors of the scale matrices
    whiten: Array  # their inverses
    log_dets: Array
    dof: Array

    @property
    def size(self) -> int:
        """The dimension."""
        return self.means.shape[-1]

    def distances(self, points: Array) -> Array:
        """Squared Mahalanobis distances, as (components, points)."""
        return jnp.sum(
            ((points[None] - self.means[:, None]) @ jax.vmap(transposed)(self.whiten))
            ** 2,
            axis=2,
        )

    def log_joint(self, distances: Array) -> Array:
        """The log density of each component and point together."""
        half = (self.dof + self.size) / 2
        norm = (
            gammaln(half)
            - gammaln(self.dof / 2)
            - self.size / 2 * jnp.log(self.dof * jnp.pi)
            - self.log_dets / 2
        )
        return (self.log_weights + norm)[:, None] - half * jnp.log1p(
            distances / self.dof
        )

    def log_prob(self, points: Array) -> Array:
        """The log density of each point."""
        return logsumexp(self.log_joint(self.distances(points)), axis=0)

    def step(self, key: Array, points: Array, lengths: Array, fresh: Array) -> Array:
        """A move that is reversible for the mixture; where `fresh`, an independent draw from it.

        Each point picks a component by its responsibility and takes a preconditioned Crank-Nicolson step
        of the given length, between zero and one, with that component's scale drawn given the point.
        """
        keys, count = jax.random.split(key, 2), len(points)
        distances = self.distances(points)
        odds = jnp.where(
            fresh[None], self.log_weights[:, None], self.log_joint(distances)
        )
        component = jax.random.categorical(keys[0], odds, axis=0)
        most = self.size + most_dof(self.size)
        noise = jax.random.normal(keys[1], (count, self.size + most))
        used = (
            jnp.arange(most)[None]
            < (self.dof + jnp.where(fresh, 0, self.size))[:, None]
        )
        chi_square = jnp.sum(jnp.where(used, noise[:, self.size :] ** 2, 0.0), axis=1)
        scale = jnp.sqrt(
            (self.dof + jnp.where(fresh, 0.0, distances[component, jnp.arange(count)]))
            / chi_square
        )
        shocks = (noise[None, :, : self.size] @ jax.vmap(transposed)(self.roots))[
            component, jnp.arange(count)
        ]
        lengths, centre = jnp.where(fresh, 1.0, lengths)[:, None], self.means[component]
        return (
            centre
            + jnp.sqrt(1 - lengths**2) * (points - centre)
            + lengths * scale[:, None] * shocks
        )

    def sample(self, key: Array, count: int) -> Array:
        """Independent draws."""
        return self.step(
            key, jnp.zeros((count, self.size)), jnp.ones(count), jnp.ones(count, bool)
        )


def moments(points: Array, weights: Array) -> tuple[Array, Array]:
    """The mean and covariance under normalised weights."""
    mean = weights @ points
    centred = points - mean[None]
    return mean, transposed(centred * weights[:, None]) @ centred


def regularised(cov: Array, share: Array | float = 0.0) -> Array:
    """A proposal covariance that stays invertible, with `share` of its correlations removed."""
    variances = jnp.diagonal(cov)
    return (1 - share) * cov + jnp.diag(
        (share + 100 * epsilon(cov)) * variances + epsilon(cov) ** 2
    )


def _maximise(points: Array, shares: Array, count: Array, dof: Array) -> Mixture:
    """Components from weighted responsibilities, each shrunk towards the pooled covariance."""
    size, totals = points.shape[1], shares.sum(axis=1) + epsilon(points)
    means, covs = jax.vmap(moments, (None, 0))(points, shares / totals[:, None])
    pooled = regularised(jnp.tensordot(totals, covs, 1), size / (size + 4 * count))
    # A component's size takes far fewer points to learn than its shape.
    points_in, undo = count * totals, whitener(pooled)[0]
    sizes = (
        points_in * jnp.sum(covs * (transposed(undo) @ undo)[None], axis=(1, 2)) / size
        + 4
    ) / (points_in + 4)
    trust = (points_in / (points_in + 4 * size))[:, None, None]
    scales = (
        (trust * covs + (1 - trust) * sizes[:, None, None] * pooled[None])
        * (dof - 2)
        / dof
    )
    whiten, log_dets = jax.vmap(whitener)(scales)
    return Mixture(
        jnp.log((1 - _EVEN) * totals / totals.sum() + _EVEN / len(totals)),
        means,
        scales @ whiten.mT,
        whiten,
        log_dets,
        dof,
    )


def _split_heaviest(points: Array, shares: Array, into: Array) -> Array:
    """Give component `into` one half of the heaviest component, cut across its longest axis."""
    heaviest = jnp.argmax(shares.sum(axis=1))
    own = shares[heaviest] + jnp.where(into == heaviest, 0.0, shares[into])
    mean, cov = moments(points, shares[heaviest] / shares[heaviest].sum())
    sd = jnp.sqrt(jnp.diagonal(regularised(cov)))
    correlation = cov / jnp.outer(sd, sd)
    # Separated modes correlate the coordinates in which they differ; with one such coordinate, it is the widest.
    axis = lax.fori_loop(
        0, 6, lambda _, v: correlation @ v / jnp.linalg.norm(v), (sd / sd.max()) ** 4
    )
    side = (points - mean[None]) @ (axis / sd) > 0
    return (
        shares.at[heaviest]
        .set(jnp.where(side, own, 0.0))
        .at[into]
        .set(jnp.where(side, 0.0, own))
    )


def blank(components: int, size: int) -> Mixture:
    """A mixture from which `fit` starts afresh."""
    eye = jnp.broadcast_to(jnp.eye(size), (components, size, size))
    log_weights = jnp.where(jnp.arange(components) == 0, 0.0, -jnp.inf)
    return Mixture(
        log_weights,
        jnp.zeros((components, size)),
        eye,
        eye,
        jnp.zeros(components),
        jnp.full((), _FEWEST_DOF, float),
    )


def _reseed(points: Array, shares: Array, mixture: Mixture, shortfall: Array) -> Array:
    """Give the least useful component the neighbourhood of the point that the mixture covers worst."""
    weights = shares.sum(axis=0)
    own = jnp.minimum(
        shares / jnp.maximum(weights, jnp.finfo(weights.dtype).tiny)[None], 1 - 1e-6
    )
    spare = jnp.argmax(
        jnp.log1p(-own) @ weights - jnp.log1p(-jnp.exp(mixture.log_weights))
    )
    seed = points[jnp.argmax(jnp.where(weights > 0, shortfall, -jnp.inf))]
    whiten = mixture.whiten[jnp.argmax(mixture.log_weights)]
    distances = jnp.sum(((points - seed[None]) @ transposed(whiten)) ** 2, axis=1)
    radii = distances.mean() * 0.8 ** jnp.arange(64)
    near = (
        distances
        < radii[
            jnp.maximum(
                jnp.sum((distances[None] < radii[:, None]) @ weights > _SEED_SHARE) - 1,
                0,
            )
        ]
    )
    others = shares.at[spare].set(0.0) + jnp.finfo(weights.dtype).tiny
    return (
        jnp.where(near[None], 0.0, others / others.sum(axis=0)[None] * weights[None])
        .at[spare]
        .set(near * weights)
    )


def fit(
    points: Array,
    log_weights: Array,
    start: Mixture,
    iterations: Any,
    log_target: Array | None = None,
    explore: Any = False,
) -> Mixture:
    """Improve `start` by expectation-maximisation. A component that has emptied is used to split the heaviest.

    With `explore`, it then tries a component where `log_target` most exceeds the mixture, and keeps it if the
    fit is better. A small mode that no component covers would not be explored, and would die out.
    """
    weights, size, several = (
        jax.nn.softmax(log_weights),
        start.size,
        len(start.means) > 1,
    )
    points = jnp.where(weights[:, None] > 0, points, 0.0)
    count = 1 / jnp.sum(weights**2)

    def improve(
        turn: Array, state: tuple[Mixture, Mixture, Array]
    ) -> tuple[Mixture, Mixture, Array]:
        mixture, best, best_score = state
        distances = mixture.distances(points)
        log_joint = mixture.log_joint(distances)
        log_fit = logsumexp(log_joint, axis=0)
        shares, score = (
            jnp.exp(log_joint - log_fit[None]) * weights[None],
            weights @ log_fit,
        )
        keep = (turn <= iterations) | (score > best_score + 0.01)
        best, best_score = jax.tree.map(
            lambda new, old: jnp.where(keep, new, old),
            (mixture, score),
            (best, best_score),
        )
        totals = shares.sum(axis=1)
        # Mardia's kurtosis of a Student-t law is (dof - 2) / (dof - 4) times that of a normal one. In few
        # dimensions heavy tails cost little, and they let a cloud that is too narrow spread out.
        spread = jnp.sum(shares * distances, axis=1) / (
            totals + epsilon(points)
        ) + epsilon(points)
        kurtosis = (
            jnp.sum(shares * (distances / spread[:, None]) ** 2) * size / (size + 2)
        )
        dof = jnp.clip(
            jnp.round(4 + 2 / jnp.maximum(kurtosis - 1, 1e-3)),
            _FEWEST_DOF,
            most_dof(size),
        )
        if several:
            empty = totals.min() * count < 2 + size / 4
            shares = lax.cond(
                empty,
                lambda: _split_heaviest(points, shares, jnp.argmin(totals)),
                lambda: shares,
            )
        if several and log_target is not None:
            shares = lax.cond(
                turn == iterations,
                lambda: _reseed(points, shares, mixture, log_target - log_fit),
                lambda: shares,
            )
        return _maximise(points, shares, count, dof), best, best_score

    explore = several & jnp.asarray(explore)
    last, best, _ = lax.fori_loop(
        0,
        iterations + 3 * explore,
        improve,
        (start, start, jnp.full((), -jnp.inf, float)),
    )
    return jax.tree.map(
        lambda tried, plain: jnp.where(explore, tried, plain), best, last
    )
