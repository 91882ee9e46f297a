"""The same computations in other tools."""
