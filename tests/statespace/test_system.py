import numpy as np
import pytest

from bridgejax.statespace.system import Block, System


@pytest.mark.parametrize(("first", "last"), [(0, 0), (0, 3), (1, 1), (2, 6)])
def test_an_average_expectation_is_that_of_the_path_without_later_shocks(first, last):
    rng = np.random.default_rng(0)

    def block(rows):
        return Block(*(rng.normal(size=(rows, *shape)) for shape in [(), (4,), (2,)]))

    variables = block(3)
    system = System(block(2), variables, variables, obs_cov=None)  # with two copies
    start, shock = rng.normal(size=4), rng.normal(size=2)
    path, state = [], start
    for now in [shock, *np.zeros((last, 2))]:
        path.append(variables.at(state, now))
        state = system.advance(state, now)
    average = system.expected(variables, first, last).at(start, shock)
    np.testing.assert_allclose(average, np.mean(path[first:], axis=0), rtol=1e-10)
