"""DSGE models: rational-expectations models, linearised around their steady state.

The equilibrium conditions are a JAX function. At each parameter draw, automatic
differentiation gives their Jacobians and a doubling algorithm gives the stable
solution. No eigenvalues are needed, so all of it vectorises and has derivatives.

Read `an_schorfheide` (a whole small model), then `declaration` (`bj.models.dsge`) and
`model`. It gets its Jacobians from `equations` and `sparsity`, its solution from
`solver`, `doubling` and `balancing`, and its start from `unit_roots`. `news` adds
anticipated shocks. `smets_wouters` assembles its models from `smets_wouters_equations`,
`smets_wouters_priors`, and `financial_frictions` with its `loan_contract`.
"""
