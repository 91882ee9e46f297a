"""Predictive densities of nonlinear models, against a filter on a grid."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import bridgejax as bj
from tests import grids
from tests.support import quarterly

#: In a log score: the smoothing, and the noise of 8,192 components.
TOLERANCE = 0.1


def gain(case, *rows):
    """The exact log density of some further rows."""
    longer = np.vstack([case.data, *rows])
    values = (case.exact(case.params, x).log_likelihood for x in (case.data, longer))
    return np.diff(list(values)).item()


def known(case):
    model = case.model
    if model.state_particles is not None:
        model = model.with_filter(particles=64)
    return bj.Posterior.at(model, case.params, case.data)


@pytest.mark.long
def test_at_the_second_order_with_and_without_a_given_value():
    case = grids.second_order(20)
    later = bj.path("price", 2)
    posterior = known(case)
    density = bj.evaluation.predictive(posterior, later)
    for value in (2.0, 3.0, 5.0):
        exact = gain(case, [np.nan], [value])
        assert density.log_score([value]) == pytest.approx(exact, abs=TOLERANCE)

    given = bj.path("price", 1).equals(4.0)
    density = bj.evaluation.predictive(posterior, later, given=given)
    exact = gain(case, [4.0], [3.5]) - gain(case, [4.0])
    assert density.log_score([3.5]) == pytest.approx(exact, abs=TOLERANCE)


@pytest.mark.long
def test_a_rate_at_its_floor_has_a_probability():
    case = grids.censored(20)
    density = bj.evaluation.predictive(known(case), bj.path("rate", 1, 2))
    for rates in ([grids.FLOOR, 0.1], [0.2, grids.FLOOR]):
        longer = quarterly(np.append(case.data, rates), ["rate"])
        exact = [case.exact(case.params, x).log_likelihood for x in (longer, case.data)]
        assert density.log_score(rates) == pytest.approx(
            exact[0] - exact[1], abs=TOLERANCE
        )


@pytest.mark.parametrize(
    ("law", "exact_law"),
    [
        (
            lambda x: dist.Poisson(3 * jnp.exp(x)),
            lambda y, x: stats.poisson.pmf(y, 3 * np.exp(x)),
        ),
        (lambda x: dist.StudentT(4.0, x), lambda y, x: stats.t.pdf(y, 4, x)),
    ],
)
@pytest.mark.long
def test_counts_and_fat_tails(law, exact_law):
    def exact(p, data):
        return grids.on_a_grid(
            p["rho"], p["sd"], lambda row, x: exact_law(row[0], x), data
        )

    model = grids.of_an_autoregression(lambda x, e, p: law(x))
    case = grids.Case(model, grids.PARAMS, quarterly([2, 0, 1, 1], ["y"]), exact)
    density = bj.evaluation.predictive(known(case), bj.path("y", 1))
    for value in (0.0, 1.0, 3.0):
        score = density.scores([value])["log_score"].item()
        assert score == pytest.approx(gain(case, [value]), abs=1.5 * TOLERANCE)
