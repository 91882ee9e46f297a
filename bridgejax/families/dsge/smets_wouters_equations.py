"""The equilibrium conditions of Smets and Wouters (2007), around a deterministic trend.

Equation numbers are those of Cai et al. (2020), who detrend by technology instead. With stationary
technology the two forms are the same model. Everything is in percent deviations from the steady state.
"""

from types import SimpleNamespace
from typing import Any

DEPRECIATION = 0.025
SPENDING_SHARE = 0.18
WAGE_MARKUP = 1.5
KIMBALL_CURVATURE = 10.0

_REAL = ("y", "c", "i", "q", "kbar", "k", "u", "rk", "w", "l")
VARIABLES = (
    *_REAL,
    "mc", "pi", "r",
    *(f"{name}_flex" for name in _REAL),
    "r_flex",
    "a", "b", "g", "mu", "rm", "lambda_p", "lambda_w", "lambda_p_next", "lambda_w_next",
)  # fmt: skip
SHOCKS = (
    "technology",
    "risk_premium",
    "spending",
    "investment",
    "monetary",
    "price_markup",
    "wage_markup",
)


class _Flexible:
    """The variables of the flexible-price economy under their plain names."""

    def __init__(self, variables: Any) -> None:
        self._variables = variables

    def __getattr__(self, name: str) -> Any:
        return self._variables[f"{name}_flex" if name in _REAL else name]


def steady_state(p: Any, *, original: bool, spread: Any = 1.0) -> SimpleNamespace:
    """The ratios that the equations need. `spread` is the gross quarterly premium on capital."""
    growth = 1 + p.gamma_bar / 100
    real_rate = growth**p.sigma_c * (1 + p.discount_rate / 100)
    rental = spread * real_rate - (1 - DEPRECIATION)
    capital = p.alpha / rental  # k/y: zero profits give capital the share alpha
    investing = 1 - (1 - DEPRECIATION) / growth  # i/kbar
    investment = investing * growth * capital
    consumption = 1 - SPENDING_SHARE - investment
    habit, discount = p.h / growth, growth / real_rate
    adjustment = p.varphi * growth**2 * (1 + discount)
    return SimpleNamespace(
        growth=growth,
        real_rate=real_rate,
        nominal_rate=100 * (real_rate * (1 + p.pi_bar / 100) - 1),
        discount=discount,
        habit=habit,
        rate_effect=(1 - habit) / (p.sigma_c * (1 + habit)),
        hours_effect=(p.sigma_c - 1)
        * (1 - p.alpha)
        / (WAGE_MARKUP * consumption * p.sigma_c * (1 + habit)),
        rental_share=rental / (rental + 1 - DEPRECIATION),
        investing=investing,
        adjustment=adjustment,
        consumption=consumption,
        investment=investment,
        # The only two coefficients in which Smets and Wouters' own code differs from Cai et al.'s.
        spending=1.0 if original else SPENDING_SHARE,
        installation=p.varphi * growth**2 if original else adjustment,
    )


def _real_economy(
    lead: Any, now: Any, lag: Any, real_rate: Any, p: Any, s: SimpleNamespace
) -> dict[str, Any]:
    """The conditions that hold with and without nominal rigidities."""
    smoothed = (s.habit * lag.c + lead.c) / (1 + s.habit)
    payoff = s.rental_share * lead.rk + (1 - s.rental_share) * lead.q
    return {
        "consumption (A-18)": smoothed
        + s.hours_effect * (now.l - lead.l)
        - s.rate_effect * real_rate
        + now.b
        - now.c,
        "investment (A-19)": (lag.i + s.discount * lead.i) / (1 + s.discount)
        + now.q / s.adjustment
        + now.mu
        - now.i,
        "capital (A-20)": (1 - s.investing) * lag.kbar
        + s.investing * (now.i + s.installation * now.mu)
        - now.kbar,
        "arbitrage (A-21)": payoff - real_rate + now.b / s.rate_effect - now.q,
        "capital services (A-22)": now.u + lag.kbar - now.k,
        "utilisation (A-23)": (1 - p.psi) * now.rk - p.psi * now.u,
        "factor demand (A-24)": now.w - now.rk + now.l - now.k,
        "production (A-26)": p.Phi * (p.alpha * now.k + (1 - p.alpha) * now.l + now.a)
        - now.y,
        "resources (A-27)": s.spending * now.g
        + s.consumption * now.c
        + s.investment * now.i
        + p.alpha * now.u
        - now.y,
    }


