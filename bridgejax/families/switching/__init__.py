"""Regime-switching autoregressions."""
