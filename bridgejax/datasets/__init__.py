"""Data that ship with the package, for its examples and tests.

`macrodata` reads the file of US levels beside it, and derives observables from them.
"""

from bridgejax.datasets.macrodata import us_macro, us_macro_levels

__all__ = ["us_macro", "us_macro_levels"]
