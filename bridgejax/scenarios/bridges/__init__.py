"""One future path that meets a scenario's conditions, for given parameters.

A *bridge* is a random path that starts where the data end and is made to pass through
given values later on, as a Brownian bridge is tied down at its far end. Here it is made
in three steps: draw all the noise of an ordinary forecast, change that noise by the
least amount that meets the conditions, and simulate the model with the result.

For a linear Gaussian model this is an exact draw given the conditions. Elsewhere the
path comes with a weight, and `scenarios.samplers` does the rest.

Read in this order:

- `noise` and `paths`: the standard normal noise of a forecast, and the path it gives.
- `direct`: the least change in the noise that meets point conditions. `recursive` finds
  the same change with a Kalman smoother, which is cheaper over long horizons.
- `intervals`: values for the conditions that give only a range.
- `gaussian`: these steps together, for a linear Gaussian scenario.
- `pathwise`: the same for all other scenarios, with `shock_laws` for shocks that are
  not normal and `nonlinear` for models that can only be simulated.

Everything that takes a `Filtered` is traceable, and is for one parameter draw.
"""
