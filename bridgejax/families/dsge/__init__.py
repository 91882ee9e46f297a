"""DSGE models: rational-expectations models, linearised around their steady state.

The equilibrium conditions are a JAX function. At each parameter draw, automatic
differentiation gives their Jacobians and a doubling algorithm gives the stable
solution. No eigenvalues are needed, so all of it vectorises and has derivatives.

Read `an_schorfheide` (a whole small model), then `declaration` (`bj.models.dsge`) and
`model`. That takes these steps:

1. `steady_state` gives the point of the approximation, perhaps by `root_finding`.
2. `equations` differentiates there, with `sparsity`. A user's function sees
   `arguments`, and `news` adds anticipated shocks to it.
3. `timing` reduces leads and lags to one period.
4. `approximation` finds the state space, by `solver`, `doubling` and `balancing`, with
   the shocks' `covariance`.
5. `unit_roots` chooses the start. After a failure, `roots` and `faults` say why.

`smets_wouters` assembles its models from `smets_wouters_equations`,
`smets_wouters_priors`, and `financial_frictions` with its `loan_contract`.
"""
