"""A small model of each kind, with parameters and data that have gaps."""

import functools
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd

import bridgejax as bj
from tests.support import SMALL, SMALL_PARAMS, key

ROWS = 30
SD = {"sd": bj.priors.gamma(1.0, 0.5)}
VAR_POINT = {
    "intercept": [0.5, 1.0],
    "ar": [[[0.5, 0.1], [0.0, 0.6]], [[0.1, 0.0], [0.1, 0.1]]],
    "cov": [[4.0, 0.5], [0.5, 2.0]],
}
MOD_FILE = """
var x y; varexo e; parameters rho mu; rho = 0.7; mu = 2;
model; x = rho*x(-1) + e; y = mu + x; end;
initval; x = 0; y = 1; end;
shocks; var e; stderr 0.5; end;
varobs y; observation_trends; y (mu/50); end;
estimated_params; rho, 0.7, beta_pdf, 0.6, 0.1; mu, 2, normal_pdf, 2, 1; end;
"""


class Case(NamedTuple):
    model: bj.Model
    params: dict

    @property
    def columns(self):
        return [*self.model.observables, *self.model.terms.exogenous]

    def values(self, seed=0):
        """(ROWS, columns) with such gaps as the model allows, placed by the seed."""
        terms, count = self.model.terms, len(self.model.observables)
        values = np.random.default_rng(seed).normal(2.0, 0.5, (ROWS, len(self.columns)))
        for column, name in enumerate(self.columns):
            if name in terms.logged:
                values[:, column] = np.exp(values[:, column] / 100)
            span = terms.spans.get(name, 1)
            values[np.arange(1, ROWS + 1) % span > 0, column] = np.nan
        if seed and not terms.regimes:
            values[[seed - 1, 7 * seed], 0] = np.nan
            values[11 + seed, :count] = np.nan
        values[ROWS - seed :] = np.nan
        return values

    def table(self, values):
        return pd.DataFrame(values, columns=self.columns)


def trend(p):
    loading = p["sd"] * jnp.diag(jnp.array([1.0, 0.1]))
    return bj.StateSpace([[1.0, 1.0], [0.0, 1.0]], loading, [[1.0, 0.0]], obs_cov=0.5)


def diffuse(**options):
    names = {"states": ["level", "slope"], "diffuse": ["level", "slope"]}
    return Case(bj.Model(trend, SD, observables=["y"], **names, **options), {"sd": 0.7})


def dated(build, **options):
    model = bj.Model(build, SD, observables=["y"], exogenous=["x"], **options)
    return Case(model, {"sd": 0.7})


def dsge(equation):
    model = bj.models.dsge(
        lambda lead, now, lag, shock, p: [equation(lead, now, lag) - p.sd * shock.e],
        lambda now, lag, p: {"y": now.k},
        SD,
        variables=["k"],
        shocks=["e"],
        guess={"k": 1.0},
    )
    return Case(model, {"sd": 0.7})


def dynare(command=""):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "level.mod")
        path.write_text(MOD_FILE + command)
        return Case(bj.read_mod(path).model, {"rho": 0.7, "mu": 2.0})


def at_a_prior_draw(model):
    draws = model.prior.typical_draws(2)
    return Case(model, {name: np.asarray(draws[name][0]) for name in model.prior.free})


def var_with_options():
    options = {"log": ["y"], "exogenous": ["x"], "outliers": {20: 3.0, 23: np.inf}}
    model = bj.models.var(["y", "r"], 2, presample=3, **options)
    return Case(model, VAR_POINT | {"exogenous": [[0.3], [-0.2]]})


def identified():
    reduced = Case(bj.models.var(["y", "r"], 2), VAR_POINT)
    known = bj.Posterior.at(*reduced, reduced.table(reduced.values()))
    posterior = bj.identify(key(0), known, order=["r", "y"])
    return Case(posterior.model, {name: x[0] for name, x in posterior.params.items()})


def extended(extension, *arguments):
    return Case(extension(SMALL, *arguments), SMALL_PARAMS)


_MAKERS: dict[str, Callable[[], Case]] = {
    "own": lambda: Case(SMALL, SMALL_PARAMS),
    "diffuse": diffuse,
    "presample": lambda: diffuse(presample=4),
    "regressor": lambda: dated(
        lambda p, x: bj.StateSpace(0.5, p["sd"], 1.0, obs_intercept=x["x"] ** 2 / 2)
    ),
    "drifting": lambda: dated(
        lambda p, x: bj.StateSpace(1.0, p["sd"], x["x"], obs_cov=1.0),
        diffuse=["state_1"],
    ),
    "dsge": lambda: dsge(lambda lead, now, lag: now.k - lag.k**0.5 - 0.3 * lead.k),
    "unit root": lambda: dsge(lambda lead, now, lag: now.k - lag.k),
    "dynare": dynare,
    "wide start": lambda: dynare("estimation(datafile=d, lik_init=2);"),
    "var": lambda: Case(bj.models.bvar(["y", "r"], 2), VAR_POINT),
    "var with options": var_with_options,
    "identified": identified,
    "trend-cycle": lambda: at_a_prior_draw(
        bj.models.trend_cycle(["y"], {"y": bj.trends.random_walk()}, lags=1, log=["y"])
    ),
    "switching": lambda: at_a_prior_draw(bj.models.switching_ar("y", 2, 1)),
    "frequencies": lambda: extended(
        bj.models.with_frequencies, {"rate": ("average", 3)}
    ),
    "judgement": lambda: extended(bj.models.with_judgement, "a", {9: 1.0}, 0.5),
    "criterion": lambda: extended(bj.models.with_criterion, [0.5, 0.5]),
    "system prior": lambda: extended(
        bj.models.with_system_priors, bj.system_priors.stationary(0.95)
    ),
}
KINDS = list(_MAKERS)


@functools.cache
def case(kind):
    return _MAKERS[kind]()
