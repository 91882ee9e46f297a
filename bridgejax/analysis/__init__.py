"""What a linear model says about its shocks and states: responses, decompositions and plausibility."""

from bridgejax.analysis.components import components, real_time
from bridgejax.analysis.decompositions import (
    historical_decomposition,
    impulse_responses,
    scenario_decomposition,
    shock_distribution,
    variance_decomposition,
)
from bridgejax.analysis.plausibility import plausibility

__all__ = [
    "components",
    "historical_decomposition",
    "impulse_responses",
    "plausibility",
    "real_time",
    "scenario_decomposition",
    "shock_distribution",
    "variance_decomposition",
]
