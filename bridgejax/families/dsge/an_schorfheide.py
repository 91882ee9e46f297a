"""The three-equation New Keynesian model of An and Schorfheide (2007), as in Cai et al. (2020), appendix B.1."""

from typing import Any

from bridgejax import priors
from bridgejax.families.dsge.model import DSGE, dsge
from bridgejax.families.recipes import built_in


def _equations(lead: Any, now: Any, lag: Any, e: Any, p: Any) -> dict[str, Any]:
    """(A-11) to (A-13), in percent."""
    beta = 1 / (1 + p.rA / 400)
    gap = now.y - now.g
    return {
        "Euler equation": lead.y - lead.g - (now.r - lead.pi - lead.z) / p.tau - gap,
        "Phillips curve": beta * lead.pi + p.kappa * gap - now.pi,
        "policy": p.rho_R * lag.r
        + (1 - p.rho_R) * (p.psi1 * now.pi + p.psi2 * gap)
        + p.sigma_R * e.monetary
        - now.r,
        "spending": p.rho_g * lag.g + p.sigma_g * e.spending - now.g,
        "technology growth": p.rho_z * lag.z + p.sigma_z * e.technology - now.z,
    }


def _measurement(now: Any, lag: Any, p: Any) -> dict[str, Any]:
    """(A-15)."""
    return {
        "gdp_growth": p.gammaQ + now.y - lag.y + now.z,
        "inflation": p.piA + 4 * now.pi,
        "ffr": p.piA + p.rA + 4 * p.gammaQ + 4 * now.r,
    }


@built_in
def an_schorfheide(*, presample: int = 4) -> DSGE:
    """The An-Schorfheide model with the priors of Cai et al. (2020), Table A-1.

    The observables are `gdp_growth` (per head, percent per quarter), `inflation` and `ffr` (percent per
    year). The shocks are `monetary`, `spending` and `technology`.
    """
    prior = {
        "tau": priors.gamma(2.0, 0.5),
        "kappa": priors.uniform(0.0, 1.0),
        "psi1": priors.gamma(1.5, 0.25),
        "psi2": priors.gamma(0.5, 0.25),
        "rA": priors.gamma(0.5, 0.5),
        "piA": priors.gamma(7.0, 2.0),
        "gammaQ": priors.normal(0.4, 0.2, lower=0.0),
        "rho_R": priors.uniform(0.0, 1.0),
        "rho_g": priors.uniform(0.0, 1.0),
        "rho_z": priors.uniform(0.0, 1.0),
        "sigma_R": priors.root_inverse_gamma(0.4, 4),
        "sigma_g": priors.root_inverse_gamma(1.0, 4),
        "sigma_z": priors.root_inverse_gamma(0.5, 4),
    }
    model = dsge(
        _equations,
        _measurement,
        prior,
        variables=("y", "pi", "r", "g", "z"),
        shocks=("monetary", "spending", "technology"),
        measurement_error={
            "gdp_growth": 0.2 * 0.579923,
            "inflation": 0.2 * 1.470832,
            "ffr": 0.2 * 2.237937,
        },
        presample=presample,
    )
    model.units = {
        "gdp_growth": (0.02, 1.2, "percent per quarter"),
        "inflation": (1.3, 12.0, "percent per year"),
        "ffr": (1.7, 15.0, "percent per year"),
    }
    return model
