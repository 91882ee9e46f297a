"""The priors of the Smets-Wouters variants.

"sw2007" has those of Smets and Wouters (2007), and the rest follow Cai et al. (2020).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from bridgejax.priors import (
    beta,
    gamma,
    inverse_gamma,
    normal,
    root_inverse_gamma,
    uniform,
)
from bridgejax.priors.marginal import Marginal


class _Row(NamedTuple):
    """One row of a table of priors.

    Attributes:
        family: a function of `bridgejax.priors`.
        mean, sd: its arguments. For `root_inverse_gamma` they are s and dof.
        lower, upper: the bounds.
    """

    family: Callable[..., Marginal]
    mean: float
    sd: float
    lower: float
    upper: float


_SHOCK_SDS = (
    "sigma_a", "sigma_b", "sigma_g", "sigma_i", "sigma_r", "sigma_p", "sigma_w",
)  # fmt: skip
_PERSISTENCES = (
    "rho_a", "rho_b", "rho_g", "rho_i", "rho_r", "rho_p", "rho_w", "mu_p", "mu_w",
)  # fmt: skip

# Common bounds.
_UNIT = (1e-5, 0.999)
_POSITIVE = (1e-5, 10.0)
_UNBOUNDED = (-math.inf, math.inf)

# The rows give the parameters their order. A repeated name keeps its first place.
_SW2007 = {
    **dict.fromkeys(_SHOCK_SDS, _Row(inverse_gamma, 0.1, 2.0, 0.01, 3.0)),
    "sigma_b": _Row(inverse_gamma, 0.1, 2.0, 0.025, 5.0),
    **dict.fromkeys(_PERSISTENCES, _Row(beta, 0.5, 0.2, 0.01, 0.9999)),
    "rho_w": _Row(beta, 0.5, 0.2, 0.001, 0.9999),
    "varphi": _Row(normal, 4.0, 1.5, 2.0, 15.0),
    "sigma_c": _Row(normal, 1.5, 0.375, 0.25, 3.0),
    "h": _Row(beta, 0.7, 0.1, 0.001, 0.99),
    "xi_w": _Row(beta, 0.5, 0.1, 0.3, 0.95),
    "sigma_l": _Row(normal, 2.0, 0.75, 0.25, 10.0),
    "xi_p": _Row(beta, 0.5, 0.1, 0.5, 0.95),
    "iota_w": _Row(beta, 0.5, 0.15, 0.01, 0.99),
    "iota_p": _Row(beta, 0.5, 0.15, 0.01, 0.99),
    "psi": _Row(beta, 0.5, 0.15, 0.01, 1.0),
    "Phi": _Row(normal, 1.25, 0.125, 1.0, 3.0),
    "r_pi": _Row(normal, 1.5, 0.25, 1.0, 3.0),
    "rho": _Row(beta, 0.75, 0.1, 0.5, 0.975),
    "r_y": _Row(normal, 0.125, 0.05, 0.001, 0.5),
    "r_dy": _Row(normal, 0.125, 0.05, 0.001, 0.5),
    "pi_bar": _Row(gamma, 0.625, 0.1, 0.1, 2.0),
    "discount_rate": _Row(gamma, 0.25, 0.1, 0.01, 2.0),
    "l_bar": _Row(normal, 0.0, 2.0, -10.0, 10.0),
    "gamma_bar": _Row(normal, 0.4, 0.1, 0.1, 0.8),
    "rho_ga": _Row(normal, 0.5, 0.25, 0.01, 2.0),
    "alpha": _Row(normal, 0.3, 0.05, 0.01, 1.0),
}

_CAI2020 = {
    **dict.fromkeys(_SHOCK_SDS, _Row(root_inverse_gamma, 0.1, 2.0, 1e-8, 5.0)),
    **dict.fromkeys(_PERSISTENCES, _Row(beta, 0.5, 0.2, *_UNIT)),
    "varphi": _Row(normal, 4.0, 1.5, -15.0, 15.0),
    "sigma_c": _Row(normal, 1.5, 0.37, *_POSITIVE),
    "h": _Row(beta, 0.7, 0.1, *_UNIT),
    "xi_w": _Row(beta, 0.5, 0.1, *_UNIT),
    "sigma_l": _Row(normal, 2.0, 0.75, *_POSITIVE),
    "xi_p": _Row(beta, 0.5, 0.1, *_UNIT),
    **dict.fromkeys(("iota_w", "iota_p", "psi"), _Row(beta, 0.5, 0.15, *_UNIT)),
    "Phi": _Row(normal, 1.25, 0.12, 1.0, 10.0),
    "r_pi": _Row(normal, 1.5, 0.25, *_POSITIVE),
    "rho": _Row(beta, 0.75, 0.1, *_UNIT),
    **dict.fromkeys(("r_y", "r_dy"), _Row(normal, 0.12, 0.05, -0.5, 0.5)),
    "pi_bar": _Row(gamma, 0.62, 0.1, *_POSITIVE),
    "discount_rate": _Row(gamma, 0.25, 0.1, *_POSITIVE),
    "l_bar": _Row(normal, -45.0, 5.0, *_UNBOUNDED),
    "gamma_bar": _Row(normal, 0.4, 0.1, *_UNBOUNDED),
    "rho_ga": _Row(beta, 0.5, 0.2, *_UNIT),
    "alpha": _Row(normal, 0.3, 0.05, *_UNIT),
}

_SWFF = _CAI2020 | {
    "pi_bar": _Row(gamma, 0.75, 0.4, *_POSITIVE),
    "spr": _Row(gamma, 2.0, 0.1, *_UNBOUNDED),
    "zeta_spb": _Row(beta, 0.05, 0.005, *_UNIT),
    "rho_omega": _Row(beta, 0.75, 0.15, *_UNIT),
    "sigma_omega": _Row(root_inverse_gamma, 0.05, 4.0, 1e-8, 5.0),
    "sigma_target": _Row(root_inverse_gamma, 0.03, 6.0, 1e-8, 5.0),
}

VARIANTS = {"sw2007": _SW2007, "cai2020": _CAI2020, "swff": _SWFF}

# The diffuse prior multiplies standard deviations by this, but for some of SWFF's.
_WIDENING = 3
_NEVER_WIDENED_IN_SWFF = ("spr", "zeta_spb", "pi_bar")


def prior_of(variant: str, *, diffuse: bool) -> dict[str, Marginal]:
    """The prior of one variant.

    Args:
        variant: a key of `VARIANTS`.
        diffuse: whether to widen it as in Table A-2 of Cai et al. (2020).

    Returns:
        The prior of each parameter.
    """
    prior = {}
    for name, row in VARIANTS[variant].items():
        kept = variant == "swff" and name in _NEVER_WIDENED_IN_SWFF
        prior[name] = _widened(row) if diffuse and not kept else _standard(row)
    return prior


def _standard(row: _Row) -> Marginal:
    return row.family(row.mean, row.sd, lower=row.lower, upper=row.upper)


def _widened(row: _Row) -> Marginal:
    """A beta becomes flat and a normal or gamma wider. The shocks' sizes are kept."""
    if row.family is beta:
        return uniform(row.lower, row.upper)
    if row.family in (normal, gamma):
        return _standard(row._replace(sd=row.sd * _WIDENING))
    return _standard(row)
