"""Model families: what turns parameters and data into a likelihood and a forecast.

A model is a prior and a pure JAX function that filters the data at one parameter draw.
Inference and scenarios reach it only through the base class `Family`.

Read `protocol` (`Family`), then `prior` and `filtered` (what goes into the filter and
what comes out), then `linear` (the families that the Kalman filter serves) and
`user_model` (`bj.Model`, the smallest of them). `dynamics`, `shocks` and `exact` hold
the types by which a family says what it is. `scoring` filters many draws at once, and
`recipes` describes a model for a saved file. `named` and `expectations` serve several
families. Each folder holds one family, and `extensions` holds changes to a model.
"""
