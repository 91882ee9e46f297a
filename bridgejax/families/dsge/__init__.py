"""DSGE models: an equilibrium, and a method that solves it.

Read `library.an_schorfheide` (a whole small model), then `declaration`
(`bj.models.dsge`) and `equilibrium`. An equilibrium is made of:

- `equations`, which can be evaluated and differentiated, and whose leads and lags
  `timing` reduces to one period;
- a `steady_state`, from a formula or by `root_finding`;
- the `covariance` of its shocks and of its measurement errors.

`solutions` holds the methods, `policy` the planners, and `library` the built-in models.
`regimes` are occasionally binding constraints, `structure` reads the pattern of the
equations, and `continuation` starts any method from the estimated model's history.
"""
