"""Bayesian macroeconomic scenario analysis in JAX.

Estimate a model, update it, and ask what if.
"""

import gc
import importlib
from types import ModuleType
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from bridgejax import (
        analysis,
        datasets,
        evaluation,
        models,
        priors,
        restrictions,
        switching,
        system_priors,
        transforms,
        trends,
    )
    from bridgejax.analysis.foresight import perfect_foresight
    from bridgejax.analysis.solution import solve
    from bridgejax.backend.runtime import enable_compilation_cache
    from bridgejax.backend.status import Status
    from bridgejax.data.tables import read_table
    from bridgejax.data.vintage_files import read_vintages
    from bridgejax.dynare.reader import read_mod
    from bridgejax.errors import (
        BridgeError,
        BridgeWarning,
        DataError,
        ModelError,
        SamplerError,
        ScenarioError,
    )
    from bridgejax.families.user_model import Model
    from bridgejax.inference.any_likelihood import sample
    from bridgejax.inference.distribution import distribution
    from bridgejax.inference.estimation import estimate
    from bridgejax.inference.identification.identify import identify
    from bridgejax.inference.likelihood import batch_log_likelihood, log_likelihood
    from bridgejax.inference.modes.highest import mode
    from bridgejax.inference.posterior import Posterior
    from bridgejax.inference.prior_draws import sample_prior
    from bridgejax.inference.sampler import SMC
    from bridgejax.inference.smoothing import smooth
    from bridgejax.inference.updating import update
    from bridgejax.reports.writing import report
    from bridgejax.scenarios.forecasting import forecast
    from bridgejax.scenarios.language import Scenario, event, minimise, path, shocks
    from bridgejax.scenarios.most_likely import most_likely
    from bridgejax.scenarios.result import Forecast
    from bridgejax.scenarios.traceable import path_sampler
    from bridgejax.statespace.system import StateSpace
    from bridgejax.storage import load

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
    "analysis",
    "batch_log_likelihood",
    "datasets",
    "distribution",
    "enable_compilation_cache",
    "estimate",
    "evaluation",
    "event",
    "forecast",
    "identify",
    "load",
    "log_likelihood",
    "minimise",
    "mode",
    "models",
    "most_likely",
    "path",
    "path_sampler",
    "perfect_foresight",
    "priors",
    "read_mod",
    "read_table",
    "read_vintages",
    "report",
    "restrictions",
    "sample",
    "sample_prior",
    "shocks",
    "smooth",
    "solve",
    "switching",
    "system_priors",
    "transforms",
    "trends",
    "update",
]

#: A name is imported when it is first used. These are the modules that define them. The
#: other public names are modules themselves.
_DEFINED_IN = {
    "analysis.foresight": ("perfect_foresight",),
    "analysis.solution": ("solve",),
    "backend.runtime": ("enable_compilation_cache",),
    "backend.status": ("Status",),
    "data.tables": ("read_table",),
    "data.vintage_files": ("read_vintages",),
    "dynare.reader": ("read_mod",),
    "errors": (
        "BridgeError",
        "BridgeWarning",
        "DataError",
        "ModelError",
        "SamplerError",
        "ScenarioError",
    ),
    "families.user_model": ("Model",),
    "inference.any_likelihood": ("sample",),
    "inference.distribution": ("distribution",),
    "inference.estimation": ("estimate",),
    "inference.identification.identify": ("identify",),
    "inference.likelihood": ("batch_log_likelihood", "log_likelihood"),
    "inference.modes.highest": ("mode",),
    "inference.posterior": ("Posterior",),
    "inference.prior_draws": ("sample_prior",),
    "inference.sampler": ("SMC",),
    "inference.smoothing": ("smooth",),
    "inference.updating": ("update",),
    "reports.writing": ("report",),
    "scenarios.forecasting": ("forecast",),
    "scenarios.language": ("Scenario", "event", "minimise", "path", "shocks"),
    "scenarios.most_likely": ("most_likely",),
    "scenarios.result": ("Forecast",),
    "scenarios.traceable": ("path_sampler",),
    "statespace.system": ("StateSpace",),
    "storage": ("load",),
}


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


def _imported(module: str) -> ModuleType:
    """Imports leave little garbage, and looking for it takes a fifth of their time."""
    was_collecting = gc.isenabled()
    gc.disable()
    try:
        return importlib.import_module(f"bridgejax.{module}")
    finally:
        if was_collecting:
            gc.enable()


if not TYPE_CHECKING:  # or a type checker would accept any name

    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module 'bridgejax' has no attribute {name!r}")
        for module, names in _DEFINED_IN.items():
            if name in names:
                value = getattr(_imported(module), name)
                return globals().setdefault(name, value)
        return _imported(name)
