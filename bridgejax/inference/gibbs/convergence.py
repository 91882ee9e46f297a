"""R-hat and effective draws, on ranks, as Vehtari et al. (2021) advise."""

from collections.abc import Mapping

import numpy as np
import pandas as pd


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    """(numbers, chains, draws) with each draw replaced by its rank's normal score.

    Fat tails then cannot hide that chains disagree.
    """
    from scipy.special import ndtri  # here, because it is slow to import

    flat = draws.reshape(len(draws), -1)
    count = flat.shape[1]
    scores = ndtri((np.arange(count) + 0.625) / (count + 0.25))
    order = np.argsort(flat, axis=1)
    # Tied draws, as of a chain that is stuck, share the score of the first of them.
    ordered = np.take_along_axis(flat, order, axis=1)
    is_new = np.diff(ordered, axis=1, prepend=-np.inf) > 0
    first = np.maximum.accumulate(np.where(is_new, np.arange(count), 0), axis=1)
    ranked = np.empty(flat.shape)
    np.put_along_axis(ranked, order, scores[first], axis=1)
    return ranked.reshape(draws.shape)


def convergence(draws: Mapping[str, np.ndarray]) -> pd.DataFrame:
    """The worst `r_hat` and `effective_draws` among the numbers of each parameter.

    Args:
        draws: for each parameter, (chains, draws, ...). Constants are passed over.
    """
    from numpyro.diagnostics import effective_sample_size, split_gelman_rubin

    rows = {}
    for name, values in draws.items():
        numbers = np.moveaxis(values.reshape(*values.shape[:2], -1), 2, 0)
        numbers = numbers[np.ptp(numbers, axis=(1, 2)) > 0]
        if len(numbers):
            scores = np.moveaxis(_normal_scores(numbers), 0, 2)
            with np.errstate(divide="ignore", invalid="ignore"):
                r_hat = split_gelman_rubin(scores).max()
                effective = effective_sample_size(scores).min()
            rows[name] = {"r_hat": r_hat, "effective_draws": effective}
    return pd.DataFrame(rows).T.rename_axis("parameter")
