import functools

import numpy as np
import pytest
from scipy import optimize, stats
from statsmodels.tsa.api import VAR

import bridgejax as bj
from tests.support import (
    VAR_DATA,
    assert_evidence,
    assert_moments,
    assert_same_law,
    given_data,
    key,
    var_posterior,
)

NAMES = list(VAR_DATA)


def regression(data, lags):
    values = data.to_numpy()
    x = np.hstack(
        [values[lags - j : len(values) - j] for j in range(1, lags + 1)]
        + [np.ones((len(values) - lags, 1))]
    )
    return x, values[lags:]


def coefficients(params):
    ar = params["ar"].transpose(0, 1, 3, 2)
    return np.concatenate(
        [ar.reshape(len(ar), -1, ar.shape[-1]), params["intercept"][:, None]], axis=1
    )


def test_flat_posterior_is_normal_inverse_wishart():
    x, y = regression(VAR_DATA, 1)
    fit = VAR(VAR_DATA.to_numpy()).fit(1)
    posterior = var_posterior()
    scale = fit.resid.T @ fit.resid
    dof = len(y) - 4
    mean = np.vstack([fit.params[1:], fit.params[:1]])
    assert_moments(
        coefficients(posterior.params),
        mean,
        np.kron(np.linalg.inv(x.T @ x), scale / (dof - 4)),
    )
    assert_same_law(
        posterior.params["cov"],
        stats.invwishart(dof, scale).rvs(4000, random_state=0),
        (4000, 4000),
    )
    point = {"intercept": fit.params[0], "ar": fit.coefs, "cov": scale / len(y)}
    assert bj.log_likelihood(posterior.model, point, VAR_DATA) == pytest.approx(fit.llf)


def test_asymptotic_law():
    posterior = bj.estimate(key(0), bj.models.var(NAMES, 1, asymptotic=True), VAR_DATA)
    fit = VAR(VAR_DATA.to_numpy()).fit(1)
    assert_moments(
        posterior.params["intercept"], fit.params[0], fit.cov_params()[:3, :3]
    )
    cov = fit.sigma_u
    assert_moments(
        posterior.params["cov"][:, 0, 1],
        cov[0, 1],
        (cov[0, 0] * cov[1, 1] + cov[0, 1] ** 2) / 59,
    )
    assert np.isnan(posterior.log_evidence)


def predictive_evidence(x, y, mean, precision, scale, dof):
    """The evidence as a product of one-step Student-t densities, as in textbooks."""
    total = 0.0
    for row, value in zip(x, y, strict=True):
        spread = 1 + row @ np.linalg.solve(precision, row)
        free = dof - len(value) + 1
        total += stats.multivariate_t(
            row @ mean, scale * spread / free, df=free
        ).logpdf(value)
        error = value - row @ mean
        precision = precision + np.outer(row, row)
        mean = mean + np.outer(np.linalg.solve(precision, row), error)
        scale = scale + np.outer(error, error) / spread
        dof = dof + 1
    return total, mean, precision, scale, dof


def test_bvar_evidence_and_posterior():
    scales = np.array([1.0, 0.6, 0.7])
    level = VAR_DATA[:2].mean().to_numpy()
    model = bj.models.bvar(
        NAMES,
        2,
        tightness=0.3,
        scales=scales,
        sum_of_coefficients=2.0,
        initial_observation=0.5,
    )
    precision = np.diag([*(scales / 0.3) ** 2, *(2 * scales / 0.3) ** 2, 1e-6])
    dummy_y = np.vstack([np.diag(level) / 2, level / 0.5])
    dummy_x = np.hstack([dummy_y, dummy_y, [[0], [0], [0], [2]]])
    _, *prior = predictive_evidence(
        dummy_x, dummy_y, np.eye(7, 3), precision, np.diag(scales**2), 5
    )
    evidence, mean, precision, scale, dof = predictive_evidence(
        *regression(VAR_DATA, 2), *prior
    )
    posterior = bj.estimate(key(0), model, VAR_DATA)
    assert posterior.log_evidence == pytest.approx(evidence, abs=1e-7)
    assert posterior.log_evidence_error == 0
    assert_moments(
        coefficients(posterior.params),
        mean,
        np.kron(np.linalg.inv(precision), scale / (dof - 4)),
    )


