"""No status depends on the units of a variable, an equation or a series."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bridgejax as bj

NAMES = ["c", "k", "z", "news", "later"]
DATA = pd.DataFrame({"growth": 0.3 * np.random.default_rng(0).normal(size=40)})


def factors(count):
    exponents = st.lists(st.floats(-9, 12), min_size=count, max_size=count)
    return exponents.map(lambda values: 10.0 ** np.array(values))


def unscaled(values, p, names):
    return [values[name] / p.units[NAMES.index(name)] for name in names.split()]


def growth_model(lead, now, lag, e, p):
    """A growth model whose technology is announced two periods ahead."""
    next_c, next_z = unscaled(lead, p, "c z")
    c, k, z, news, later = unscaled(now, p, "c k z news later")
    last_k, last_z, last_news, last_later = unscaled(lag, p, "k z news later")
    gross_return = 0.33 * jnp.exp(next_z) * k**-0.67 + 0.975
    residuals = [
        c**-2 - 0.99 * next_c**-2 * gross_return,
        jnp.exp(z) * last_k**0.33 + 0.975 * last_k - c - k,
        p.rho * last_z + last_later + 0.01 * e.z - z,
        0.01 * e.news - news,
        last_news - later,
    ]
    return jnp.array(residuals) * p.weights


def steady_state(p):
    k = p.slip * (0.33 / (1 / 0.99 - 0.975)) ** (1 / 0.67)
    return {"c": p.units[0] * (k**0.33 - 0.025 * k), "k": p.units[1] * k}


GROWTH = bj.models.dsge(
    growth_model,
    lambda now, lag, p: {"growth": p.series * 100 * (now.k / lag.k - 1)},
    {
        "rho": 0.9,
        "slip": 1.0,
        "series": 1.0,
        "units": np.ones(5),
        "weights": np.ones(5),
    },
    variables=NAMES,
    shocks=["z", "news"],
    steady_state=steady_state,
)


def score(model, params, data):
    value, code = bj.log_likelihood(model, params, data, return_status=True)
    return float(value), bj.Status(int(code))


@given(factors(5), factors(5), factors(1))
def test_a_dsge_model_in_any_units(units, weights, series):
    scaled = {"units": units, "weights": weights, "series": series[0]}
    data = series[0] * DATA
    value, status = score(GROWTH, scaled, data)
    assert status is bj.Status.OK
    expected = score(GROWTH, {}, DATA)[0] - len(DATA) * np.log(series[0])
    assert value == pytest.approx(expected, rel=1e-6, abs=1e-5)
    assert score(GROWTH, scaled | {"slip": 1.01}, data)[1] is bj.Status.STEADY_STATE
    assert score(GROWTH, scaled | {"rho": 1.1}, data)[1] is bj.Status.EXPLOSIVE


def chain(p):
    """A shock reaches the observable through two lags, each in its own units."""
    units = p["units"]
    transition = jnp.eye(3, k=-1) * units[:, None] / units[None]
    design = jnp.array([[0.0, 0.0, 1.0]]) / units[None]
    cov = jnp.array([[1.0, p["correlation"]], [p["correlation"], 1.0]])
    return bj.StateSpace(
        transition,
        units[:, None] * jnp.eye(3, 1),
        jnp.vstack([design, jnp.zeros(3)]) * p["series"][:, None],
        obs_cov=cov * jnp.outer(p["series"], p["series"]),
    )


CHAIN = bj.Model(
    chain,
    {"units": np.ones(3), "series": np.ones(2), "correlation": 0.0},
    observables=["growth", "noise"],
)


@given(factors(3), factors(2))
def test_a_state_space_in_any_units(units, series):
    data = DATA.assign(noise=DATA["growth"].to_numpy()[::-1])
    expected = -np.sum(data**2 / [2, 1] + np.log(2 * np.pi * series**2 * [2, 1])[None])
    scaled = {"units": units, "series": series}
    value, _ = score(CHAIN, scaled, data * series)
    assert value == pytest.approx(expected.sum() / 2, rel=1e-8, abs=1e-6)
    impossible = scaled | {"correlation": 1.01}
    assert score(CHAIN, impossible, data * series)[1] is bj.Status.INVALID


ACCUMULATION = bj.models.dsge(
    lambda lead, now, lag, e, p: [
        p.rho * lag.i + p.sd * e.a - now.i,
        0.9 * lag.k + p.unit * lag.i - now.k,
    ],
    lambda now, lag, p: {"investment": now.i, "capital": now.k},
    dict.fromkeys(["rho", "sd", "unit"], bj.priors.beta(0.5, 0.2)),
    variables=["i", "k"],
    shocks=["a"],
)


@pytest.mark.parametrize("rows", [12, 60])
def test_a_series_that_is_known_a_period_ahead_is_singular_at_every_draw(rows):
    rng = np.random.default_rng(0)
    draws = {
        "rho": rng.uniform(0.1, 0.99, 1024),
        "sd": 10 ** rng.uniform(-9, 12, 1024),
        "unit": 10 ** rng.uniform(-9, 12, 1024),
    }
    data = pd.DataFrame(rng.normal(size=(rows, 2)), columns=ACCUMULATION.observables)
    _, codes = bj.batch_log_likelihood(ACCUMULATION, draws, data, return_status=True)
    assert (np.asarray(codes) == bj.Status.SINGULAR).all()
