"""Check a cloud against importance weights, which owe nothing to the sampler's moves.

Independent draws from a mixture fitted to the cloud are weighted by the posterior. If
the cloud is right, the weights have a light tail and give the cloud's own means.
"""

import dataclasses
import math

import numpy as np
from jax import Array

from bridgejax.backend.keys import fold_in
from bridgejax.backend.runtime import concatenate, to_numpy
from bridgejax.inference.rounds.paths import FromProposal
from bridgejax.smc import importance
from bridgejax.smc.particles import Particles

#: Vehtari et al. (2024) find weights with a larger Pareto shape unreliable.
_HEAVY_SHAPE = 0.7
#: A close proposal has the benefit of the doubt: two standard errors of the shape.
_SHAPE_MARGIN = 0.14
#: Whatever its shape, a tail is harmless if the weights are worth this share.
_AMPLE_SHARE = 0.3
#: A proposal is close if its weights, once clipped, are worth this share.
_CLOSE_SHARE = 0.06
#: Drawing stops once the weights are worth so many draws, an error of 2%, and so many
#: for each particle.
_ENOUGH = 2500
_ENOUGH_EACH = 1.2
_FEWEST_DRAWS = 8192
#: The particles that are taken to be worth one independent draw.
_DEPENDENCE = 5
#: Gaps count as real beyond so many standard errors.
_SIGNIFICANT = 4.0


@dataclasses.dataclass(frozen=True)
class Check:
    """What importance weights say about a cloud.

    Attributes:
        draws: the number of weights.
        effective_size: the equally weighted draws that they are worth.
        pareto_shape: that of their tail.
        log_integral: their estimate of the log integral of the posterior density.
        error: its standard error.
        disagreement: the largest gap between a weighted moment and the cloud's, in
            standard errors.
        close: whether the proposal was taken to be close, and the weights bear it out.
        largest: the largest weight's share of the total.
    """

    draws: int
    effective_size: float
    pareto_shape: float
    log_integral: float
    error: float
    disagreement: float
    close: bool = False
    largest: float = 0.0

    @property
    def ample(self) -> bool:
        """Whether the proposal is so close that the weights hardly vary."""
        return is_ample(self.effective_size, self.draws)

    @property
    def light_tailed(self) -> bool:
        """Whether the weights can be trusted to have seen all of the posterior."""
        if self.ample:
            return True
        is_trusted = self.close and self.effective_size > _ENOUGH / 5
        heavy = _HEAVY_SHAPE + _SHAPE_MARGIN * is_trusted
        return self.pareto_shape < heavy and self.effective_size > _ENOUGH / 10

    @property
    def understatement(self) -> float:
        """The factor by which `error` falls short when the weights vary a great deal.

        The sample variance of a Pareto tail is too low in most samples. This factor is
        no theorem: it was chosen to fit the errors measured in docs/accuracy.md.
        """
        if self.ample or not self.light_tailed:  # a heavy tail's estimates are pooled
            return 1.0
        return 1 / (1 - min(max(self.pareto_shape, 0.0), 0.5))

    @property
    def stated_error(self) -> float:
        """The error of `log_integral`, widened by that factor."""
        return self.understatement * self.error

    @property
    def precise(self) -> bool:
        """Whether a small `stated_error` is more than the luck of no large weight."""
        return self.light_tailed and self.effective_size > _ENOUGH / 2

    @property
    def agrees(self) -> bool:
        """Whether chance explains the gaps between the weights and the cloud."""
        return self.disagreement < _SIGNIFICANT

    @property
    def passes(self) -> bool:
        """Whether trustworthy weights confirm the cloud."""
        return self.light_tailed and self.agrees


def is_ample(effective_size: float, draws: int) -> bool:
    """Whether the weights of so many draws hardly vary."""
    return effective_size > _AMPLE_SHARE * draws


def is_close(log_weights: np.ndarray) -> bool:
    """Whether a cloud can be resampled from such (draws,) weights with no tempering."""
    worth = importance.effective_size(importance.clipped(log_weights))
    return worth > _CLOSE_SHARE * len(log_weights)


def weighted_draws(key: Array, path: FromProposal, count: int, most: int) -> Particles:
    """Draw `count` points at a time, until the weights suffice or there are `most`."""
    batches: list[Particles] = []
    enough = max(_ENOUGH, _ENOUGH_EACH * count)
    for batch in range(math.ceil(most / count)):
        batches.append(to_numpy(path.draw(fold_in(key, batch), count)))
        log_weights = np.concatenate([drawn.tilt for drawn in batches])
        plenty = len(log_weights) >= max(_FEWEST_DRAWS, 2 * count)
        if plenty and importance.effective_size(log_weights) > enough:
            break
    return concatenate(batches)


def _features(points: np.ndarray, cloud: np.ndarray) -> np.ndarray:
    """Each coordinate in the cloud's standard deviations, and its absolute value."""
    scores = (points - cloud.mean(axis=0)) / cloud.std(axis=0)
    return np.hstack([scores, np.abs(scores)])


def check(cloud: np.ndarray, draws: Particles, *, close: bool) -> Check:
    """Compare (particles, size) positions with draws whose tilt is their log weight."""
    log_weights = np.asarray(draws.tilt, float)
    weights = importance.normalised(log_weights)
    own = _features(cloud, cloud)
    others = _features(draws.position, cloud)
    means = weights @ others
    variances = weights**2 @ (others - means) ** 2
    variances += _DEPENDENCE * own.var(axis=0) / len(cloud)
    gaps = np.abs(means - own.mean(axis=0)) / np.sqrt(variances)
    return Check(
        draws=len(weights),
        effective_size=importance.effective_size(log_weights),
        pareto_shape=importance.pareto_shape(log_weights),
        log_integral=importance.log_mean(log_weights),
        error=importance.log_mean_error(log_weights),
        disagreement=float(gaps.max()),
        close=close and is_close(log_weights),
        largest=float(weights.max()),
    )


def clouds_agree(one: np.ndarray, other: np.ndarray) -> bool:
    """Whether chance explains the gaps between two clouds' means and spreads."""
    both = np.concatenate([one, other])
    first = _features(one, both)
    second = _features(other, both)
    variances = _DEPENDENCE * (first.var(axis=0) + second.var(axis=0)) / len(one)
    gaps = np.abs(first.mean(axis=0) - second.mean(axis=0)) / np.sqrt(variances)
    return bool(gaps.max() < _SIGNIFICANT)
