import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import integrate, stats

import bridgejax as bj
from bridgejax.families.prior import Prior
from tests.support import SMALL, SMALL_DATA, assert_moments, key


@pytest.mark.parametrize(
    ("prior", "law"),
    [
        (bj.priors.normal(1.0, 2.0), stats.norm(1, 2)),
        (bj.priors.beta(0.25, 0.1), stats.beta(4.4375, 13.3125)),
        (bj.priors.gamma(2.0, 0.5), stats.gamma(16, scale=1 / 8)),
        (bj.priors.uniform(-1.0, 3.0), stats.uniform(-1, 4)),
    ],
)
def test_density_and_draws_match_scipy(prior, law):
    assert prior.log_prob(law.ppf(0.3)) == pytest.approx(law.logpdf(law.ppf(0.3)))
    assert_moments(prior.sample(key(0), 20_000), law.mean(), law.var())


def test_inverse_gamma_forms():
    shape, rate = bj.priors.inverse_gamma(0.1, 2.0).arguments
    assert (2 * shape, 2 * rate) == pytest.approx(
        (2.0015910828, 0.0063802419), abs=1e-9
    )
    assert_moments(bj.priors.inverse_gamma(0.5, 0.1).sample(key(0), 20_000), 0.5, 0.01)
    expected = stats.invgamma.logpdf(0.09, 2, scale=2 * 0.16) + np.log(0.6)
    assert bj.priors.root_inverse_gamma(0.4, 4).log_prob(0.3) == pytest.approx(expected)


@pytest.mark.parametrize(
    "make", [bj.priors.normal, bj.priors.beta, bj.priors.gamma, bj.priors.inverse_gamma]
)
def test_truncation(make):
    prior = make(0.5, 0.2, lower=0.3, upper=0.8)
    grid = np.linspace(0.3, 0.8, 2001)
    density = np.exp(jax.vmap(prior.log_prob)(grid))
    mass = integrate.simpson(density, x=grid)
    assert prior.log_mass() == pytest.approx(np.log(mass), abs=1e-8)
    assert_moments(
        prior.sample(key(0), 20_000), integrate.simpson(grid * density, x=grid) / mass
    )
    assert prior.log_prob(0.29) == -np.inf


def test_free_space_round_trip_with_arrays_and_numpyro():
    prior = Prior(
        {
            "a": bj.priors.gamma([1.0, 2.0], 0.5),
            "fixed": 3.0,
            "shares": dist.Dirichlet(np.ones(3)),
            "b": bj.priors.normal(0, 1, upper=1),
        }
    )
    draw = {name: value[0] for name, value in prior.sample(key(0), 2).items()}
    free = prior.unconstrain(draw)
    params, log_jacobian = prior.constrain(free)
    assert free.shape == (5,)
    for name in prior:
        np.testing.assert_allclose(params[name], draw[name], rtol=1e-6)

    def flat(free):
        params, _ = prior.constrain(free)
        return jax.numpy.concatenate(
            [params["a"], params["shares"][:2], params["b"][None]]
        )

    jacobian = jax.jit(jax.jacfwd(flat))(free)
    assert log_jacobian == pytest.approx(np.linalg.slogdet(jacobian).logabsdet)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: bj.priors.beta(0.5, 0.6), "sd\\^2 < mean"),
        (lambda: bj.priors.normal(0, -1), "must be positive"),
        (lambda: bj.priors.gamma(1, 1, upper=-1), "lower < upper"),
        (
            lambda: bj.priors.normal(0, 1, lower=9).sample(key(0), 2),
            "almost no probability",
        ),
        (lambda: Prior({"a": "wide"}), "prior of 'a'"),
        (lambda: Prior({"a": dist.Poisson(1.0)}), "discrete"),
        (lambda: SMALL.with_prior(rh=1.0), "Did you mean 'rho'"),
        (lambda: bj.log_likelihood(SMALL, {"rho": 0.5}, SMALL_DATA), "lacks sigma"),
        (
            lambda: bj.log_likelihood(SMALL, {"rho": np.nan, "sigma": 1}, SMALL_DATA),
            "'rho' holds NaN",
        ),
        (
            lambda: bj.log_likelihood(bj.models.an_schorfheide, {}, SMALL_DATA),
            "Call it first",
        ),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(bj.ModelError, match=message):
        call()
