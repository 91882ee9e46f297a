"""Optimal policy from a model's own equations.

1. `problem` holds the loss, and finds the equations that constrain the planner.
2. `conditions` derives the first-order conditions, under commitment and discretion.
   The latter need to know how today's choice moves expectations, which `markov` finds.
3. `optimal` puts them in place of the policy rule: `bj.models.with_optimal_policy`.

`simple_rule` keeps the rule, and chooses its coefficients.
"""
