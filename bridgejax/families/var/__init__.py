"""Vector autoregressions, with a flat prior or the conjugate Minnesota prior.

A VAR is a multivariate regression, so that its posterior is normal-inverse-Wishart.
Only the rows that touch a missing value need the Kalman filter. A prior on long-run
means, a floor, stochastic volatility or mixed frequencies take a Gibbs sampler.

Read `constructors` (`var` and `bvar`) and their `options`, then `model` (the family),
`regression` (the VAR as a regression and as a state-space system), `conjugate` (the
algebra), `minnesota` (the prior), `hyperparameters` (what is chosen from the data),
`posterior` (exact draws) and `checks` (the warnings). `latent` is the family whose
draws hold latent values, which `panel` lays out and `gibbs` draws.
"""
