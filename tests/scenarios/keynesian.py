"""A small New Keynesian model, and its perfect-foresight paths by a stacked system."""

import functools

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

import bridgejax as bj
from tests.support import quarterly

VARIABLES = ["x", "infl", "i", "u", "rn"]
SHOCKS = ["eu", "er", "em"]
PERIODS = 200
#: `noise` scales the shocks that policy does not set.
VALUES = {"phi": 1.5, "noise": 1.0, "target": 0.0}


def taylor(now, lag, p):
    return 0.7 * lag.i + 0.3 * (p.phi * now.infl + 0.125 * now.x)


def model_with(rule):
    def equations(lead, now, lag, shock, p):
        real_rate = now.i - lead.infl - now.rn
        prices = 0.3 * lag.infl + 0.7 * 0.99 * lead.infl + 0.08 * now.x + now.u
        return {
            "demand": 0.3 * lag.x + 0.7 * lead.x - real_rate / 1.5 - now.x,
            "prices": prices - now.infl,
            "policy": rule(now, lag, p) + 0.25 * shock.em - now.i,
            "costs": 0.5 * lag.u + 0.2 * p.noise * shock.eu - now.u,
            "natural rate": 0.8 * lag.rn + 0.5 * p.noise * shock.er - now.rn,
        }

    def measurement(now, lag, p):
        return {"gap": now.x, "pi": now.infl + p.target, "rate": now.i + p.target + 1}

    prior = VALUES | {"phi": bj.priors.gamma(1.5, 0.25)}
    names = {"variables": VARIABLES, "shocks": SHOCKS}
    return bj.models.dsge(equations, measurement, prior, **names)


MODEL = model_with(taylor)


@functools.cache
def _stacked(phi):
    lead, now, lag = np.zeros((3, 5, 5))
    lead[0, :2] = 0.7, 1 / 1.5
    lead[1, 1] = 0.7 * 0.99
    now[0] = -1, 0, -1 / 1.5, 0, 1 / 1.5
    now[1] = 0.08, -1, 0, 1, 0
    now[2] = 0.3 * 0.125, 0.3 * phi, -1, 0, 0
    now[3, 3] = now[4, 4] = -1
    lag[:] = np.diag([0.3, 0.3, 0.7, 0.5, 0.8])
    bands = [(lead, 1), (now, 0), (lag, -1)]
    matrix = sum(scipy.sparse.kron(np.eye(PERIODS, k=k), each) for each, k in bands)
    return scipy.sparse.linalg.splu(matrix.tocsc()), lag


def foresee(last, shocks, phi=1.5):
    """(PERIODS, 5) after the `last` values, if all (dates, 3) shocks are known."""
    factor, lag = _stacked(phi)
    forcing = np.zeros((PERIODS, 5))
    forcing[: len(shocks), [3, 4, 2]] = np.asarray(shocks) * [0.2, 0.5, 0.25]
    forcing[0] += lag @ last
    return factor.solve(-forcing.ravel()).reshape(PERIODS, 5)


def news_responses(dates):
    """(PERIODS, 5, dates) to a policy shock that is known to come at each date."""
    shocks = np.eye(dates)[:, :, None] * [0, 0, 1]
    return np.stack([foresee(np.zeros(5), each) for each in shocks], axis=2)


def history(last_shocks, values=VALUES):
    """A posterior whose data reveal the last state, and that state."""
    rows = [np.zeros(5)] * 80
    for shocks in last_shocks:
        rows.append(foresee(rows[-1], [shocks])[0])
    observed = np.array(rows)[:, :3] + [0, 0, 1]
    data = quarterly(observed, ["gap", "pi", "rate"])
    return bj.Posterior.at(MODEL, values, data), rows[-1]


def variables_of(forecast):
    """(paths, dates, 5)."""
    return np.stack([forecast[name] for name in VARIABLES], axis=2)
