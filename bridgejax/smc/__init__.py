"""One tempered sequential Monte Carlo engine: arrays in, arrays out, and no economics.

It carries draws from an easy distribution to a hard one through a sequence of tempered
distributions (Cai et al. 2020). At the temperature phi, which rises from zero to one,

    log density = base + phi tilt - violation phi / (1 - phi).

Each stage raises the temperature, reweights and resamples the draws, and then moves
them with a Metropolis-Hastings kernel. Five words recur:

- The *cloud* is all the draws, or particles, with their weights.
- The *base* is the log density of the easy distribution, such as a prior.
- The *tilt* is what must be added to the base to get the log density of the hard one,
  such as a log-likelihood.
- The *violation* is how far a particle is from meeting some hard conditions; zero if it
  meets them. It costs more and more, and at temperature one none is allowed.
- The *memory* is how much the particles after some moves still resemble what they were
  before: about a correlation, so one if nothing moved and zero for fresh draws. It sets
  the number of moves.

Read `particles` (the records, and memory), then `schedule` (temperatures and moves) and
`driver` (the loop). The default kernel is `crank_nicolson`, built on `mixture`; the
others are `random_walk` and `gradient_kernels`. All use `covariance`. `evidence` and
`importance` estimate integrals without the tempering path. `warp` and `funnel` give a
mixture better coordinates.

On the CPU the engine runs in NumPy, and compiles nothing: see `backend.arrays`.
In shapes, `particles` is their number and `size` the dimension of a position.
"""
