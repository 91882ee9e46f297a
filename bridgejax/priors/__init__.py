"""Priors in the forms that macroeconomists use.

Arguments may be arrays, for a parameter that is an array. `lower=` and `upper=`
truncate a prior. Any numpyro distribution is a prior too, and a plain number fixes a
parameter.

Read `distributions` (from means and standard deviations to natural parameters), then
`marginal` (the density, the draws and the map to free space of one parameter) and
`tails` (mass that floats cannot hold).
"""

from bridgejax.priors.distributions import (
    beta,
    gamma,
    inverse_gamma,
    normal,
    root_inverse_gamma,
    uniform,
)

__all__ = ["beta", "gamma", "inverse_gamma", "normal", "root_inverse_gamma", "uniform"]
