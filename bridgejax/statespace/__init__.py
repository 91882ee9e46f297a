"""Linear Gaussian state-space routines: arrays in, arrays out."""
