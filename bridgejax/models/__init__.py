"""The built-in models, the functions that make a model from your own equations, and those that extend one."""

from bridgejax.models.autoregression.model import bvar, var
from bridgejax.models.composite import with_system_priors
from bridgejax.models.criteria import with_criterion
from bridgejax.models.equilibrium.an_schorfheide import an_schorfheide
from bridgejax.models.equilibrium.model import dsge
from bridgejax.models.equilibrium.smets_wouters import smets_wouters
from bridgejax.models.markov.model import switching_ar
from bridgejax.models.measurement import with_frequencies, with_judgement
from bridgejax.models.simulated import nonlinear
from bridgejax.models.unobserved.model import trend_cycle
from bridgejax.models.unobserved.united_states import andrle_bruha

__all__ = [
    "an_schorfheide",
    "andrle_bruha",
    "bvar",
    "dsge",
    "nonlinear",
    "smets_wouters",
    "switching_ar",
    "trend_cycle",
    "var",
    "with_criterion",
    "with_frequencies",
    "with_judgement",
    "with_system_priors",
]
