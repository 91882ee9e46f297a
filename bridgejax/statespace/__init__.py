"""Linear Gaussian state-space routines: arrays in, arrays out.

Every variable is written as a function of last period's state x_{t-1} and this
period's standard normal shocks e_t, so x holds only what is carried from one date to
the next. The routines take one parameter draw and work under `jit`, `vmap` and `grad`.

Read `system` (the forms of a model) and `responses` (its paths), then `kalman` (the
ordinary filter), `doubling` (the same likelihood, faster on long runs of dates) and
`sample` with `likelihood` (which of the two filters which dates). `smoother`, `spectra`
and `sizes` stand alone.

Shapes are written with `size` for the length of x, and `observables`, `variables`,
`shocks` and `dates` for the numbers of those.
"""
