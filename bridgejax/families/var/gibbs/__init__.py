"""One Gibbs sampler for a VAR, whose blocks combine freely.

A sweep draws, each given the rest:

- `cells`: the values that are missing, censored at a floor or seen only in aggregates;
- `volatility`: the common stochastic volatility, with its parameters and fat tails;
- `coefficients`: the coefficients and the covariance, from the conjugate posterior, and
  the long-run means.

A block that the model lacks is passed over. Read `sampler` first.
"""
