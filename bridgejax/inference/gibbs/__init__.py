"""Gibbs samplers, for the families whose conditional laws are known.

Many chains run side by side, and each gives its last draw. `regimes` is the sampler of
the regime-switching autoregression.
"""
