"""From a model and data to a posterior, and from one posterior to the next.

A model with a closed-form posterior is drawn from directly (`exact`). Any other is
tempered by sequential Monte Carlo in free space, where no parameter has a bound: from
its modes, from its prior or from an old posterior.

Read `posterior` (the result), `target` (the density), `sampler` and `options` (the
settings), then `estimation` (`bj.estimate`, which chooses the method), `tempering`,
`modes/`, `rounds/` and `evidence`. `updating` and `online/` are `bj.update`.
`identification/` names a VAR's shocks, and `gibbs/` holds the Gibbs samplers.
`scale` warns if the prior and the data are in different units.
"""
