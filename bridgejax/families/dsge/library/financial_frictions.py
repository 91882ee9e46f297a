"""The financial accelerator and moving inflation target that make Smets-Wouters SWFF.

Equation numbers are those of Cai et al. (2020), appendix B.3. The variables are those
of `smets_wouters_equations`, and:

    rk_return  the nominal return on capital
    n          entrepreneurs' net worth
    premium    the expected return on capital less the policy rate
    risk       the dispersion of entrepreneurs' returns, in units of the premium
    pi_target  the inflation target
"""

import statistics
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.stats import norm

from bridgejax.families.dsge.library import smets_wouters_equations as base
from bridgejax.families.named import Named

SURVIVAL = 0.99  # of entrepreneurs, from one quarter to the next
TARGET_PERSISTENCE = 0.99
VARIABLES = (*base.VARIABLES, "rk_return", "n", "premium", "risk", "pi_target")
SHOCKS = (*base.SHOCKS, "financial_risk", "inflation_target")


def equations(
    lead: Named, now: Named, lag: Named, shock: Named, p: Named
) -> dict[str, Array]:
    """The Smets-Wouters conditions with (A-21) replaced by (A-37) to (A-40)."""
    spread = _gross_spread(p)
    s = base.steady_state(p, original=False, spread=spread)
    usual = base.equations_around(s, lead, now, lag, shock, p, target=now.pi_target)

    leverage = now.q + now.kbar - now.n
    required_premium = p.zeta_spb * leverage + now.risk - now.b / s.rate_effect
    payoff = s.rental_share * now.rk + (1 - s.rental_share) * now.q
    risk = p.rho_omega * lag.risk + p.sigma_omega * shock.financial_risk
    target = (
        TARGET_PERSISTENCE * lag.pi_target + p.sigma_target * shock.inflation_target
    )
    return usual | {
        # The right side of, under the label of the equation that it replaces.
        "arbitrage (A-21)": required_premium - now.premium,
        "premium (A-37)": lead.rk_return - now.r - now.premium,
        "return on capital (A-38)": payoff - lag.q + now.pi - now.rk_return,
        "net worth (A-39)": _net_worth(now, lag, p, s, spread) - now.n,
        "risk": risk - now.risk,
        "inflation target (A-40)": target - now.pi_target,
    }


def measurement(now: Named, lag: Named, p: Named) -> dict[str, Array]:
    """The seven usual observables and the spread (A-41)."""
    usual = base.measurement(now, lag, p, original=False)
    return usual | {"spread": 100 * jnp.log(_gross_spread(p)) + now.premium}


def _gross_spread(p: Named) -> Array:
    """The steady-state premium on capital, gross and quarterly."""
    return (1 + p.spr / 100) ** 0.25


def _net_worth(
    now: Named, lag: Named, p: Named, s: base.Ratios, spread: Array
) -> Array:
    """Entrepreneurs' net worth (A-39). Each zeta is its elasticity to one term."""
    loan = contract(dispersion(p.zeta_spb, spread), spread)
    equity = loan.equity
    losses = loan.losses
    loss_share = loan.loss_share_elasticity

    # What survivors earn on a safe unit, and on the capital behind a unit of net worth.
    safe = SURVIVAL * s.real_rate / s.growth
    assets = safe * spread / equity
    leverage_losses = losses * loss_share / (1 / equity - 1)

    zeta_return = assets * (1 - losses * (1 - loss_share))
    zeta_rate = safe / equity * (1 - equity + losses * spread * loss_share)
    zeta_capital = assets * (1 - losses - leverage_losses) - safe / equity
    zeta_net_worth = safe + assets * leverage_losses
    zeta_risk = assets * losses * loan.loss_risk_elasticity / loan.risk_elasticity
    # What is left of -zeta_nz z with net worth measured from the deterministic trend.
    zeta_technology = 1 - safe - assets * (1 - losses) + safe / equity
    return (
        zeta_return * (now.rk_return - now.pi)
        - zeta_rate * (lag.r - now.pi - lag.b / s.rate_effect)
        + zeta_capital * (lag.q + lag.kbar)
        + zeta_net_worth * lag.n
        - zeta_risk * lag.risk
        + zeta_technology * now.a / (1 - p.alpha)
    )


DEFAULT_RATE = 1 - 0.97**0.25  # 3% a year

# The threshold as a standard normal quantile, and the density there.
_Z = statistics.NormalDist().inv_cdf(DEFAULT_RATE)
_DENSITY = statistics.NormalDist().pdf(_Z)

# Newton's method for log sigma.
_FIRST_SIGMA = 0.5
_NEWTON_STEPS = 10
_LONGEST_STEP = 0.5


