"""Data that ship with the package, for its examples and tests.

`macrodata` reads the file of US levels beside it, and derives observables from them.
`examples` finds the Dynare file.
"""

from bridgejax.datasets.examples import example_mod
from bridgejax.datasets.macrodata import us_macro, us_macro_levels

__all__ = ["example_mod", "us_macro", "us_macro_levels"]
