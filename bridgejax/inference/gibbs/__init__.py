"""Gibbs samplers, for the families whose conditional laws are known.

Many chains run side by side. `chains` runs a family's `GibbsSampler` until
`convergence` is satisfied, and `latent` runs it at given parameters. `regimes` is the
independent check on the regime-switching autoregression.
"""