class Contract(NamedTuple):
    """The steady-state loan contract of Bernanke, Gertler and Gilchrist (1999).

    An entrepreneur's return is log-normal with mean one and log standard deviation
    sigma. Below the threshold w the entrepreneur defaults, and the lender pays the
    share mu of what is left to monitor it. G is the share of all returns that comes
    from defaults, and Gamma the lender's gross share. Two conditions define the
    contract: lenders break even, and the threshold is the best for the entrepreneur.

    Attributes:
        threshold: w.
        monitoring: mu.
        equity: net worth as a share of capital.
        losses: mu G, the share of all returns that monitoring uses up.
        leverage_elasticity, risk_elasticity: of the spread, to leverage and to sigma.
        loss_share_elasticity: of the losses to the lender's net share, as w moves.
        loss_risk_elasticity: of the losses to sigma, while lenders break even.
    """

    threshold: Array
    monitoring: Array
    equity: Array
    losses: Array
    leverage_elasticity: Array
    risk_elasticity: Array
    loss_share_elasticity: Array
    loss_risk_elasticity: Array


class _Share(NamedTuple):
    """G or Gamma.

    Attributes:
        value: the share.
        dw, dww, ds, dws: its first and second derivatives by w and by sigma (s).
    """

    value: Array
    dw: Array | float
    dww: Array
    ds: Array
    dws: Array


def _shares(w: Array, sigma: Array) -> tuple[_Share, _Share]:
    """G and Gamma, at the threshold that gives the default rate."""
    G = _Share(
        value=norm.cdf(_Z - sigma),
        dw=_DENSITY / sigma,
        dww=-_Z * _DENSITY / (w * sigma**2),
        ds=-_Z * norm.pdf(_Z - sigma) / sigma,
        dws=-_DENSITY * (1 - _Z * (_Z - sigma)) / sigma**2,
    )
    Gamma = _Share(
        value=w * (1 - DEFAULT_RATE) + G.value,
        dw=1 - DEFAULT_RATE,
        dww=-_DENSITY / (w * sigma),
        ds=-norm.pdf(_Z - sigma),
        dws=(_Z / sigma - 1) * _DENSITY,
    )
    return G, Gamma


def contract(sigma: Array, spread: Array) -> Contract:
    """The contract with the default rate and a gross quarterly spread. Traceable."""
    w = jnp.exp(sigma * _Z - sigma**2 / 2)
    G, Gamma = _shares(w, sigma)
    mu = (1 - 1 / spread) / (G.value + (1 - Gamma.value) * G.dw / Gamma.dw)
    net = Gamma.value - mu * G.value  # the lender's share after monitoring
    net_dw = Gamma.dw - mu * G.dw
    equity = 1 - spread * net

    # The elasticities of the break-even condition, to w and to sigma.
    break_even_w = w * net_dw / net
    break_even_s = sigma * (Gamma.ds - mu * G.ds) / net

    # Those of the optimality condition.
    curvature = Gamma.dww * G.dw - G.dww * Gamma.dw
    scale = net_dw**2 * spread * (1 - Gamma.value + Gamma.dw * net / net_dw)
    optimal_w = w * mu * equity * curvature / scale
    tilt = (1 - mu * G.ds / Gamma.ds) / (1 - mu * G.dw / Gamma.dw) - 1
    cross = G.dw * Gamma.dws - Gamma.dw * G.dws
    optimal_s = tilt * Gamma.ds * spread + mu * equity * cross / net_dw**2
    optimal_s *= sigma / ((1 - Gamma.value) * spread + (1 - equity) * Gamma.dw / net_dw)

    # Eliminate the threshold between the two conditions.
    ratio = optimal_w / break_even_w
    loss_share = w * G.dw / (G.value * break_even_w)
    return Contract(
        threshold=w,
        monitoring=mu,
        equity=equity,
        losses=mu * G.value,
        leverage_elasticity=-ratio / (1 - ratio) * equity / (1 - equity),
        risk_elasticity=(ratio * break_even_s - optimal_s) / (1 - ratio),
        loss_share_elasticity=loss_share,
        loss_risk_elasticity=sigma * G.ds / G.value - loss_share * break_even_s,
    )


def dispersion(elasticity: Array, spread: Array) -> Array:
    """The sigma that gives a `leverage_elasticity`, or NaN if none is found."""

    def log_error(log_sigma: Array) -> Array:
        terms = contract(jnp.exp(log_sigma), spread)
        return jnp.log(terms.leverage_elasticity / elasticity)

    def solve_linear(function: Callable[[float], Array], value: Array) -> Array:
        return value / function(1.0)

    start = jnp.log(_FIRST_SIGMA)
    return jnp.exp(lax.custom_root(log_error, start, _newton, solve_linear))


def _newton(function: Callable[[Array], Array], start: Array) -> Array:
    """A root of a scalar function, or NaN."""

    def improve(_: int, point: Array) -> Array:
        value, slope = jax.jvp(function, (point,), (jnp.ones_like(point),))
        return point - jnp.clip(value / slope, -_LONGEST_STEP, _LONGEST_STEP)

    root = lax.fori_loop(0, _NEWTON_STEPS, improve, start)
    found = jnp.abs(function(root)) < jnp.finfo(root.dtype).eps ** 0.5
    return jnp.where(found, root, jnp.nan)
