"""Linear Gaussian state-space routines: arrays in, arrays out.

Every variable is written as a function of last period's state x_{t-1} and this
period's standard normal shocks e_t, so x holds only what is carried from one date to
the next. The routines take one parameter draw and work under `jit`, `vmap` and `grad`.
A system's arrays may change with the date, and each routine reads them by `System.at`.

Read `system` (the forms of a model) and `responses` (its paths), then `kalman` (the
ordinary filter), `doubling` (the same likelihood, faster on long runs of dates),
`likelihood` (which filter takes which dates) and `smoother`. `spectra` has the long-run
properties that can be traced. `moments` and `sizes` work in NumPy, on the host.

Shapes are written with `size` for the length of x, and `observables`, `variables`,
`shocks` and `dates` for the numbers of those.
"""
