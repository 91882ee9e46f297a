"""The evidence of a VAR by the number of its lags."""

import numpy as np
import pandas as pd

from bridgejax.backend.runtime import computing
from bridgejax.errors import ModelError
from bridgejax.families.protocol import Family
from bridgejax.inference.likelihood import as_model


@computing()
def lag_evidence(model: Family, data: pd.DataFrame) -> pd.DataFrame:
    """The evidence of a `bvar` with each number of lags up to its own.

    All explain the same rows: those that the longest counts, less any that touch a
    missing value. Each chooses its own hyperparameters.

    Args:
        model: from `bvar`, with the most lags to try.
        data: a DataFrame with a column for each observable.

    Returns:
        A row for each number of lags, with its `log_evidence`, its `probability` if all
        are equally likely beforehand, and the hyperparameters that were chosen.

    Raises:
        ModelError: if the model is of another kind, or has no evidence.
        DataError: if the data do not suit the model.

    Examples:
        >>> import bridgejax as bj
        >>> model = bj.models.bvar(["inflation", "ffr"], 3)
        >>> bj.evaluation.lag_evidence(model, bj.datasets.us_macro()).index.tolist()
        [1, 2, 3]
    """
    table = as_model(model).table(data)
    shorter = model.by_lags(table)
    if not shorter or not model.evidence_is_comparable:
        raise ModelError(
            "lag_evidence needs a bvar without steady_state, floor, volatility or "
            "mixed frequencies, which have no evidence."
        )
    model.check_data(table)
    model.check_fit(table)
    rows = {}
    for lags, each in shorter.items():
        exact = each.exact(table)
        assert exact is not None
        rows[lags] = {"log_evidence": exact.log_evidence, **exact.diagnostics}
    result = pd.DataFrame(rows).T.rename_axis("lags")
    log_evidence = result["log_evidence"].to_numpy()
    result.insert(
        1, "probability", np.exp(log_evidence - np.logaddexp.reduce(log_evidence))
    )
    return result
