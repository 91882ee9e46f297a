"""`bridgejax dynare`: carry out the commands of a Dynare file.

`command` reads the options and goes through the file. The commands that need no data
are in `solving`, `moments`, `policy` and `simulating`, and the others in `estimating`
and `forecasting`. All print and write through the `context`.
"""

from bridgejax.cli.dynare.command import add_command

__all__ = ["add_command"]
