"""Compiled kernels that stand in for the likelihood's routines on a CPU or a GPU.

Each routine is defined by its JAX form, which also serves TPUs, float32 and export. The
CPU's kernel runs the same algorithm with one particle in each lane of a vector, and the
CUDA kernel with one in each thread block.

Read `primitive` (standing in), then `library` and `gpu` (finding the kernels) and
`trials` (whether a card may use its kernel). The CPU's C++ builds up from lanes.h
through matrix.h and algebra.h to solver.h, filter.h and score.h. It alone filters on
fewer states where it can, in identities.h and reduction.h. kernel.cc loads the
particles, and binding.cc talks to XLA. The folder cuda has the same order, from block.h
to routines.h and binding.cu.
"""
