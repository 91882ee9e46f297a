"""The three-equation New Keynesian model of An and Schorfheide (2007).

Equation numbers are those of Cai et al. (2020), appendix B.1. The variables are percent
deviations from the steady state: output y, inflation pi, the policy rate r, government
spending g and technology growth z.
"""

from jax import Array

from bridgejax import priors
from bridgejax.families.dsge.declaration import dsge
from bridgejax.families.dsge.solutions.first_order import FirstOrder
from bridgejax.families.dsge.solutions.unit_roots import UnitRoots
from bridgejax.families.named import Named
from bridgejax.families.recipes import built_in
from bridgejax.families.terms import Terms

# The standard deviation of each measurement error is this share of that of its series.
_ERROR_SHARE = 0.2
_SERIES_SDS = {"gdp_growth": 0.579923, "inflation": 1.470832, "ffr": 2.237937}


def _equations(
    lead: Named, now: Named, lag: Named, shock: Named, p: Named
) -> dict[str, Array]:
    """(A-13), and then (A-11) and (A-12). Each residual is right side less left."""
    beta = 1 / (1 + p.rA / 400)
    gap = now.y - now.g
    residuals = {}

    demand = lead.y - lead.g - (now.r - lead.pi - lead.z) / p.tau
    residuals["Euler equation"] = demand - gap

    inflation = beta * lead.pi + p.kappa * gap
    residuals["Phillips curve"] = inflation - now.pi

    rule = p.rho_R * lag.r + (1 - p.rho_R) * (p.psi1 * now.pi + p.psi2 * gap)
    residuals["policy"] = rule + p.sigma_R * shock.monetary - now.r

    spending = p.rho_g * lag.g + p.sigma_g * shock.spending
    residuals["spending"] = spending - now.g

    growth = p.rho_z * lag.z + p.sigma_z * shock.technology
    residuals["technology growth"] = growth - now.z
    return residuals


def _measurement(now: Named, lag: Named, p: Named) -> dict[str, Array]:
    """The observables (A-15)."""
    return {
        "gdp_growth": p.gammaQ + now.y - lag.y + now.z,
        "inflation": p.piA + 4 * now.pi,
        "ffr": p.piA + p.rA + 4 * p.gammaQ + 4 * now.r,
    }


@built_in
def an_schorfheide(*, presample: int = 4) -> FirstOrder:
    """The An-Schorfheide model with the priors of Cai et al. (2020), Table A-1.

    The observables are `gdp_growth` (per head, percent per quarter), and `inflation`
    and `ffr` (percent per year).

    Args:
        presample: leading rows that are filtered but not counted.

    Returns:
        The model. Its shocks are `monetary`, `spending` and `technology`.

    Raises:
        ModelError: if `presample` is not a whole number of at least 0.

    Examples:
        >>> import bridgejax as bj
        >>> bj.models.an_schorfheide()
        <an_schorfheide of gdp_growth, inflation, ffr: 3 shocks, 13 parameters>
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
        measurement_error={name: _ERROR_SHARE * sd for name, sd in _SERIES_SDS.items()},
        presample=presample,
    )
    model.units = {
        **dict.fromkeys(("y", "g"), "percent from steady state"),
        **dict.fromkeys(("pi", "r", "z"), "percent a quarter, less steady state"),
        "gdp_growth": "percent a quarter",
        "inflation": "percent a year",
        "ffr": "percent a year",
    }
    model.plausible_means = {
        "gdp_growth": (0.02, 1.2, "percent per quarter"),
        "inflation": (1.3, 12.0, "percent per year"),
        "ffr": (1.7, 15.0, "percent per year"),
    }
    model.terms = Terms(
        growth_rates={"gdp_growth": "rate", "inflation": "annualised rate"}
    )
    model.unit_roots = UnitRoots()  # it is stationary, so that the search is spared
    return model
