"""Tiny nonlinear models, and their exact filter: quadrature on a grid of the state.

Each case has a `model` with two free parameters, `params`, simulated `data`, and
`exact(params, data)`. That takes a few milliseconds, and needs no part of the package.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from scipy.special import ndtr

import bridgejax as bj
from tests.support import quarterly

#: The grid, in stationary standard deviations of the state.
SCORES = np.linspace(-7, 7, 281)


class Exact(NamedTuple):
    """The log-likelihood, and the (dates, grid) probabilities given all the data."""

    log_likelihood: float
    grid: np.ndarray
    smoothed: np.ndarray


class Case(NamedTuple):
    model: object
    params: dict
    data: pd.DataFrame
    exact: Callable


def normal(x, mean, sd):
    return np.exp(-(((x - mean) / sd) ** 2) / 2) / (sd * np.sqrt(2 * np.pi))


def on_a_grid(rho, sd, density, data, scores=SCORES):
    """Filter and smooth a stationary AR(1). `density(row, grid)` is the data's."""
    grid = scores * sd / np.sqrt(1 - rho**2)
    moves = normal(grid[None], rho * grid[:, None], sd)
    moves /= moves.sum(axis=1, keepdims=True)
    law = normal(scores, 0, 1) / normal(scores, 0, 1).sum()
    rows = np.asarray(data, float)
    densities = [np.ones_like(grid) * density(row, grid) for row in rows]
    total, filtered = 0.0, []
    for each in densities:
        law = law @ moves * each
        total += np.log(law.sum())
        filtered.append(law := law / law.sum())
    later, smoothed = np.ones_like(grid), []
    for law, each in zip(filtered[::-1], densities[::-1], strict=True):
        smoothed.append(law * later / (law @ later))
        later = moves @ (each * later)
        later /= later.max()
    return Exact(total, grid, np.array(smoothed[::-1]))


def with_errors(row, means, sd):
    """The density of the values that are present, around (observables, grid) means."""
    return np.prod(normal(row[:, None], np.array(means), sd)[~np.isnan(row)], axis=0)


def autoregression(params, dates, seed):
    rng = np.random.default_rng(seed)
    path = [rng.normal() * params["sd"] / np.sqrt(1 - params["rho"] ** 2)]
    for shock in rng.normal(size=dates):
        path.append(params["rho"] * path[-1] + params["sd"] * shock)
    return np.array(path[1:]), rng


PRIOR = {"rho": bj.priors.beta(0.7, 0.1), "sd": bj.priors.gamma(0.5, 0.15)}
PARAMS = {"rho": 0.8, "sd": 0.5}


def of_an_autoregression(measurement, **options):
    """A `models.nonlinear` with one observable, whose state is that of `on_a_grid`."""
    return bj.models.nonlinear(
        lambda x, e, p: p["rho"] * x + p["sd"] * e,
        measurement,
        observables=["y"],
        shocks=["e"],
        states=["x"],
        prior=PRIOR,
        initial=lambda z, p: z * p["sd"] / jnp.sqrt(1 - p["rho"] ** 2),
        **options,
    )


@functools.cache
def volatility(dates=60):
    """y is normal, with the log variance x."""

    def exact(p, data):
        def density(row, x):
            return with_errors(row, [0 * x], np.exp(x / 2))

        return on_a_grid(p["rho"], p["sd"], density, data)

    x, rng = autoregression(PARAMS, dates, 1)
    data = quarterly(np.exp(x / 2) * rng.normal(size=dates), ["y"])
    model = of_an_autoregression(lambda x, e, p: dist.Normal(0.0, jnp.exp(x / 2)))
    return Case(model, PARAMS, data, exact)


