"""Devices, compilation and small linear algebra. Nothing here knows any economics.

The rest of the library writes pure functions of one particle. This package compiles
them and runs them on all particles, in the precision and on the devices of the call.

Read `runtime` (precision, keys and pytrees) and `options`, then `compilation` and
`parallel` (mapping over particles), which relies on `chunks` and `mappings`. Traced
code uses `linalg`, `stein`, `status` (failures as values) and `constants`. `native` is
the compiled CPU kernel.
"""
