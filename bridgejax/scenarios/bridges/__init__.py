"""One future path that meets a scenario's conditions, given a law of paths.

A *bridge* is a random path that starts where the data end and is made to pass through
given values later on, as a Brownian bridge is tied down at its far end. Here it is made
in three steps: draw all the noise of an ordinary forecast, change that noise by the
least amount that meets the conditions, and take the law's path for the result.

For a linear Gaussian law this is an exact draw given the conditions. Elsewhere the path
comes with a weight, and `scenarios.samplers` does the rest.

Read `bridge` (the interface), then `projection` (the least change in the noise) and
`gaussian` (the exact bridge). `recursive` finds the same change with a Kalman smoother,
which is cheaper over long horizons, and `responses` from the impulse responses of a
constant system. `pathwise` serves all other laws and scenarios.
"""