@functools.cache
def second_order(dates=40, error=0.3, order=2):
    """A price is the expected exp(x / 2) of the next period, to the second order."""

    def equations(lead, now, lag, shock, p):
        return [now.x - p.rho * lag.x - p.sd * shock.e, now.q - jnp.exp(lead.x / 2)]

    def price(p, x):
        mean = p["rho"] * x / 2
        risk = p["sd"] ** 2 / 8
        cubic = mean**3 / 6 + mean * risk
        return 3 * (1 + mean + mean**2 / 2 + risk + (order > 2) * cubic)

    def exact(p, data):
        def density(row, x):
            return with_errors(row, [price(p, x)], error)

        return on_a_grid(p["rho"], p["sd"], density, data)

    linear = bj.models.dsge(
        equations,
        lambda now, lag, p: {"price": 3 * now.q},
        PRIOR,
        variables=["x", "q"],
        shocks=["e"],
        steady_state=lambda p: {"q": 1.0},
        measurement_error={"price": error} if error else None,
    )
    x, rng = autoregression(PARAMS, dates, 2)
    data = quarterly(price(PARAMS, x) + error * rng.normal(size=dates), ["price"])
    return Case(bj.models.with_order(linear, order), PARAMS, data, exact)


third_order = functools.partial(second_order, order=3)


FLOOR = -0.6
_DISCOUNT = 0.6


def at_the_floor(p, x):
    """Output, the rate and the expected spell in `floor`, given the natural rate x."""
    expected = np.multiply.outer(x, p["rho"] ** np.arange(200))
    shortfalls = np.minimum(expected - FLOOR, 0.0)
    output = x + shortfalls @ _DISCOUNT ** np.arange(200)
    return output, np.maximum(x, FLOOR), (shortfalls < 0).sum(axis=-1)


@functools.cache
def floor(dates=40, error=0.2):
    """The rate follows x down to a floor. Output falls with all foreseen shortfalls."""

    def equations(lead, now, lag, shock, p):
        return {
            "natural": now.x - p.rho * lag.x - p.sd * shock.e,
            "policy": now.r - now.x,
            "demand": now.gap - _DISCOUNT * lead.gap + now.r - now.x,
        }

    def exact(p, data):
        def density(row, x):
            return with_errors(row, at_the_floor(p, x)[:2], error)

        return on_a_grid(p["rho"], p["sd"], density, data, np.linspace(-7, 7, 561))

    linear = bj.models.dsge(
        equations,
        lambda now, lag, p: {"output": now.x + now.gap, "rate": now.r},
        PRIOR,
        variables=["x", "r", "gap"],
        shocks=["e"],
        measurement_error={"output": error, "rate": error},
    )
    x, rng = autoregression(PARAMS, dates, 8)
    values = np.column_stack(at_the_floor(PARAMS, x)[:2])
    data = quarterly(values + error * rng.normal(size=(dates, 2)), ["output", "rate"])
    return Case(bj.models.with_floor(linear, "rate", FLOOR), PARAMS, data, exact)


@functools.cache
def censored(dates=60):
    """A rate with inertia and a floor, seen exactly: a Tobit model, which is inverted.

    The first row only sets the lag. `exact` has no grid, and gives the log-likelihood.
    """

    def equations(lead, now, lag, shock, p):
        return {"policy": now.r - p.rho * lag.r - p.sd * shock.e}

    def exact(p, data):
        rates = data["rate"].to_numpy()
        means, rates = p["rho"] * rates[:-1], rates[1:]
        held = ndtr((FLOOR - means) / p["sd"])
        terms = np.where(rates <= FLOOR, held, normal(rates, means, p["sd"]))
        return Exact(np.log(terms).sum(), None, None)

    linear = bj.models.dsge(
        equations,
        lambda now, lag, p: {"rate": now.r},
        PRIOR,
        variables=["r"],
        shocks=["e"],
        presample=1,
    )
    rates = [0.0]
    for shock in np.random.default_rng(4).normal(size=dates):
        rates.append(max(PARAMS["rho"] * rates[-1] + PARAMS["sd"] * shock, FLOOR))
    model = bj.models.with_floor(linear, "rate", FLOOR)
    return Case(model, PARAMS, quarterly(rates, ["rate"]), exact)
