"""The parts from which `models.trend_cycle` composes its trends. Each argument is a prior or a fixed number.

Equation numbers are those of Andrle and Bruha (2017).
"""

from typing import Any

from bridgejax import priors
from bridgejax.errors import distinct_names

__all__ = [
    "autoregressive",
    "local_linear",
    "observed",
    "parity",
    "random_walk",
    "total",
]

Trend = dict[str, Any]
_SMALL = priors.inverse_gamma(0.1, 0.05)
_PERSISTENT = priors.beta(0.95, 0.02)
_RATE = priors.normal(2.0, 1.0)


def random_walk(sd: Any = _SMALL) -> Trend:
    """A random walk (8), with a flat start."""
    return {"kind": "random_walk", "parameters": {"sd": sd}}


def observed(series: str, sd: Any = _SMALL) -> Trend:
    """A random walk that the column `series` measures exactly, such as a survey of long-run inflation."""
    return random_walk(sd) | {"series": distinct_names("series", [series])[0]}


def autoregressive(
    mean: Any = _RATE, persistence: Any = _PERSISTENT, sd: Any = _SMALL
) -> Trend:
    """An AR(1) around a steady state (10). A persistence fixed at 1 gives a random walk."""
    return {
        "kind": "autoregressive",
        "parameters": {"mean": mean, "persistence": persistence, "sd": sd},
    }


def local_linear(
    growth: Any = _RATE,
    persistence: Any = _PERSISTENT,
    growth_sd: Any = _SMALL,
    level_sd: Any = _SMALL,
    *,
    periods_per_year: int = 4,
    spillover: tuple[str, Any, Any] | None = None,
) -> Trend:
    """A level whose yearly growth rate reverts to `growth`, (6) and (7).

    `periods_per_year` is the data's frequency: each period, the level gains that fraction of the growth rate.
    `spillover=(trend, on_level, on_growth)` adds multiples of another local linear trend's shocks, (22) and (23).
    """
    parameters = {
        "growth": growth,
        "persistence": persistence,
        "growth_sd": growth_sd,
        "level_sd": level_sd,
    }
    parameters |= (
        {}
        if spillover is None
        else {"level_spillover": spillover[1], "growth_spillover": spillover[2]}
    )
    uses = [] if spillover is None else [spillover[0]]
    return {
        "kind": "local_linear",
        "parameters": parameters,
        "periods": periods_per_year,
        "uses": uses,
    }


def total(*trends: str) -> Trend:
    """The sum of other trends, by name, as the nominal rate is of the real rate and inflation (9)."""
    return {
        "kind": "total",
        "parameters": {},
        "uses": list(distinct_names("trends", trends)),
    }


def parity(foreign_rate: str, premium: str, exchange_rate: str) -> Trend:
    """The parity link (27): two trends plus the expected yearly change of a third, which is local linear."""
    return {
        "kind": "parity",
        "parameters": {},
        "uses": [foreign_rate, premium, exchange_rate],
    }
