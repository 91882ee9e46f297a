"""The financial accelerator and moving inflation target that make Smets-Wouters SWFF.

Equation numbers are those of Cai et al. (2020), appendix B.3. The variables are those
of `smets_wouters_equations`, and:

    rk_return  the nominal return on capital
    n          entrepreneurs' net worth
    premium    the expected return on capital less the policy rate
    risk       the dispersion of entrepreneurs' returns, in units of the premium
    pi_target  the inflation target
"""

import jax.numpy as jnp
from jax import Array

from bridgejax.families.dsge import smets_wouters_equations as base
from bridgejax.families.dsge.loan_contract import contract, dispersion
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
    now: Named, lag: Named, p: Named, s: base.SteadyState, spread: Array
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
