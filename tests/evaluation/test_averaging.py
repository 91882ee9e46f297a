import numpy as np
import pandas as pd
import pytest

import bridgejax as bj
from tests import grids
from tests.support import (
    VAR_DATA,
    key,
    noise_posterior,
    var_posterior,
)


@pytest.mark.long
def test_a_probability_at_a_floor_is_not_compared_with_a_density():
    model, params, data, _ = grids.censored()
    known = [
        bj.Posterior.at(each.with_prior(**params), {}, data)
        for each in (model, model.first_order())
    ]
    with pytest.raises(bj.ModelError, match="band="):
        bj.evaluation.model_probabilities(known)


def test_model_probabilities_and_mixtures():
    posteriors = {
        tightness: bj.estimate(
            key(0),
            bj.models.bvar(list(VAR_DATA), 1, tightness=tightness),
            VAR_DATA,
            particles=128,
        )
        for tightness in (0.2, 0.4)
    }
    probabilities = bj.evaluation.model_probabilities(posteriors, [1, 3])
    assert probabilities[0.4] / probabilities[0.2] == pytest.approx(
        3 * np.exp(posteriors[0.4].log_evidence - posteriors[0.2].log_evidence)
    )
    densities = {
        name: bj.evaluation.predictive(posterior, bj.path("y", 1))
        for name, posterior in posteriors.items()
    }
    expected = sum(
        probabilities[name] * np.exp(density.log_score([1.0]))
        for name, density in densities.items()
    )
    mixed = bj.evaluation.mix(densities, probabilities)
    assert mixed.log_score([1.0]) == pytest.approx(np.log(expected))
    with pytest.raises(bj.ModelError, match="proper prior"):
        bj.evaluation.model_probabilities([posteriors[0.2], var_posterior()])
    with pytest.raises(bj.ModelError, match="different data"):
        bj.evaluation.model_probabilities([posteriors[0.2], noise_posterior()])


def test_evidence_is_not_compared_across_dropped_rows_and_labels_are_read():
    def fitted(**options):
        return bj.estimate(
            key(0), bj.models.bvar(list(VAR_DATA), 1, **options), VAR_DATA, particles=8
        )

    whole = fitted()
    with pytest.raises(bj.ModelError, match="different data"):
        bj.evaluation.model_probabilities(
            [whole, fitted(outliers={VAR_DATA.index[9]: np.inf})]
        )
    both = {"a": whole, "b": whole}
    prior = pd.Series({"b": 0.9, "a": 0.1})
    assert bj.evaluation.model_probabilities(both, prior)["b"] == pytest.approx(0.9)
    with pytest.raises(bj.ModelError, match="labels a, b"):
        bj.evaluation.model_probabilities(both, pd.Series({"B": 0.9, "A": 0.1}))
    with pytest.raises(bj.ModelError, match="weight for each"):
        bj.evaluation.model_probabilities(both, 0.7)
    own = pd.Series(np.arange(VAR_DATA.shape[1]) / 2, VAR_DATA.columns)
    labelled = fitted(own_lag=own[::-1])
    assert (
        labelled.log_evidence
        == fitted(own_lag=own.to_numpy()).log_evidence
        != whole.log_evidence
    )
    assert labelled.model.recipe["arguments"]["own_lag"] == own.to_dict()
