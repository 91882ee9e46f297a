"""The Smets-Wouters model: its variants and their priors."""

from typing import Any

from bridgejax import priors
from bridgejax.errors import ModelError, choice, whole_number
from bridgejax.families.dsge import financial_frictions
from bridgejax.families.dsge import smets_wouters_equations as base
from bridgejax.families.dsge.model import DSGE, dsge
from bridgejax.families.recipes import built_in

_SHOCK_SDS = (
    "sigma_a",
    "sigma_b",
    "sigma_g",
    "sigma_i",
    "sigma_r",
    "sigma_p",
    "sigma_w",
)
_PERSISTENCES = (
    "rho_a",
    "rho_b",
    "rho_g",
    "rho_i",
    "rho_r",
    "rho_p",
    "rho_w",
    "mu_p",
    "mu_w",
)
_UNIT, _POSITIVE, _FREE = (1e-5, 0.999), (1e-5, 10.0), (-float("inf"), float("inf"))

# family, mean, sd, lower and upper bound
_SW2007: dict[str, tuple[Any, ...]] = {
    **dict.fromkeys(_SHOCK_SDS, (priors.inverse_gamma, 0.1, 2.0, 0.01, 3.0)),
    "sigma_b": (priors.inverse_gamma, 0.1, 2.0, 0.025, 5.0),
    **dict.fromkeys(_PERSISTENCES, (priors.beta, 0.5, 0.2, 0.01, 0.9999)),
    "rho_w": (priors.beta, 0.5, 0.2, 0.001, 0.9999),
    "varphi": (priors.normal, 4.0, 1.5, 2.0, 15.0),
    "sigma_c": (priors.normal, 1.5, 0.375, 0.25, 3.0),
    "h": (priors.beta, 0.7, 0.1, 0.001, 0.99),
    "xi_w": (priors.beta, 0.5, 0.1, 0.3, 0.95),
    "sigma_l": (priors.normal, 2.0, 0.75, 0.25, 10.0),
    "xi_p": (priors.beta, 0.5, 0.1, 0.5, 0.95),
    "iota_w": (priors.beta, 0.5, 0.15, 0.01, 0.99),
    "iota_p": (priors.beta, 0.5, 0.15, 0.01, 0.99),
    "psi": (priors.beta, 0.5, 0.15, 0.01, 1.0),
    "Phi": (priors.normal, 1.25, 0.125, 1.0, 3.0),
    "r_pi": (priors.normal, 1.5, 0.25, 1.0, 3.0),
    "rho": (priors.beta, 0.75, 0.1, 0.5, 0.975),
    "r_y": (priors.normal, 0.125, 0.05, 0.001, 0.5),
    "r_dy": (priors.normal, 0.125, 0.05, 0.001, 0.5),
    "pi_bar": (priors.gamma, 0.625, 0.1, 0.1, 2.0),
    "discount_rate": (priors.gamma, 0.25, 0.1, 0.01, 2.0),
    "l_bar": (priors.normal, 0.0, 2.0, -10.0, 10.0),
    "gamma_bar": (priors.normal, 0.4, 0.1, 0.1, 0.8),
    "rho_ga": (priors.normal, 0.5, 0.25, 0.01, 2.0),
    "alpha": (priors.normal, 0.3, 0.05, 0.01, 1.0),
}
_CAI2020: dict[str, tuple[Any, ...]] = {
    **dict.fromkeys(_SHOCK_SDS, (priors.root_inverse_gamma, 0.1, 2.0, 1e-8, 5.0)),
    **dict.fromkeys(_PERSISTENCES, (priors.beta, 0.5, 0.2, *_UNIT)),
    "varphi": (priors.normal, 4.0, 1.5, -15.0, 15.0),
    "sigma_c": (priors.normal, 1.5, 0.37, *_POSITIVE),
    "h": (priors.beta, 0.7, 0.1, *_UNIT),
    "xi_w": (priors.beta, 0.5, 0.1, *_UNIT),
    "sigma_l": (priors.normal, 2.0, 0.75, *_POSITIVE),
    "xi_p": (priors.beta, 0.5, 0.1, *_UNIT),
    **dict.fromkeys(("iota_w", "iota_p", "psi"), (priors.beta, 0.5, 0.15, *_UNIT)),
    "Phi": (priors.normal, 1.25, 0.12, 1.0, 10.0),
    "r_pi": (priors.normal, 1.5, 0.25, *_POSITIVE),
    "rho": (priors.beta, 0.75, 0.1, *_UNIT),
    **dict.fromkeys(("r_y", "r_dy"), (priors.normal, 0.12, 0.05, -0.5, 0.5)),
    "pi_bar": (priors.gamma, 0.62, 0.1, *_POSITIVE),
    "discount_rate": (priors.gamma, 0.25, 0.1, *_POSITIVE),
    "l_bar": (priors.normal, -45.0, 5.0, *_FREE),
    "gamma_bar": (priors.normal, 0.4, 0.1, *_FREE),
    "rho_ga": (priors.beta, 0.5, 0.2, *_UNIT),
    "alpha": (priors.normal, 0.3, 0.05, *_UNIT),
}
_SWFF = _CAI2020 | {
    "pi_bar": (priors.gamma, 0.75, 0.4, *_POSITIVE),
    "spr": (priors.gamma, 2.0, 0.1, *_FREE),
    "zeta_spb": (priors.beta, 0.05, 0.005, *_UNIT),
    "rho_omega": (priors.beta, 0.75, 0.15, *_UNIT),
    "sigma_omega": (priors.root_inverse_gamma, 0.05, 4.0, 1e-8, 5.0),
    "sigma_target": (priors.root_inverse_gamma, 0.03, 6.0, 1e-8, 5.0),
}
_PRIORS = {"sw2007": _SW2007, "cai2020": _CAI2020, "swff": _SWFF}


