"""A linear family defined outside the package needs one method, and gets the rest."""

import jax.numpy as jnp
import numpy as np
from scipy import linalg, special, stats

import bridgejax as bj
from bridgejax.backend.status import Status, unless
from bridgejax.families.linear import LinearModel
from bridgejax.families.recipes import built_in
from bridgejax.statespace.system import Block, Gaussian, Solved, System
from tests.support import NOISE_DATA, SIGMAS, assert_moments, key


class MovingAverage(LinearModel):
    """y_t = sd (e_t + theta e_{t-1}). The one state is the last shock."""

    def solve(self, params):
        sd, one = params["sd"], jnp.ones((1, 1))
        motion = Block(jnp.zeros(1), 0 * one, one)
        observed = Block(jnp.zeros(1), sd * params["theta"] * one, sd * one)
        system = System(motion, observed, motion, None)
        status = unless(sd > 0, Status.INVALID)
        return Solved(system, Gaussian(jnp.zeros(1), one), status)


@built_in
def moving_average(observable):
    prior = {"theta": bj.priors.uniform(-1.0, 1.0), "sd": bj.priors.uniform(0.5, 4.0)}
    return MovingAverage(prior, [observable], ["e"], ["last_shock"], 0)


def quadrature(values):
    """A grid of theta, and the log of prior times likelihood summed over sd at each."""
    thetas = np.arange(-0.995, 1, 0.01)
    sds = np.arange(0.505, 4, 0.01)
    rows = []
    for theta in thetas:
        cov = linalg.toeplitz(np.pad([1 + theta**2, theta], (0, len(values) - 2)))
        scaled = stats.multivariate_normal(cov=cov).logpdf(values / sds[:, None])
        rows.append(special.logsumexp(scaled - len(values) * np.log(sds)))
    return thetas, np.array(rows) - np.log(len(thetas) * len(sds))


def test_it_is_estimated_forecast_and_saved(tmp_path):
    posterior = bj.estimate(key(0), moving_average("y"), NOISE_DATA, progress=False)
    thetas, log_weights = quadrature(NOISE_DATA["y"].to_numpy())
    evidence = special.logsumexp(log_weights)
    mean = special.softmax(log_weights) @ thetas
    assert_moments(posterior.params["theta"], mean, effective=600)
    error = posterior.log_evidence_error
    assert abs(posterior.log_evidence - evidence) < SIGMAS * error < 0.1

    condition = bj.path("y", 1).equals(3.0)
    forecast = bj.forecast(key(1), posterior, condition, horizon=3, progress=False)
    truth = special.logsumexp(quadrature(np.append(NOISE_DATA["y"], 3.0))[1]) - evidence
    error = forecast.log_probability_error
    assert abs(forecast.log_probability - truth) < SIGMAS * error < 0.3
    assert_moments(forecast["y"][:, 2], 0.0)

    forecast.save(tmp_path / "file")
    loaded = bj.load(tmp_path / "file")
    assert loaded.posterior.model is moving_average("y")
    np.testing.assert_array_equal(loaded.paths, forecast.paths)
