import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

from bridgejax.smc import mixture
from tests.support import assert_same_law, key


def scipy_component(law, index):
    root = np.asarray(law.roots[index])
    scale = root @ root.T
    return stats.multivariate_t(law.means[index], scale, df=float(law.dof), seed=index)


def test_mixture_step_preserves_the_mixture():
    points = np.random.default_rng(0).standard_t(6, size=(4000, 2))
    points[::3] += 5
    law = jax.jit(mixture.fit)(points, jnp.zeros(4000), mixture.blank(2, 2), 20)
    shares = np.exp(law.log_weights)
    evened_out = 0.85 * np.array([1 / 3, 2 / 3]) + 0.075
    np.testing.assert_allclose(sorted(shares), evened_out, atol=0.03)

    first = scipy_component(law, 0)
    second = scipy_component(law, 1)
    density = shares[0] * first.pdf(points[:5]) + shares[1] * second.pdf(points[:5])
    np.testing.assert_allclose(np.exp(law.log_prob(points[:5])), density)

    from_first = np.random.default_rng(1).random((20_000, 1)) < shares[0]
    exact = np.where(from_first, first.rvs(20_000), second.rvs(20_000))
    moved = exact[:10_000]
    lengths = jnp.full(10_000, 0.7)
    fresh = jnp.arange(10_000) % 9 == 0
    step = jax.jit(law.step)
    for turn in range(6):
        moved = step(
            mixture.StepNoise.draw(key(turn), 10_000, 2), moved, lengths, fresh
        )
    assert_same_law(moved, exact[10_000:], (10_000, 10_000))
