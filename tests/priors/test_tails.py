import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import bridgejax as bj
from bridgejax.families.prior import Prior
from bridgejax.inference.target import pack
from bridgejax.priors.marginal import Marginal
from tests.support import assert_moments, key

INF = np.inf


def log_gamma(shape, rate, power=1.0):
    """The distribution function of the log of a power of a gamma variable."""
    if power > 0:
        return lambda u: stats.loggamma.cdf(u / power + np.log(rate), shape)
    return lambda u: stats.loggamma.sf(u / power + np.log(rate), shape)


def logit_beta(a, b):
    def cdf(u):
        below = special.betainc(a, b, special.expit(u))
        return np.where(u < 0, below, 1 - special.betainc(b, a, special.expit(-u)))

    return cdf


HEAVY = {
    "gamma": (bj.priors.gamma(1.0, 1000**0.5), log_gamma(0.001, 0.001)),
    "shifted gamma": (
        Marginal("gamma", (0.01, 1.0), -INF, INF, location=3.0),
        log_gamma(0.01, 1.0),
    ),
    "root inverse gamma": (
        bj.priors.root_inverse_gamma(1.0, 0.002),
        log_gamma(0.001, 0.001, -0.5),
    ),
    "inverse gamma": (
        Marginal("inverse_gamma_2", (0.002, 5.0), -INF, INF),
        log_gamma(0.002, 5.0, -1.0),
    ),
    "weibull": (
        Marginal("weibull", (1.0, 0.02), -INF, INF),
        stats.gumbel_l(0, 50).cdf,
    ),
    "beta": (Marginal("beta", (0.003, 0.02), -INF, INF), logit_beta(0.003, 0.02)),
    "moved beta": (
        Marginal("beta", (0.03, 0.02), -INF, INF, location=-1.0, width=2.0),
        logit_beta(0.03, 0.02),
    ),
    "numpyro gamma": (dist.Gamma(0.001, 2.0), log_gamma(0.001, 2.0)),
    "numpyro inverse gamma": (dist.InverseGamma(0.001, 2.0), log_gamma(0.001, 2, -1)),
    "numpyro beta": (dist.Beta(3.0, 0.03), logit_beta(3.0, 0.03)),
    "numpyro log-normal": (dist.LogNormal(50.0, 300.0), stats.norm(50, 300).cdf),
    "numpyro vector": (
        dist.Gamma(0.001, 2.0).expand([1]).to_event(1),
        log_gamma(0.001, 2.0),
    ),
}


@pytest.mark.parametrize(
    "in_float64", [True, pytest.param(False, marks=pytest.mark.long)]
)
@pytest.mark.parametrize("name", HEAVY)
def test_free_space_has_the_whole_mass_and_each_tail_its_own(name, in_float64):
    law, cdf = HEAVY[name]
    prior = Prior({"x": law})

    def log_density(free):
        params, log_jacobian = prior.constrain(free)
        return prior.log_prob(params) + log_jacobian

    grid = np.sinh(np.linspace(-11, 11, 40_001))
    with jax.enable_x64(in_float64):
        density = np.exp(np.asarray(jax.jit(jax.vmap(log_density))(grid[:, None])))
        free = np.asarray(pack(prior.sample(key(0), 4000), prior))[:, 0]
        cuts = np.clip(prior.tails.edges[:, 0], -200, 200)
    assert np.trapezoid(density, grid) == pytest.approx(1, abs=1e-3)
    for cut in (*cuts, 0.0):
        share = float(cdf(cut))
        assert np.trapezoid(density * (grid < cut), grid) == pytest.approx(
            share, abs=1e-3
        )
        assert abs((free < cut).mean() - share) < 4.5 * 0.5 / np.sqrt(len(free))


def test_draws_beyond_an_edge_are_spread_like_the_tail():
    prior = Prior({"a": bj.priors.normal(0, 1), "x": HEAVY["gamma"][0]})
    free = np.asarray(pack(prior.sample(key(0), 4000), prior))
    mean = special.digamma(0.001) - np.log(0.001)
    assert_moments(free, [0, mean], np.diag([1, special.polygamma(1, 0.001)]))


def test_ordinary_priors_have_no_heavy_tail():
    laws = [
        bj.priors.gamma(1.0, 1.0),
        bj.priors.gamma(1.0, 30.0, lower=1e-6),
        bj.priors.inverse_gamma(0.1, INF),
        dist.HalfCauchy(1.0),
        dist.LogNormal(0.0, 3.0),
        dist.Uniform(1000.0, 1000.001),
        dist.TruncatedNormal(0.0, 1.0, high=2.0),
        dist.Dirichlet(np.ones(3)),
    ]
    assert Prior({str(place): law for place, law in enumerate(laws)}).tails is None


def test_a_draw_that_overflows_is_blamed_on_its_prior():
    with pytest.raises(bj.ModelError, match="prior of 'x' is so wide"):
        Prior({"x": dist.StudentT(0.001)}).sample(key(0), 100)
