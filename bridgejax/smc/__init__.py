"""One tempered sequential Monte Carlo engine: arrays in, arrays out, and no economics."""
