import jax
import numpy as np
import pandas as pd
import pytest

import bridgejax as bj
from bridgejax.families.dsge.library import smets_wouters_equations as sw
from bridgejax.families.linear import solve_at
from bridgejax.statespace.responses import responses
from tests.support import AS_POINT, key, reference_point, shared, shared_data


def test_an_schorfheide_likelihood_and_gradient():
    model = bj.models.an_schorfheide()
    data = shared_data("cai_as")

    def log_likelihood(params):
        return bj.log_likelihood(model, params, data)

    value, gradient = jax.value_and_grad(log_likelihood)(AS_POINT)
    assert value == pytest.approx(-990.804004, abs=1e-6)
    steps = np.vstack([np.eye(13), -np.eye(13)]) * 1e-6
    shifted = bj.batch_log_likelihood(
        model,
        {name: x + steps[:, i] for i, (name, x) in enumerate(AS_POINT.items())},
        data,
    )
    np.testing.assert_allclose(
        [gradient[name] for name in AS_POINT],
        (shifted[:13] - shifted[13:]) / 2e-6,
        rtol=1e-4,
        atol=1e-4,
    )


def test_smets_wouters_matches_dynare():
    model = bj.models.smets_wouters()
    point = reference_point("mode_2007")
    value = bj.log_likelihood(model, point, shared_data("sw2007")["1965Q1":])
    assert value == pytest.approx(-820.493222, abs=1e-6)
    assert jax.jit(model.prior.log_prob)(point) == pytest.approx(-23.994070, abs=1e-6)
    expected = pd.read_csv(shared("reference/sw_responses.csv"), index_col=[0, 1])
    ours = responses(solve_at(point, model).system, range(7), 20)
    for column, shock in enumerate(model.shocks):
        np.testing.assert_allclose(
            ours[:, :, column], expected.loc[shock][list(model.observables)], atol=1e-6
        )


def test_smets_wouters_matches_herbst():
    """Herbst's model is `cai2020` with spending not scaled by its share."""
    point = reference_point("herbst_point")
    point |= {name: point[name] / sw.SPENDING_SHARE for name in ("sigma_g", "rho_ga")}
    value = bj.log_likelihood(
        bj.models.smets_wouters("cai2020", presample=0), point, shared_data("sw_herbst")
    )
    assert value == pytest.approx(-829.741262, abs=1e-6)


def test_sw2007_priors_are_those_of_the_reference():
    prior = bj.models.smets_wouters().prior
    table = pd.read_csv(shared("reference/sw_parameters.csv"), index_col=0)
    for name, row in table.iterrows():
        family = getattr(bj.priors, row["family"])
        expected = family(
            row["mean"], row["sd"], lower=row["lower"], upper=row["upper"]
        )
        assert prior[name].describe() == expected.describe()


def test_swff_solves_and_prices_risk():
    model = bj.models.smets_wouters("swff", anticipated=2)
    assert model.observables[7:] == ("spread", "infl_exp_10y", "ffr_exp_1", "ffr_exp_2")
    point = {
        name: np.median(draws)
        for name, draws in model.prior.sample(key(0), 512).items()
    }
    system, _, status = solve_at(point, model)
    paths = np.asarray(responses(system, range(11), 42))
    risk = paths[:, :, model.shocks.index("financial_risk")]
    target = paths[:, :, model.shocks.index("inflation_target")]
    assert status == 0 and risk[0, 7] > 0 > risk[0, 2]
    assert target[0, 8] == pytest.approx(target[1:41, 5].mean()) and target[0, 8] > 0
    assert system.observed.intercept[7] == pytest.approx(
        25 * np.log(1 + point["spr"] / 100)
    )