def _marginal_cost(now: Any, p: Any) -> Any:
    return (1 - p.alpha) * now.w + p.alpha * now.rk - now.a


def _wage_gap(now: Any, lag: Any, p: Any, s: SimpleNamespace) -> Any:
    """The marginal rate of substitution (A-31) less the wage."""
    return (now.c - s.habit * lag.c) / (1 - s.habit) + p.sigma_l * now.l - now.w


def _calvo_slope(stickiness: Any, markup: Any, s: SimpleNamespace) -> Any:
    return (
        (1 - stickiness * s.discount)
        * (1 - stickiness)
        / (stickiness * ((markup - 1) * KIMBALL_CURVATURE + 1))
    )


def equations(
    lead: Any, now: Any, lag: Any, e: Any, p: Any, s: SimpleNamespace, target: Any = 0.0
) -> dict[str, Any]:
    """Every condition, as a residual. `target` is the central bank's inflation target."""
    flex_lead, flex, flex_lag = _Flexible(lead), _Flexible(now), _Flexible(lag)
    flexible = _real_economy(flex_lead, flex, flex_lag, now.r_flex, p, s)
    prices = (
        _calvo_slope(p.xi_p, p.Phi, s) * now.mc
        + p.iota_p * lag.pi
        + s.discount * lead.pi
    )
    wages = (
        _calvo_slope(p.xi_w, WAGE_MARKUP, s) * _wage_gap(now, lag, p, s)
        + (lag.w + p.iota_w * lag.pi - now.pi)
        + s.discount * (lead.w + lead.pi - p.iota_w * now.pi)
    )
    gap, last_gap = now.y - now.y_flex, lag.y - lag.y_flex
    rule = p.r_pi * (now.pi - target) + p.r_y * gap
    price_news, wage_news = p.sigma_p * e.price_markup, p.sigma_w * e.wage_markup
    return {
        **_real_economy(lead, now, lag, now.r - lead.pi, p, s),
        "marginal cost (A-25)": _marginal_cost(now, p) - now.mc,
        "prices (A-29)": prices / (1 + p.iota_p * s.discount) + now.lambda_p - now.pi,
        "wages (A-30)": wages / (1 + s.discount) + now.lambda_w - now.w,
        "policy (A-34)": p.rho * lag.r
        + (1 - p.rho) * rule
        + p.r_dy * (gap - last_gap)
        + now.rm
        - now.r,
        **{f"flexible {label}": residual for label, residual in flexible.items()},
        "flexible prices": _marginal_cost(flex, p),
        "flexible wages": _wage_gap(flex, flex_lag, p, s),
        "technology (A-16)": p.rho_a * lag.a + p.sigma_a * e.technology - now.a,
        "risk premium": p.rho_b * lag.b + p.sigma_b * e.risk_premium - now.b,
        "spending (A-28)": p.rho_g * lag.g
        + p.sigma_g * e.spending
        + p.rho_ga * p.sigma_a * e.technology
        - now.g,
        "investment efficiency": p.rho_i * lag.mu + p.sigma_i * e.investment - now.mu,
        "policy residual (A-35)": p.rho_r * lag.rm + p.sigma_r * e.monetary - now.rm,
        # Each ARMA(1, 1) markup carries one state, its own forecast, instead of two.
        "price markup (A-32)": lag.lambda_p_next + price_news - now.lambda_p,
        "wage markup (A-33)": lag.lambda_w_next + wage_news - now.lambda_w,
        "next price markup": p.rho_p * now.lambda_p
        - p.mu_p * price_news
        - now.lambda_p_next,
        "next wage markup": p.rho_w * now.lambda_w
        - p.mu_w * wage_news
        - now.lambda_w_next,
    }


def measurement(now: Any, lag: Any, p: Any, s: SimpleNamespace) -> dict[str, Any]:
    """The seven observables (A-36), in percent per quarter."""
    return {
        "gdp_growth": p.gamma_bar + now.y - lag.y,
        "cons_growth": p.gamma_bar + now.c - lag.c,
        "inv_growth": p.gamma_bar + now.i - lag.i,
        "wage_growth": p.gamma_bar + now.w - lag.w,
        "hours": p.l_bar + now.l,
        "inflation": p.pi_bar + now.pi,
        "ffr": s.nominal_rate + now.r,
    }
