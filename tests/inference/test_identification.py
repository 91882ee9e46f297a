import jax
import numpy as np
import pytest
from scipy import linalg, stats

import bridgejax as bj
from bridgejax.backend import parallel
from bridgejax.families.extensions.identified import identified
from bridgejax.inference.identification.rotations import Rotator, candidate
from bridgejax.restrictions import (
    largest_driver,
    overwhelming_driver,
    shock_sign,
    sign,
    zero,
)
from tests.support import VAR_DATA, assert_same_law, key, var_posterior


def impacts(params):
    return np.linalg.cholesky(params["cov"]) @ params["rotation"]


def test_recursive_order():
    posterior = bj.identify(key(0), var_posterior(), order=["r", "y", "p"])
    order = [2, 0, 1]
    np.testing.assert_allclose(
        impacts(posterior.params)[:, order],
        np.linalg.cholesky(posterior.params["cov"][:, order][:, :, order]),
        atol=1e-10,
    )
    assert posterior.model.shocks == ("r", "y", "p")
    assert posterior.log_evidence == var_posterior().log_evidence


@pytest.mark.long
def test_signs_and_narratives_match_plain_rejection(tmp_path):
    date = VAR_DATA.index[30]
    story = [
        sign("policy", "r", "+", range(3)),
        sign("policy", "p", "-", 2, cumulative=True),
        shock_sign("policy", date, "+"),
        overwhelming_driver("policy", "r", date - 1, date),
    ]
    posterior = bj.identify(key(0), var_posterior(), *story, draws=2000)

    rng = np.random.default_rng(0)
    reduced = bj.estimate(key(5), var_posterior().model, VAR_DATA, particles=150_000)
    params = reduced.params
    rotations, signs = np.linalg.qr(rng.normal(size=(150_000, 3, 3)))
    impact = np.linalg.cholesky(params["cov"]) @ (
        rotations * np.sign(signs.diagonal(0, 1, 2))[:, None]
    )
    ar = params["ar"][:, 0]
    y = VAR_DATA.to_numpy()
    responses = np.stack([impact, ar @ impact, ar @ ar @ impact], axis=1)
    residuals = [y[t] - params["intercept"] - ar @ y[t - 1] for t in (29, 30)]
    shocks = np.linalg.solve(impact, np.stack(residuals, axis=2)).mT

    def narrative(responses, shocks):
        parts = np.abs(
            responses[..., 1, 2, :] * shocks[..., 0, :]
            + responses[..., 0, 2, :] * shocks[..., 1, :]
        )
        return (shocks[..., 1, 0] > 0) & (parts[..., 0] > parts[..., 1:].sum(axis=-1))

    kept = np.flatnonzero(
        (responses[:, :, 2, 0] > 0).all(axis=1)
        & (responses[:, :, 1, 0].sum(axis=1) < 0)
        & narrative(responses, shocks)
    )
    weights = np.array(
        [
            1 / narrative(responses[i], rng.normal(size=(4000, 2, 3))).mean()
            for i in kept
        ]
    )
    chosen = rng.choice(kept, 20_000, p=weights / weights.sum())
    assert_same_law(
        impacts(posterior.params)[:, :, 0],
        impact[chosen, :, 0],
        (1000, weights.sum() ** 2 / np.sum(weights**2)),
    )
    assert posterior.model.shocks == ("policy", "other_1", "other_2")
    assert posterior.diagnostics["effective_draws"] >= 2000
    posterior.save(tmp_path / "file")
    assert bj.load(tmp_path / "file").model is posterior.model


ZEROS = [zero("a", "y", "long_run"), zero("b", "p", 1), zero("a", "r")]


def numerical_log_weight(ar, cov, rotation):
    """Algorithm 3 of Arias et al. (2018).

    The weight is |det A0|^-(2n + m + 1) over the volume element of the map to the
    draws.
    """
    fixed = [
        np.random.default_rng(j).normal(size=(3 - j - z, 3))
        for j, z in enumerate((2, 1, 0))
    ]

    def reduced(u):
        a0, plus = u[:9].reshape(3, 3), u[9:].reshape(4, 3)
        coefficients, cov = plus @ np.linalg.inv(a0), np.linalg.inv(a0 @ a0.T)
        root, lag = np.linalg.cholesky(cov), coefficients[:3].T
        rows = [
            np.array([np.linalg.solve(np.eye(3) - lag, root)[0], root[2]]),
            (lag @ root)[1:2],
            np.zeros((0, 3)),
        ]
        return coefficients, cov, root.T @ a0, rows

    def restrictions(u):
        _, _, q, rows = reduced(u)
        return np.concatenate([rows[j] @ q[:, j] for j in range(3)])

    def draws(u):
        coefficients, cov, q, rows = reduced(u)
        spheres = []
        for j in range(3):
            above = np.vstack([q[:, :j].T, rows[j]])
            basis, triangle = (
                np.linalg.qr(np.vstack([above, fixed[j]]).T)
                if len(above) < 3
                else (np.zeros((3, 3)), np.eye(3))
            )
            spheres.append(
                (basis * np.sign(triangle.diagonal()))[:, len(above) :].T @ q[:, j]
            )
        return np.concatenate([coefficients.ravel(), cov.ravel(), *spheres])

    a0 = np.linalg.inv(np.linalg.cholesky(cov) @ rotation).T
    u = np.r_[a0.ravel(), (np.vstack([ar.T, np.zeros(3)]) @ a0).ravel()]

    def jacobian(function):
        return np.array(
            [
                (function(u + step) - function(u - step)) / 2e-6
                for step in 1e-6 * np.eye(len(u))
            ]
        ).T

    along = jacobian(draws) @ linalg.null_space(jacobian(restrictions))
    return (
        -(2 * 3 + 4 + 1) * np.linalg.slogdet(a0)[1]
        - np.linalg.slogdet(along.T @ along)[1] / 2
    )


