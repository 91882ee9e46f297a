"""The financial accelerator and moving inflation target that turn Smets-Wouters into SWFF.

Equation numbers are those of Cai et al. (2020), appendix B.3; the contract is that of Bernanke,
Gertler and Gilchrist (1999).
"""

import statistics
from types import SimpleNamespace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.stats import norm

from bridgejax.families.dsge import smets_wouters_equations as base

DEFAULT_RATE = 1 - 0.97**0.25  # 3% a year
SURVIVAL = 0.99
TARGET_PERSISTENCE = 0.99
VARIABLES = (*base.VARIABLES, "rk_return", "n", "premium", "risk", "pi_target")
SHOCKS = (*base.SHOCKS, "financial_risk", "inflation_target")

_Z = statistics.NormalDist().inv_cdf(DEFAULT_RATE)


def contract(sig: Array, spread: Array) -> SimpleNamespace:
    """The steady-state loan contract when entrepreneurs' log returns have standard deviation `sig`.

    Gam is the lender's gross share and G the share lost to defaults. A suffix _w or _s is a derivative
    with respect to the default threshold w or to `sig`.
    """
    z, F, density = _Z, DEFAULT_RATE, statistics.NormalDist().pdf(_Z)
    w = jnp.exp(sig * z - sig**2 / 2)
    G = norm.cdf(z - sig)
    Gam = w * (1 - F) + G
    G_w, G_ww, G_s = (
        density / sig,
        -z * density / (w * sig**2),
        -z * norm.pdf(z - sig) / sig,
    )
    G_ws = -density * (1 - z * (z - sig)) / sig**2
    Gam_w, Gam_ww, Gam_s, Gam_ws = (
        1 - F,
        -density / (w * sig),
        -norm.pdf(z - sig),
        (z / sig - 1) * density,
    )
    mu = (1 - 1 / spread) / (G + (1 - Gam) * G_w / Gam_w)
    A, B = Gam - mu * G, Gam_w - mu * G_w
    nk = 1 - spread * A
    e_zw = w * B / A
    e_bw = (
        w
        * mu
        * nk
        * (Gam_ww * G_w - G_ww * Gam_w)
        / (B**2 * spread * (1 - Gam + Gam_w * A / B))
    )
    x = e_bw / e_zw
    e_zs = sig * (Gam_s - mu * G_s) / A
    e_bs = ((1 - mu * G_s / Gam_s) / (1 - mu * G_w / Gam_w) - 1) * Gam_s * spread
    e_bs += mu * nk * (G_w * Gam_ws - Gam_w * G_ws) / B**2
    e_bs *= sig / ((1 - Gam) * spread + (1 - nk) * Gam_w / B)
    m = w * G_w / (G * e_zw)
    return SimpleNamespace(
        threshold=w,
        monitoring=mu,
        equity=nk,
        losses=mu * G,
        m=m,
        leverage_elasticity=-x / (1 - x) * nk / (1 - nk),
        risk_elasticity=(x * e_zs - e_bs) / (1 - x),
        loss_elasticity=sig * G_s / G - m * e_zs,
    )


def dispersion(elasticity: Array, spread: Array) -> Array:
    """The `sig` at which the spread has the given elasticity to leverage; NaN if Newton's method finds none."""

    def gap(log_sig: Array) -> Array:
        return jnp.log(
            contract(jnp.exp(log_sig), spread).leverage_elasticity / elasticity
        )

    def newton(function: Any, start: Array) -> Array:
        def improve(_: int, point: Array) -> Array:
            value, slope = jax.jvp(function, (point,), (jnp.ones_like(point),))
            return point - jnp.clip(value / slope, -0.5, 0.5)

        root = lax.fori_loop(0, 10, improve, start)
        return jnp.where(
            jnp.abs(function(root)) < jnp.finfo(root.dtype).eps ** 0.5, root, jnp.nan
        )

    return jnp.exp(
        lax.custom_root(
            gap, jnp.log(0.5), newton, lambda slope, value: value / slope(1.0)
        )
    )


def gross_spread(p: Any) -> Any:
    """The steady-state premium on capital, gross and quarterly."""
    return (1 + p.spr / 100) ** 0.25


def equations(lead: Any, now: Any, lag: Any, e: Any, p: Any) -> dict[str, Any]:
    """The Smets-Wouters conditions with (A-21) replaced by (A-37) to (A-40)."""
    spread = gross_spread(p)
    s = base.steady_state(p, original=False, spread=spread)
    c = contract(dispersion(p.zeta_spb, spread), spread)
    d = SURVIVAL * s.real_rate / s.growth
    assets, per_leverage = d * spread / c.equity, c.losses * c.m / (1 / c.equity - 1)
    net_worth = (
        assets * (1 - c.losses * (1 - c.m)) * (now.rk_return - now.pi)
        - d
        / c.equity
        * (1 - c.equity + c.losses * spread * c.m)
        * (lag.r - now.pi - lag.b / s.rate_effect)
        + (assets * (1 - c.losses - per_leverage) - d / c.equity) * (lag.q + lag.kbar)
        + (d + assets * per_leverage) * lag.n
        - assets * c.losses * c.loss_elasticity / c.risk_elasticity * lag.risk
        # What is left of -zeta_nz z once net worth is measured from the deterministic trend.
        + (1 - d - assets * (1 - c.losses) + d / c.equity) * now.a / (1 - p.alpha)
    )
    payoff = s.rental_share * now.rk + (1 - s.rental_share) * now.q
    leverage = now.q + now.kbar - now.n
    return base.equations(lead, now, lag, e, p, s, now.pi_target) | {
        "arbitrage (A-21)": p.zeta_spb * leverage
        + now.risk
        - now.b / s.rate_effect
        - now.premium,
        "premium (A-37)": lead.rk_return - now.r - now.premium,
        "return on capital (A-38)": payoff - lag.q + now.pi - now.rk_return,
        "net worth (A-39)": net_worth - now.n,
        "risk": p.rho_omega * lag.risk + p.sigma_omega * e.financial_risk - now.risk,
        "inflation target (A-40)": TARGET_PERSISTENCE * lag.pi_target
        + p.sigma_target * e.inflation_target
        - now.pi_target,
    }


def measurement(now: Any, lag: Any, p: Any) -> dict[str, Any]:
    """The seven usual observables and the spread (A-41)."""
    usual = base.measurement(now, lag, p, base.steady_state(p, original=False))
    return usual | {"spread": 100 * jnp.log(gross_spread(p)) + now.premium}