def test_tightness_maximises_the_evidence():
    best = bj.models.bvar(NAMES, 2).exact(VAR_DATA)
    for factor in (0.9, 1.1):
        other = bj.models.bvar(NAMES, 2, tightness=factor * best.tightness)
        assert other.exact(VAR_DATA).log_evidence < best.log_evidence


def textbook_log_posterior(data, tightness, own_sum=1.0, initial=1.0, *scales):
    """Of a VAR(1)'s hyperparameters, as in Giannone, Lenza and Primiceri (2015)."""
    scales = np.array(scales)
    level = data.iloc[0].to_numpy()
    precision = np.diag([*(scales / tightness) ** 2, 1e-6])
    dummy_y = np.vstack([np.diag(level) / own_sum, level / initial])
    dummy_x = np.column_stack([dummy_y, [0, 0, 1 / initial]])
    _, *prior = predictive_evidence(
        dummy_x, dummy_y, np.eye(3, 2), precision, np.diag(scales**2), 4
    )
    evidence, *_ = predictive_evidence(*regression(data, 1), *prior)
    return (
        evidence
        + gamma_with(0.2, 0.4).logpdf(tightness)
        + gamma_with(1.0, 1.0).logpdf([own_sum, initial]).sum()
        + stats.invgamma(0.02**2, scale=0.02**2).logpdf(scales**2).sum()
    )


@functools.cache
def gamma_with(mode, sd):
    shape = optimize.brentq(lambda k: (k - 1) * sd / k**0.5 - mode, 1, 100)
    return stats.gamma(shape, scale=sd / shape**0.5)


def test_the_hyperprior_puts_the_tightness_at_its_posterior_mode():
    data, scales = VAR_DATA[["y", "r"]][:14], [1.0, 0.7]
    expected = optimize.minimize_scalar(
        lambda tightness: -textbook_log_posterior(data, tightness, 1, 1, *scales),
        bounds=(0.01, 3),
    ).x
    bare, own = (
        bj.models.bvar(["y", "r"], 1, scales=scales, hyperprior=flag).exact(data)
        for flag in (False, True)
    )
    # The last grid has steps of 0.4%.
    assert own.tightness == pytest.approx(expected, rel=0.004)
    assert bare.tightness != pytest.approx(expected, rel=0.02)


def test_the_hyperprior_puts_all_that_is_chosen_at_its_posterior_mode():
    # In these units the hyperprior of the second scale matters.
    data = VAR_DATA[["y", "r"]][:14] * [1.0, 0.03]
    names = ["tightness", "sum_of_coefficients", "initial_observation"]
    model = bj.models.bvar(["y", "r"], 1, optimise=[*names, "scales"], hyperprior=True)
    chosen = model.exact(data).diagnostics
    expected = optimize.minimize(
        lambda logs: -textbook_log_posterior(data, *np.exp(logs)),
        np.log([0.2, 1.0, 1.0, 1.0, 0.03]),
        method="SLSQP",
        tol=1e-9,
    )
    found = [chosen[name] for name in [*names, "scales[y]", "scales[r]"]]
    np.testing.assert_allclose(found, np.exp(expected.x), rtol=0.005)


def test_a_hyperprior_is_saved_and_says_where_it_cannot_serve(tmp_path):
    model = bj.models.bvar(NAMES, 1, hyperprior=True)
    known = bj.Posterior.from_draws(model, var_posterior().params, VAR_DATA)
    known.save(tmp_path / "saved")
    assert bj.load(tmp_path / "saved").model.options.minnesota.hyperprior
    assert "hyperprior" not in bj.models.bvar(NAMES, 1).recipe["arguments"]
    with pytest.warns(bj.BridgeWarning, match="hyperprior has no effect"):
        bj.models.bvar(NAMES, 1, tightness=0.31, hyperprior=True)
    everything = bj.models.bvar(NAMES, 1, optimise=True, hyperprior=True)
    with pytest.warns(bj.BridgeWarning, match="'p' .* hyperprior holds its scale"):
        everything.check_data(VAR_DATA * [1.0, 0.001, 1.0])