def test_zero_weights_match_the_numerical_volume_element():
    model = identified(var_posterior().model, ZEROS, None, None)
    params = {name: draws[:12] for name, draws in var_posterior().params.items()}
    rotator = Rotator.of(model, VAR_DATA)
    candidates = jax.jit(jax.vmap(lambda k, p: rotator.candidate(k, p, 1)))
    found = candidates(jax.random.split(key(0), 12), params)
    expected = np.array(
        [
            numerical_log_weight(
                params["ar"][i, 0], params["cov"][i], np.asarray(found.rotation[i])
            )
            for i in range(12)
        ]
    )
    assert np.ptp(expected) > 0.3
    assert np.ptp(np.asarray(found.log_weight) - expected) < 1e-5


@pytest.mark.long
def test_zeros_hold_and_the_listing_order_is_immaterial():
    given = [
        zero("a", "y", "long_run"),
        sign("a", "r", "+"),
        sign("b", "y", "+"),
        largest_driver("b", "y", "1995Q1"),
    ]
    one, other = (
        bj.identify(key(0), var_posterior(), *listed, shocks=shocks, draws=600)
        for listed, shocks in ((given, ["a", "b"]), (given[::-1], ["b", "a"]))
    )
    long_run = np.linalg.solve(np.eye(3) - one.params["ar"][:, 0], impacts(one.params))
    np.testing.assert_allclose(long_run[:, 0, 0], 0, atol=1e-9)
    assert_same_law(
        impacts(one.params)[:, :, :2], impacts(other.params)[:, :, [1, 0]], (300, 300)
    )


def test_one_sign_leaves_a_uniform_rotation():
    posterior = bj.identify(key(0), var_posterior(), sign("a", "y", "+"))
    assert_same_law(
        posterior.params["rotation"][:, 0, 0],
        stats.uniform.rvs(size=20_000, random_state=0),
        (4000, 20_000),
    )


def test_hopeless_restrictions_end_and_are_named():
    with pytest.raises(
        bj.SamplerError,
        match=r"fails most is sign\('a', 'y', '-', horizons \[0\]\), in 100.00%",
    ):
        bj.identify(
            key(0),
            var_posterior(),
            sign("a", "y", "+"),
            sign("a", "y", "-"),
            max_rotations=100_000,
        )
    for restrictions, message in [
        ([zero("a", name) for name in "ypr"], "it can have 2"),
        ([zero("a", "y"), sign("a", "y", "+")], "contradicts a zero"),
        ([sign("a", "gdp", "+")], "Unknown variable 'gdp'"),
        ([shock_sign("a", "1980Q1", "+")], "outside the dates"),
    ]:
        with pytest.raises(bj.BridgeError, match=message):
            bj.identify(key(0), var_posterior(), *restrictions)


@pytest.mark.parametrize("call", ["estimate", "update"])
def test_an_identified_model_keeps_the_dtype_and_the_mesh(call, monkeypatch):
    named = bj.identify(key(0), var_posterior(), sign("a", "y", "+"), draws=64)
    sharded_loop = parallel._compiled_sharded_loop
    sharded = []

    def record(function, *arguments):
        sharded.append(function)
        return sharded_loop(function, *arguments)

    monkeypatch.setattr(parallel, "_compiled_sharded_loop", record)
    mesh = jax.make_mesh((1,), ("x",), devices=jax.devices()[:1])
    options = {"dtype": "float32", "mesh": mesh}
    data = VAR_DATA[:-1]
    if call == "estimate":
        posterior = bj.estimate(key(1), named.model, data, particles=64, **options)
    else:
        posterior = bj.update(key(1), named, data, **options)

    assert len(posterior) == 64
    assert all(draws.dtype == np.float32 for draws in posterior.params.values())
    assert 0 < posterior.diagnostics["float32_error"] < 1e-2
    assert candidate in sharded
    assert (impacts(posterior.params)[:, 0, 0] > 0).all()
    assert type(posterior.diagnostics["method"]) is str
