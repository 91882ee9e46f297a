"""The inversion filter, against closed forms and the shocks that made the data."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import bridgejax as bj
from bridgejax.backend.runtime import take
from bridgejax.scenarios.origin import future_of
from tests import grids
from tests.support import key, quarterly

SERIES = ["gap", "inflation", "rate"]
PARAMS = {"rho": 0.8, "kappa": 0.1}
SHOCKS = ["demand", "cost", "policy"]

FILE = """
var x p r rule n u gap inflation rate; varexo demand cost policy; parameters rho kappa;
rho = 0.8; kappa = 0.1;
model;
x = x(+1) - (r - p(+1) - n);
p = 0.99 * p(+1) + kappa * x + u;
rule = 0.5 * r(-1) + 0.75 * p + 0.1 * x + 0.2 * policy;
[name = 'rule', relax = 'floor'] r = rule;
[name = 'rule', bind = 'floor'] r = -1;
n = rho * n(-1) + 0.4 * demand;
u = 0.3 * u(-1) + 0.1 * cost;
gap = x; inflation = p; rate = 1 + r;
end;
occbin_constraints; name 'floor'; bind rule < -1; end;
initval; rate = 1; end;
shocks; var demand = 1; var cost = 1; var policy = 1; end;
varobs gap inflation rate;
"""


def equations(lead, now, lag, shock, p):
    rule = 0.5 * lag.r + 0.75 * now.p + 0.1 * now.x + 0.2 * shock.policy
    return {
        "demand": lead.x - (now.r - lead.p - now.n) - now.x,
        "prices": 0.99 * lead.p + p.kappa * now.x + now.u - now.p,
        "policy": rule - now.r,
        "natural": p.rho * lag.n + 0.4 * shock.demand - now.n,
        "cost": 0.3 * lag.u + 0.1 * shock.cost - now.u,
    }


@functools.cache
def linear(presample=0):
    return bj.models.dsge(
        equations,
        lambda now, lag, p: {"gap": now.x, "inflation": now.p, "rate": 1 + now.r},
        {"rho": bj.priors.beta(0.7, 0.1), "kappa": bj.priors.gamma(0.1, 0.02)},
        variables=["x", "p", "r", "n", "u"],
        shocks=SHOCKS,
        presample=presample,
    )


def floored(presample=0, **options):
    return bj.models.with_floor(linear(presample), "rate", 0.0, **options)


@functools.cache
def solution():
    return bj.solve(floored(), PARAMS)


def simulate(shocks):
    return solution().simulate(dict(zip(SHOCKS, shocks.T, strict=True)))


def observed(path):
    return np.column_stack([path["x"], path["p"], 1 + path["r"]])


@functools.cache
def slump():
    """Quiet dates that reveal the state; a spell that is foreseen; and that spell."""
    shocks = 0.3 * np.random.default_rng(0).normal(size=(24, 3))
    shocks[:6] = 0.0
    shocks[12] = [-4.4, 0.0, 4.5]
    shocks[13:15, 0] = -1.0
    path = simulate(shocks)
    return shocks, path, quarterly(observed(path), SERIES)


def test_a_censored_rate_has_the_tobit_likelihood():
    model, params, data, exact = grids.censored()
    assert model.filter_name == "inversion"
    assert (data["rate"] == grids.FLOOR).sum() > 5
    for point in (params, {"rho": 0.3, "sd": 1.1}):
        truth = exact(point, data).log_likelihood
        assert bj.log_likelihood(model, point, data) == pytest.approx(truth, abs=1e-9)
    below = data.where(data > grids.FLOOR, grids.FLOOR - 0.01)
    assert bj.log_likelihood(model, point, below) == pytest.approx(truth, abs=1e-9)


def test_a_band_makes_the_likelihood_a_density():
    """The rule feeds back on itself, and the observable is in other units."""

    def rule(lead, now, lag, shock, p):
        return {"policy": now.x + p.sd * shock.e - now.r, "demand": now.x + now.r}

    model = bj.models.dsge(
        rule,
        lambda now, lag, p: {"rate": 0.25 + 4 * now.r},
        {"sd": 0.2},
        variables=["r", "x"],
        shocks=["e"],
    )
    banded = bj.models.with_floor(model, "r", -0.0625, band=0.25)
    rates = (np.arange(-500, 4000) + 0.5)[:, None, None] / 1000
    logs = jax.vmap(lambda data: bj.log_likelihood(banded, {}, data))(rates)
    assert np.exp(logs).sum() / 1000 == pytest.approx(1.0, abs=1e-6)


def test_a_value_below_a_band_is_refused():
    model, params, data, _ = grids.censored()
    banded = bj.models.with_floor(model.first_order(), "rate", 0.0, band=0.01)
    with pytest.raises(bj.DataError, match="below its floor of 0"):
        bj.log_likelihood(banded, params, data)


def test_the_values_that_count_by_a_probability_are_known():
    model, params, data, _ = grids.censored()
    flags = model.censored(params, data)
    np.testing.assert_array_equal(flags, data[1:] == grids.FLOOR)


@pytest.mark.parametrize(
    "make",
    [
        lambda x: bj.models.with_floor(x, "rate", -50.0),
        pytest.param(lambda x: bj.models.with_order(x, 2), marks=pytest.mark.long),
    ],
    ids=["floor", "order"],
)
def test_a_linear_model_gets_the_kalman_filter_and_smoother(make):
    data = slump()[2].copy()
    data.iloc[3], data.iloc[10:14, 2] = np.nan, np.nan
    model = make(linear(2))
    assert model.filter_name == "inversion"
    truth = float(bj.log_likelihood(linear(2), PARAMS, data))
    assert bj.log_likelihood(model, PARAMS, data) == pytest.approx(truth, abs=1e-8)
    found, expected = (bj.smooth(each, PARAMS, data) for each in (model, linear(2)))
    for name in ("mean", "sd", "observables", "shocks"):
        table = getattr(expected, name)
        np.testing.assert_allclose(getattr(found, name)[list(table)], table, atol=1e-6)


@pytest.mark.long
def test_each_date_has_the_density_of_its_shocks_times_the_jacobian():
    """The Jacobian comes from differences of simulated paths."""
    shocks, path, data = slump()
    at_floor = np.isclose(data["rate"], 0)
    assert at_floor.sum() >= 3
    assert at_floor.argmax() == 13
    for date in range(11, 20):
        steps = np.zeros((3, *shocks.shape))
        steps[:, date] = 1e-6 * np.eye(3)
        moved = [simulate(shocks + step).iloc[date] for step in steps]
        slopes = np.array([observed(x)[0] - data.iloc[date] for x in moved]).T / 1e-6
        count = 2 if at_floor[date] else 3
        truth = stats.norm.logpdf(shocks[date, :count]).sum()
        truth -= np.linalg.slogdet(slopes[:count, :count])[1]
        if at_floor[date]:  # the policy shock must not lift the rule above the floor
            room = -path["rate_shadow"].iloc[date] / 0.2
            truth += stats.norm.logcdf(shocks[date, 2] + room)
        before, after = (
            bj.log_likelihood(floored(), PARAMS, np.array(data)[:end])
            for end in (date, date + 1)
        )
        assert after - before == pytest.approx(truth, abs=1e-4), date


@pytest.mark.long
def test_smoothing_finds_the_shocks_the_spells_and_the_shadow_rate():
    shocks, path, data = slump()
    found = bj.smooth(floored(), PARAMS, data)
    at_floor = np.isclose(data["rate"], 0)
    np.testing.assert_allclose(found.observables, data, atol=1e-8)
    np.testing.assert_allclose(found.shocks.iloc[1:, :2], shocks[1:, :2], atol=1e-6)
    np.testing.assert_array_equal(found.mean["rate_spell"], path["rate_spell"])
    rule = (path["rate_shadow"] - 0.2 * shocks[:, 2]).to_numpy()[at_floor]
    shadow = stats.truncnorm(-np.inf, -rule / 0.2, rule, 0.2)
    np.testing.assert_allclose(
        found.mean["rate_shadow"][at_floor], shadow.mean(), atol=1e-6
    )
    np.testing.assert_allclose(
        found.sd["rate_shadow"][at_floor], shadow.std(), atol=1e-6
    )


@pytest.mark.long
def test_an_occbin_file_has_the_likelihood_of_the_same_floor(tmp_path):
    (tmp_path / "floor.mod").write_text(FILE)
    model, data = bj.read_mod(tmp_path / "floor.mod").model, slump()[2]
    truth = float(bj.log_likelihood(floored(), PARAMS, data))
    assert bj.log_likelihood(model, PARAMS, data) == pytest.approx(truth, abs=1e-7)


@pytest.mark.long
def test_a_spell_beyond_sight_is_impossible():
    model = floored(look_ahead=2)
    value, status = bj.log_likelihood(model, PARAMS, slump()[2], return_status=True)
    assert (value, status) == (-np.inf, bj.Status.IMPOSSIBLE)


def test_the_second_order_is_inverted_with_its_jacobian():
    model, params, data, _ = grids.second_order(error=0.0)
    assert model.filter_name == "inversion"
    rho, sd = params["rho"], params["sd"]
    root = np.sqrt(2 * (data["price"].to_numpy() / 3 - sd**2 / 8) - 1)
    x = 2 * (root - 1) / rho
    means = np.append(0.0, rho * x[:-1])
    sds = np.append(sd / np.sqrt(1 - rho**2), np.full(len(x) - 1, sd))
    truth = (stats.norm.logpdf(x, means, sds) - np.log(3 * root * rho / 2)).sum()
    assert bj.log_likelihood(model, params, data) == pytest.approx(truth, abs=1e-6)
    data = data.where(np.arange(len(data))[:, None] != 9, 1.0)  # below the parabola
    assert bj.log_likelihood(model, params, data) == -np.inf


@pytest.mark.long
@pytest.mark.parametrize(
    "scenario",
    [
        bj.Scenario,
        lambda: bj.Scenario(under=floored(look_ahead=24)),
        pytest.param(lambda: bj.Scenario(under={"kappa": 0.1}), marks=pytest.mark.long),
    ],
    ids=["itself", "another model", "parameters"],
)
def test_a_forecast_goes_on_from_the_state_at_the_floor(scenario):
    """With no further shock it is the simulated path."""
    shocks, _, data = slump()
    truth = simulate(np.vstack([shocks[:15], np.zeros((6, 3))]))["x"].to_numpy()[15:]
    posterior = bj.Posterior.at(floored(), PARAMS, data[:15])
    laws = future_of(posterior, 6, scenario()).filter(posterior.params).law
    law = take(laws, 0)
    path = jax.jit(lambda law: law.path(law.zero_noise(6)))(law)
    np.testing.assert_allclose(path[:, 0], truth, atol=1e-6)


@pytest.mark.long
def test_a_promise_does_not_change_how_history_is_read():
    posterior = bj.Posterior.at(floored(), PARAMS, slump()[2][:15])
    hold = bj.path("rate", 1, 4).equals(0.0).by("policy", announced=True)
    filtered = future_of(posterior, 6, bj.Scenario(hold)).filter(posterior.params)
    np.testing.assert_allclose(filtered.log_likelihood, posterior.log_likelihood)
    paths = bj.forecast(key(0), posterior, hold, horizon=6, draws=64)
    np.testing.assert_allclose(paths["rate"][:, :4], 0.0, atol=1e-8)


def test_the_likelihood_has_no_derivative():
    model, params, data, _ = grids.censored()
    with pytest.raises(bj.ModelError, match="no derivative"):
        jax.grad(lambda p: bj.log_likelihood(model, p, data))(
            jax.tree.map(jnp.array, params)
        )


@pytest.mark.long
@pytest.mark.parametrize("error", [0.0, 0.2])
def test_two_unrelated_floors_multiply_their_likelihoods(error):
    _, params, data, _ = grids.censored()

    def model(names):
        def rules(lead, now, lag, shock, p):
            pairs = (
                (getattr(now, x), getattr(lag, x), getattr(shock, f"e{x}"))
                for x in names
            )
            return [r - p.rho * last - p.sd * e for r, last, e in pairs]

        made = bj.models.dsge(
            rules,
            lambda now, lag, p: {f"rate_{x}": getattr(now, x) for x in names},
            grids.PRIOR,
            variables=names,
            shocks=[f"e{x}" for x in names],
            measurement_error={f"rate_{x}": error for x in names},
        )
        for number, x in enumerate(names, start=1):
            made = bj.models.with_floor(
                made, f"rate_{x}", grids.FLOOR, equation=number, look_ahead=4
            )
        return made.with_filter(particles=8192) if error else made

    rates = data["rate"].to_numpy()
    both, first, second = (
        float(bj.log_likelihood(model(names), params, values, key=key(0)))
        for names, values in [
            (["a", "b"], np.column_stack([rates, rates[::-1]])),
            (["a"], rates),
            (["a"], rates[::-1].copy()),
        ]
    )
    assert both == pytest.approx(first + second, abs=0.3 if error else 1e-8)
