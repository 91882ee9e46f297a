"""Predictive densities, back-tests and pools of models."""

from bridgejax.evaluation.backtesting import backtest
from bridgejax.evaluation.pools import mix, model_probabilities, pool
from bridgejax.evaluation.prediction import predictive

__all__ = ["backtest", "mix", "model_probabilities", "pool", "predictive"]
