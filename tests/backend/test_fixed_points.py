import jax
import jax.numpy as jnp
import numpy as np
import pytest

from bridgejax.backend.fixed_points import fixed_point, is_stable


@pytest.mark.parametrize(("a", "expected"), [(0.16, (0.2, 1 / 0.6)), (1.0, (0.0, 0.0))])
def test_the_limit_and_its_derivative_or_the_start_and_none(a, expected):
    def limit(a):
        return fixed_point(lambda x, a: x**2 + a, jnp.zeros(()), a)

    (value, settled), slope = jax.jit(jax.value_and_grad(limit, has_aux=True))(a)
    np.testing.assert_allclose([value, slope], expected, rtol=1e-11)
    assert settled == (a < 0.25)


def test_a_repeated_unit_root_is_stable_and_a_larger_one_is_not():
    assert is_stable(jnp.array([[1.0, 1.0], [0.0, 1.0]]))
    assert not is_stable(jnp.array([[1.0001, 0.0], [0.0, 0.5]]))