def _prior(variant: str, diffuse: bool) -> dict[str, Any]:
    """Table A-2 of Cai et al.: the diffuse prior triples standard deviations and flattens the betas."""
    kept = ("spr", "zeta_spb", "pi_bar") if variant == "swff" else ()
    prior = {}
    for name, (family, first, second, lower, upper) in _PRIORS[variant].items():
        widen = diffuse and name not in kept
        if widen and family is priors.beta:
            prior[name] = priors.uniform(lower, upper)
        else:
            factor = 3 if widen and family in (priors.normal, priors.gamma) else 1
            prior[name] = family(first, second * factor, lower=lower, upper=upper)
    return prior


@built_in
def smets_wouters(
    variant: str = "sw2007",
    *,
    prior: str = "standard",
    anticipated: int = 0,
    presample: int = 4,
) -> DSGE:
    """The medium-scale model of Smets and Wouters (2007).

    The observables, in percent per quarter, are `gdp_growth`, `cons_growth`, `inv_growth`, `wage_growth`,
    `hours` (100 log), `inflation` and `ffr`.

    Args:
        variant: "sw2007" is the original, with demeaned hours. "cai2020" is that of Cai et al. (2020).
            "swff" adds their financial frictions and inflation target, and observes `spread` and `infl_exp_10y`.
        prior: "standard", or "diffuse" for the wide priors of their Table A-2.
        anticipated: the number K of anticipated policy shocks. It adds the observables `ffr_exp_1` to `ffr_exp_K`.
        presample: leading rows that are filtered but not counted.
    """
    original = choice("variant", variant, _PRIORS) == "sw2007"
    diffuse = choice("prior", prior, ("standard", "diffuse")) == "diffuse"
    if original and diffuse:
        raise ModelError(
            'The diffuse prior belongs to the variants "cai2020" and "swff".'
        )
    frictions = variant == "swff"

    def equations(lead: Any, now: Any, lag: Any, e: Any, p: Any) -> dict[str, Any]:
        return base.equations(
            lead, now, lag, e, p, base.steady_state(p, original=original)
        )

    def measurement(now: Any, lag: Any, p: Any) -> dict[str, Any]:
        return base.measurement(now, lag, p, base.steady_state(p, original=original))

    expectations: dict[str, tuple[Any, ...]] = (
        {"infl_exp_10y": ("inflation", 1, 40)} if frictions else {}
    )
    expectations |= {
        f"ffr_exp_{k + 1}": ("ffr", k + 1)
        for k in range(whole_number("anticipated", anticipated, 0))
    }
    model = dsge(
        financial_frictions.equations if frictions else equations,
        financial_frictions.measurement if frictions else measurement,
        _prior(variant, diffuse),
        variables=financial_frictions.VARIABLES if frictions else base.VARIABLES,
        shocks=financial_frictions.SHOCKS if frictions else base.SHOCKS,
        anticipated={"monetary": anticipated} if anticipated else None,
        expectations=expectations,
        presample=presample,
    )
    model.units = {
        "gdp_growth": (0.02, 1.1, "percent per quarter"),
        "inflation": (0.05, 1.9, "percent per quarter"),
        "ffr": (0.02, 2.9, "percent per quarter"),
        "hours": (-10.0, 10.0, "demeaned 100 log hours")
        if original
        else (-65.0, -25.0, "100 log hours, not demeaned"),
    }
    return model
