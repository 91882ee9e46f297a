import numpy as np
import pytest

import bridgejax as bj
from bridgejax.limits import LIMITS, check_array_size, within_limit


@pytest.mark.parametrize("kind", LIMITS)
def test_a_count_is_refused_by_name_just_above_its_limit(kind):
    limit = LIMITS[kind]
    assert within_limit("size", np.int64(limit), kind) == limit
    with pytest.raises(bj.ScenarioError, match=f"size is .* limit of {limit:,}"):
        within_limit("size", limit + 1, kind, bj.ScenarioError)
    for value in (0, 1.5, True, "3"):
        with pytest.raises(bj.ModelError, match="size must be a whole number"):
            within_limit("size", value, kind)


def test_a_million_paths_of_a_large_var_fit():
    check_array_size("draws x horizon x outputs", 10**6 * 20 * 7 * 13)
    with pytest.raises(bj.ModelError, match="draws x horizon comes to"):
        check_array_size("draws x horizon", LIMITS["draws"] * LIMITS["horizon"])