def test_flat_evidence_grows_by_the_predictive_density():
    x, y = regression(VAR_DATA, 1)
    mean = np.linalg.lstsq(x[:-1], y[:-1])[0]
    residuals = y[:-1] - x[:-1] @ mean
    step = predictive_evidence(
        x[-1:], y[-1:], mean, x[:-1].T @ x[:-1], residuals.T @ residuals, len(y) - 5
    )[0]
    earlier = var_posterior().model.exact(VAR_DATA[:-1])
    assert var_posterior().log_evidence - earlier.log_evidence == pytest.approx(step)


def test_likelihood_with_gaps_matches_the_joint_law():
    data = VAR_DATA[:20].copy()
    data.iloc[7, 1] = data.iloc[-1, 0] = np.nan
    point = {name: draws[0] for name, draws in var_posterior().params.items()}
    space = bj.StateSpace(
        point["ar"][0],
        np.linalg.cholesky(point["cov"]),
        np.eye(3),
        point["intercept"],
        None,
        None,
        data.iloc[0],
        np.zeros((3, 3)),
    )
    mean, _, expected = given_data(space, data[1:])
    assert bj.log_likelihood(var_posterior().model, point, data) == pytest.approx(
        expected
    )
    smoothed = bj.smooth(var_posterior().model, point, data).mean
    assert smoothed.iloc[6, 1] == pytest.approx(mean.reshape(19, 9)[6, 1])


def test_ragged_edge_posterior_matches_importance_sampling():
    data = VAR_DATA.copy()
    data.iloc[-1] = [np.nan, np.nan, data.iloc[-2, 2] + 2.5]
    model = var_posterior().model
    posterior = bj.estimate(key(0), model, data, progress=False)
    complete = bj.estimate(key(1), model, data[:-1], particles=60_000)
    params = complete.params
    weights = stats.norm.pdf(
        data.iloc[-1, 2],
        params["intercept"][:, 2] + params["ar"][:, 0, 2] @ data.iloc[-2],
        np.sqrt(params["cov"][:, 2, 2]),
    )
    error = weights.std() / weights.mean() / np.sqrt(60_000)
    assert_evidence(posterior, complete.log_evidence + np.log(weights.mean()), error)
    assert_moments(
        posterior.params["cov"], np.average(params["cov"], 0, weights), effective=1500
    )
    assert (
        bj.forecast(key(0), posterior, horizon=2, draws=100).dates[0]
        == data.index[-1] + 1
    )


def test_outliers_are_weighted_rows():
    x, y = regression(VAR_DATA, 1)
    weights = np.ones(len(y))
    weights[9] = 0.0
    weights[10] = 0.1
    model = bj.models.var(
        NAMES, 1, outliers={VAR_DATA.index[10]: np.inf, VAR_DATA.index[11]: 10}
    )
    np.testing.assert_allclose(
        model.exact(VAR_DATA).law.mean,
        np.linalg.lstsq(x * weights[:, None], y * weights[:, None])[0],
    )


def test_bad_var_input():
    with pytest.raises(bj.DataError, match="more complete rows"):
        bj.estimate(key(0), bj.models.var(NAMES, 4), VAR_DATA[:15])
    with pytest.raises(bj.DataError, match="exact combination"):
        bj.estimate(
            key(0), bj.models.var(NAMES, 1), VAR_DATA.assign(r=VAR_DATA["y"] * 2)
        )
    with pytest.raises(bj.ModelError, match="tightness"):
        bj.models.bvar(NAMES, 1, tightness=-1)
    with pytest.warns(bj.BridgeWarning, match="data before 1990Q3 are unused"):
        bj.estimate(key(0), var_posterior().model, VAR_DATA.assign(r=VAR_DATA["r"][2:]))
