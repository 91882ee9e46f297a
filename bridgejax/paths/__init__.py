"""Laws of paths: what a model says of the future, at one parameter draw.

A family's filter ends in such a law, and scenarios see nothing else of a model. A law
is a function from standard normal noise to a path, and a pytree of arrays.

Read `law` (`PathLaw`), then `gaussian` (the laws that can be conditioned exactly).
`replanning` puts a linear law under `constraints` and a `policy`. Both act through
`news`. The `planner` decides each date, and finds what binds by `complementarity`.
"""
