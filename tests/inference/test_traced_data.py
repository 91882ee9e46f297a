"""`log_likelihood` of an array, under `jit`, `vmap` and `grad`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bridgejax as bj
from bridgejax.backend.native import library
from tests.families.catalogue import KINDS, ROWS, case
from tests.support import SMALL, SMALL_PARAMS, given_data, small_space, stacked_law

#: One of each family, and one that is dated. The other kinds are long.
QUICK = ("own", "drifting", "dynare", "var with options", "trend-cycle", "switching")
needs_kernel = pytest.mark.skipif(
    library.kernel().instruction_set is None, reason="the kernel is not built"
)


def of_data(kind):
    return lambda values: bj.log_likelihood(*case(kind), values)


@pytest.mark.long
@pytest.mark.parametrize(
    "kind",
    [pytest.param(k, marks=() if k in QUICK else pytest.mark.long) for k in KINDS],
)
def test_traced_data_give_the_likelihood_of_a_table_and_its_slopes(kind):
    """Each data set has gaps of its own. The last holds an infinite value."""
    own = case(kind)
    sets = np.stack([own.values(seed) for seed in (0, 1, 2, 0)])
    sets[-1, 17, 0] = np.inf
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(of_data(kind))))(sets)
    assert values[-1] == -np.inf

    def of_table(values):
        return float(bj.log_likelihood(*own, own.table(values)))

    step = 1e-7 * np.random.default_rng(0).normal(size=sets[0].shape)
    for data, value, slope in zip(sets[:-1], values, slopes, strict=False):
        assert value == pytest.approx(of_table(data), rel=1e-10)
        assert not slope[np.isnan(data)].any()
        change = (of_table(data + step) - of_table(data - step)) / 2
        assert np.sum(slope * step) == pytest.approx(change, rel=1e-4)


def exact_slopes(values):
    """The normal law's, in the values that are present."""
    mean, cov = stacked_law(small_space(SMALL_PARAMS), ROWS)
    dates, columns = np.nonzero(~np.isnan(values))
    places = dates * (len(mean) // ROWS) + columns
    slopes = np.zeros(values.shape)
    errors = values[dates, columns] - mean[places]
    slopes[dates, columns] = -np.linalg.solve(cov[np.ix_(places, places)], errors)
    return slopes


def test_the_kernel_and_the_jax_form_have_the_slopes_of_the_normal_law():
    """An exported program never calls the kernel."""
    values = case("own").values(2)
    slopes = jax.jit(jax.grad(of_data("own")))
    exported = jax.export.export(slopes)(values)
    assert "bridgejax_score" not in exported.mlir_module()
    for function in (slopes, exported.call):
        np.testing.assert_allclose(function(values), exact_slopes(values), atol=1e-9)


def test_second_derivatives_in_the_data_and_the_parameters():
    values = case("own").values(1)

    def slopes(rho):
        params = SMALL_PARAMS | {"rho": rho}
        return jax.grad(lambda data: bj.log_likelihood(SMALL, params, data))(values)

    changes = jax.jit(lambda rho: jax.jvp(slopes, (rho,), (1.0,)))
    (higher, _), (lower, _) = changes(0.7 + 1e-6), changes(0.7 - 1e-6)
    np.testing.assert_allclose(changes(0.7)[1], (higher - lower) / 2e-6, atol=1e-6)


@needs_kernel
@pytest.mark.parametrize("kind", ["own", "diffuse", "regressor", "dynare"])
def test_many_data_sets_keep_the_kernel(kind):
    sets = np.stack([case(kind).values(seed) for seed in range(3)])
    function = jax.jit(jax.vmap(jax.value_and_grad(of_data(kind))))
    calls = function.lower(sets).as_text().splitlines()
    for routine in ("filter", "score"):
        (call,) = [line for line in calls if f"@bridgejax_{routine}(" in line]
        assert f"tensor<3x{ROWS + 6}x" in call  # all of them at once, padded


def test_draws_and_data_sets_nest_in_either_order():
    sets = np.stack([case("own").values(seed) for seed in range(3)])
    rhos = np.array([0.2, 0.7])
    expected = [
        [given_data(small_space(SMALL_PARAMS | {"rho": rho}), data)[2] for rho in rhos]
        for data in sets
    ]

    def of_sets(rho):
        params = SMALL_PARAMS | {"rho": rho}
        return jax.vmap(lambda data: bj.log_likelihood(SMALL, params, data))(sets)

    def of_draws(data):
        params = {"rho": rhos, "sigma": np.full(2, SMALL_PARAMS["sigma"])}
        return bj.batch_log_likelihood(SMALL, params, data)

    np.testing.assert_allclose(jax.vmap(of_sets, out_axes=1)(rhos), expected)
    np.testing.assert_allclose(jax.vmap(of_draws)(sets), expected)


def test_an_array_that_is_not_traced_is_checked_like_a_table():
    values = case("own").values(1)
    expected = given_data(small_space(SMALL_PARAMS), values)[2]
    masked = np.ma.array(np.nan_to_num(values), mask=np.isnan(values))
    for array in (values, jnp.asarray(values), masked):
        assert of_data("own")(array) == pytest.approx(expected)
    with pytest.raises(bj.DataError, match="'output' is infinite at 0"):
        of_data("own")(np.nan_to_num(values, nan=np.inf))


@pytest.mark.parametrize(
    ("kind", "array", "message"),
    [
        ("own", np.ones((2, 9)), r"2 columns output, rate.*\(2, 9\)"),
        ("own", np.ones(9), "2 columns"),
        ("own", np.ones((9, 2), complex), "real numbers"),
        ("regressor", np.ones((9, 1)), "2 columns y, x"),
        ("presample", np.ones(4), "the presample takes 4"),
    ],
)
def test_an_array_of_the_wrong_form_is_named(kind, array, message):
    for function in (of_data(kind), jax.jit(of_data(kind))):
        with pytest.raises(bj.DataError, match=message):
            function(array)


@pytest.mark.parametrize(
    ("kind", "column", "value"),
    [
        ("regressor", 1, np.nan),
        ("var with options", 2, np.nan),
        ("var with options", 0, -1.0),
        ("switching", 0, np.nan),
    ],
    ids=["exogenous gap", "exogenous gap in a var", "no log", "gap among regimes"],
)
def test_what_a_table_may_not_hold_fails_when_traced(kind, column, value):
    values = case(kind).values()
    values[15, column] = value
    with pytest.raises(bj.DataError):
        of_data(kind)(values)
    assert jax.jit(of_data(kind))(values) == -np.inf


def test_traced_data_that_leave_a_diffuse_state_open_fail():
    values = case("drifting").values() * [[1.0, 0.0]]
    assert jax.jit(of_data("drifting"))(values) == -np.inf


def test_a_var_with_latent_values_has_no_likelihood_to_trace():
    model = bj.models.bvar(["y", "r"], 2, floor={"r": 0.0})
    with pytest.raises(bj.ModelError, match="no likelihood in closed form"):
        jax.jit(lambda data: bj.log_likelihood(model, case("var").params, data))(
            case("var").values()
        )
