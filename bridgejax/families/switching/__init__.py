"""Autoregressions whose intercept and variance follow a Markov chain of regimes.

The model is that of Moramarco, "Regime-Switching Density Forecasts Using Economists'
Scenarios". The Hamilton filter sums the regimes out of the likelihood. Given a path of
regimes the model is linear and Gaussian, which is how scenarios treat it.

Read `model` (the family, its law of paths and `switching_ar`), then `hamilton` (the
filter and the smoother) and `priors`. `gibbs` is an independent check on SMC.
"""
