"""DSGE models: rational-expectations models, linearised around their steady state.

The equilibrium conditions are a JAX function. At each parameter draw, automatic
differentiation gives their Jacobians and a doubling algorithm gives the stable
solution. No eigenvalues are needed, so all of it vectorises and has derivatives.

Read `an_schorfheide` (a whole small model), then `model` (`bj.models.dsge`),
`equations` (the Jacobians), `solver` and `news` (anticipated shocks). `smets_wouters`
assembles the medium-scale models from `smets_wouters_equations`,
`smets_wouters_priors`, and `financial_frictions` with its `loan_contract`.
"""
