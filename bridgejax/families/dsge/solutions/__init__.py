"""The methods that solve an `Equilibrium`. Each is a family that holds one.

`first_order` linearises it. `solver` finds the stable solution by `doubling`, which
needs no eigenvalues, so that all of it vectorises and has derivatives. `unit_roots`
chooses the filter's start, unless that is Dynare's `wide_start`.

`news` adds shocks that are foreseen, with which `piecewise` solves under constraints.

`higher_order` is orders 2 and 3. Read `pruning` (their rule and its paths), then
`perturbation`, which finds that rule from the equations' `curvature`, and
`pruned_moments`.

`foresight` is no family: it gives one exact path, by solving the `stacked` equations.
"""
