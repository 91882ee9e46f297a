"""Devices, compilation and small linear algebra. Nothing here knows any economics.

The rest of the library writes pure functions of one particle. This package compiles
them and runs them on all particles, in the precision and on the devices of the call.
No other package knows which device it is on: a tuning goes through `platforms`.

Read `runtime` (precision, keys and pytrees), then `compilation`, which relies on
`fingerprints`, and `parallel` (mapping over particles), which relies on `chunks`.
Traced code uses `linalg`, `stein`, `tensors`, `normal`, `scalars`, `status` (failures
as values), `loops` and `constants`. With `arrays`, one text runs in NumPy or is traced.
`ahead` compiles on a second thread, and `native` has the compiled kernels.
"""
