"""A compiled kernel that stands in for the likelihood's routines on the CPU.

Each routine is defined by its JAX form, which also serves accelerators, float32 and
export. The kernel runs the same algorithm with one particle in each lane of a vector.

Read `library` (finding the kernel) and `primitive` (standing in). The C++ builds up
from lanes.h through matrix.h and algebra.h to solver.h, filter.h and score.h.
kernel.cc loads the particles, and binding.cc talks to XLA.
"""
