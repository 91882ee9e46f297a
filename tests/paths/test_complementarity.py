"""Guess-and-verify against a solver of bounded least squares."""

import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

from bridgejax.backend.runtime import computing
from bridgejax.paths.complementarity import guess_and_verify

ROWS = 8


@jax.jit
@jax.vmap
def multipliers(slopes, free):
    """Those that keep every row at zero or above, and whether they were found."""

    def revised(guess, tableau):
        found = tableau.multipliers(slopes, -free)
        binds = jnp.where(guess > 0, found >= 0, free + slopes @ found < -1e-12)
        return binds.astype(int)

    sizes, nothing = jnp.abs(jnp.diagonal(slopes)), jnp.zeros(ROWS, int)
    _, tableau, verified = guess_and_verify(
        slopes, sizes, nothing, lambda guess: guess > 0, revised, jnp.asarray(True)
    )
    return tableau.multipliers(slopes, -free), verified


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 2**31))
def test_a_convex_problem_has_the_solution_of_nonnegative_least_squares(seed):
    rng = np.random.default_rng(seed)
    roots = rng.normal(size=(4, ROWS + 2, ROWS))
    targets = rng.normal(size=(4, ROWS + 2))
    free = -np.einsum("bij,bi->bj", roots, targets)
    with computing():
        found, verified = multipliers(roots.swapaxes(1, 2) @ roots, free)
    expected = [optimize.nnls(*pair)[0] for pair in zip(roots, targets, strict=True)]
    assert np.all(verified)
    np.testing.assert_allclose(found, expected, atol=1e-9)


def test_a_problem_without_a_solution_is_not_verified():
    with computing():
        _, verified = multipliers(
            -np.tile(np.eye(ROWS), (4, 1, 1)), -np.ones((4, ROWS))
        )
    assert not np.any(verified)
