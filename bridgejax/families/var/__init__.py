"""Vector autoregressions, with a flat prior or the conjugate Minnesota prior.

A VAR is a multivariate regression, so that its posterior is normal-inverse-Wishart.
Only the rows from the first missing value on need the Kalman filter.

Read `constructors` (`var` and `bvar`), then `model` (the family), `regression` (the VAR
as a regression and as a state-space system), `conjugate` (the algebra), `minnesota`
(the prior) and `posterior` (exact draws).
"""
