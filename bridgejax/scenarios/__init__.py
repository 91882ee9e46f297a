"""Conditions on the future, and the samplers that meet them.

A scenario is written without a model, then compiled against one into arrays. Given the
parameters, a bridge draws a path that meets it: exactly where the model is Gaussian,
and else with a weight. A sampler draws many such paths, and may let the parameters
learn from the scenario.

Read `language` (what users write), `problem` (the arrays), `compiler` (from the one to
the other), `bridges`, `samplers`, then `forecasting` (`bj.forecast`, which picks the
sampler), `verification`, `result` and `charts`. `traceable` offers the bridge to `jit`
and `grad`.
"""
