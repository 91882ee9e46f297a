"""Normal laws given that some of their entries are at or below a floor.

Each such entry in turn is drawn from its truncated law, and the others are conditioned
on it (the GHK construction). The product of the probabilities is the weight.
"""

from typing import NamedTuple

import numpy as np


class Censored(NamedTuple):
    """Several normal laws in place of each one.

    Attributes:
        log_weights: (laws, repeats) whose mean in levels is the probability of the
            floors. It is exact for one floor.
        means: (laws, repeats, other entries).
        covs: (laws, other entries, other entries), which the repeats share.
    """

    log_weights: np.ndarray
    means: np.ndarray
    covs: np.ndarray


def given_floors(
    means: np.ndarray, covs: np.ndarray, floors: np.ndarray, repeats: int
) -> Censored:
    """The laws of the other entries, if the first ones are at or below their floors.

    Args:
        means, covs: (laws, entries) and (laws, entries, entries).
        floors: those of the first entries.
        repeats: the number of stratified draws of those entries for each law.
    """
    from scipy.special import log_ndtr, ndtri_exp  # here, because it is slow to import

    generator = np.random.default_rng(0)
    shape = (len(means), repeats)
    strata = np.broadcast_to(np.arange(1, repeats + 1), shape)
    log_weights = np.zeros(shape)
    means = means[:, None].repeat(repeats, axis=1)
    for floor in floors:
        sds = np.sqrt(covs[:, :1, 0])
        log_masses = log_ndtr((floor - means[:, :, 0]) / sds)
        levels = (
            generator.permuted(strata, axis=1) - generator.random(shape)
        ) / repeats
        whitened = ndtri_exp(log_masses + np.log(levels))
        loadings = covs[:, 1:, 0] / sds
        log_weights += log_masses
        means = means[:, :, 1:] + whitened[:, :, None] * loadings[:, None]
        covs = covs[:, 1:, 1:] - loadings[:, :, None] * loadings[:, None]
    return Censored(log_weights, means, covs)
