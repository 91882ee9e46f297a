"""Bayesian macroeconomic scenario analysis in JAX: estimate a model, update it, and ask what if."""

from bridgejax import datasets, models, priors, restrictions
from bridgejax.core.errors import BridgeError, BridgeWarning, DataError, ModelError, SamplerError, ScenarioError
from bridgejax.core.status import Status
from bridgejax.inference.estimation import estimate
from bridgejax.inference.identification import identify
from bridgejax.inference.likelihood import batch_log_likelihood, log_likelihood
from bridgejax.inference.posterior import Posterior
from bridgejax.inference.sampler import SMC
from bridgejax.inference.smoothing import smooth
from bridgejax.inference.updating import update
from bridgejax.io.saved import load
from bridgejax.models.linear import Model
from bridgejax.scenarios.forecasting import forecast
from bridgejax.scenarios.language import Scenario, event, path, shocks
from bridgejax.scenarios.result import Forecast
from bridgejax.scenarios.traceable import path_sampler
from bridgejax.statespace.system import StateSpace

__version__ = "0.1.0"

__all__ = [
    "SMC",
    "BridgeError",
    "BridgeWarning",
    "DataError",
    "Forecast",
    "Model",
    "ModelError",
    "Posterior",
    "SamplerError",
    "Scenario",
    "ScenarioError",
    "StateSpace",
    "Status",
    "batch_log_likelihood",
    "datasets",
    "estimate",
    "event",
    "forecast",
    "identify",
    "load",
    "log_likelihood",
    "models",
    "path",
    "path_sampler",
    "priors",
    "restrictions",
    "shocks",
    "smooth",
    "update",
]
