import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from jax.test_util import check_grads
from scipy import linalg

from bridgejax.backend.linalg import (
    gram_schmidt,
    inverse,
    square_root,
    whitener,
)
from bridgejax.backend.stein import solve_stein

seeds = st.integers(0, 2**32 - 1)
inverse, whitener, square_root, solve_stein = map(
    jax.jit, (inverse, whitener, square_root, solve_stein)
)


@given(seeds)
def test_inverse_pivots(seed):
    matrix = np.random.default_rng(seed).normal(size=(6, 6))
    np.fill_diagonal(matrix, 0.0)
    result, log_det = inverse(matrix)
    np.testing.assert_allclose(
        result @ matrix, np.eye(6), atol=1e-13 * np.linalg.cond(matrix)
    )
    np.testing.assert_allclose(log_det, np.linalg.slogdet(matrix)[1], atol=1e-9)


def test_nested_vmap_keeps_matrices_apart():
    matrices = np.random.default_rng(0).normal(size=(2, 3, 4, 4))
    np.testing.assert_allclose(
        jax.vmap(jax.vmap(inverse))(matrices)[0], np.linalg.inv(matrices), atol=1e-10
    )


@given(seeds, st.integers(0, 5))
def test_factors_of_covariances_of_any_rank(seed, rank):
    rng = np.random.default_rng(seed)
    loading = rng.normal(size=(5, rank)) * 10.0 ** rng.integers(-3, 4, size=(5, 1))
    cov = loading @ loading.T
    sd = np.linalg.norm(loading, axis=1) + 1e-100
    root = np.asarray(square_root(cov))
    np.testing.assert_allclose((root @ root.T - cov) / np.outer(sd, sd), 0, atol=1e-9)
    if rank == 5:
        whiten, log_det = whitener(cov)
        np.testing.assert_allclose(
            whiten @ np.linalg.cholesky(cov), np.eye(5), atol=1e-7
        )
        np.testing.assert_allclose(log_det, np.linalg.slogdet(cov)[1], atol=1e-7)


def test_singular_covariance_is_flagged():
    assert np.isnan(whitener(np.outer([1.0, 3.0], [1.0, 3.0]))[1])


@given(seeds, st.floats(0.1, 0.9999))
def test_lyapunov_matches_scipy(seed, radius):
    matrix = np.random.default_rng(seed).normal(size=(4, 4))
    matrix *= radius / np.abs(np.linalg.eigvals(matrix)).max()
    np.testing.assert_allclose(
        solve_stein(matrix, np.eye(4))[0],
        linalg.solve_discrete_lyapunov(matrix, np.eye(4)),
        rtol=1e-6,
        atol=1e-9,
    )
    assert not solve_stein(matrix * 1.01 / radius, np.eye(4))[1]


def test_gram_schmidt_factors_and_carries_further_rows():
    rows = np.random.default_rng(0).normal(size=(4, 7))
    basis, coordinates, undo = gram_schmidt(jnp.asarray(rows), 3)
    np.testing.assert_allclose(basis @ basis.T, np.eye(3), atol=1e-12)
    np.testing.assert_allclose(coordinates, rows @ basis.T, atol=1e-12)
    np.testing.assert_allclose(undo @ rows[:3], basis, atol=1e-12)


def test_derivative_rules():
    def everything(m):
        return (
            inverse(m + 2 * jnp.eye(3)),
            whitener(m @ m.T + jnp.eye(3)),
            solve_stein(m, m @ m.T)[0],
            solve_stein(m, m, m @ m)[0],
        )

    check_grads(
        jax.jit(everything),
        (0.3 * np.random.default_rng(0).normal(size=(3, 3)),),
        order=1,
    )


def test_square_root_does_not_magnify_the_rounding_of_known_variables():
    cov = np.array([[1.0, 0.0, 0.0], [0.0, 2e-34, 1e-17], [0.0, 1e-17, 1e-34]])
    root = np.asarray(square_root(cov))
    np.testing.assert_allclose(root @ root.T, cov, atol=1e-16)
    assert not square_root(np.diag([1.0, 1e-16]), np.ones(2))[1].any()
    # A variable on a small scale keeps its variance.
    assert square_root(np.diag([1.0, 1e-16]))[1, 1] > 0
