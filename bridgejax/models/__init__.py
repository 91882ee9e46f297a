"""The built-in models, and the functions that make a model from your own equations."""

from bridgejax.models.autoregression.model import bvar, var
from bridgejax.models.equilibrium.an_schorfheide import an_schorfheide
from bridgejax.models.equilibrium.model import dsge
from bridgejax.models.equilibrium.smets_wouters import smets_wouters
from bridgejax.models.simulated import nonlinear

__all__ = ["an_schorfheide", "bvar", "dsge", "nonlinear", "smets_wouters", "var"]
