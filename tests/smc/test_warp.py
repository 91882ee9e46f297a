import jax
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from bridgejax.smc import warp


@given(st.floats(0.1, 10), st.floats(-2, 2), st.floats(0.4, 1.5), st.floats(-6, 6))
def test_the_inverse_and_its_slope(width, skew, power, warped):
    bend = warp.Warp(*np.reshape([1.0, width, skew, power], (4, 1, 1)))
    point = np.full((1, 1), warped)
    np.testing.assert_allclose(bend.forward(bend.inverse(point)), point, atol=1e-9)
    slope = jax.grad(lambda point: bend.inverse(point).sum())(point)
    np.testing.assert_allclose(bend.inverse_slopes(point), slope, rtol=1e-9)


def test_a_fit_makes_skewed_coordinates_normal_in_any_units():
    count = 4000
    quantiles = (np.arange(count) + 0.5) / count
    laws = stats.gumbel_r(1e4, 1e3), stats.gumbel_l(0, 1e-5), stats.norm(2, 3)
    draws = np.column_stack([law.ppf(quantiles) for law in laws])
    assert np.abs(stats.skew(draws[:, :2])).min() > 1
    warped = np.asarray(warp.fit(draws).forward(draws))
    distances = [stats.kstest(column, "norm").statistic for column in warped.T]
    assert max(distances) < stats.kstwo(count).median()  # as close as normal draws
