"""Models that change one aspect of another linear model.

Each wraps a base model and passes on to it whatever it does not change, so that they
can be stacked.

Read `derived` (the base classes) first. The others are independent: `frequencies` and
`judgement` change what is observed, `criteria` the likelihood, `identified` the meaning
of the shocks, and `system_priors` the prior.
"""
