"""`bridgejax stress`: a stress test from a history and some scenarios, in files.

`command` declares and runs it. `inputs` reads the files and decides what each scenario
imposes, `choices` how the BVAR treats each series, and `outputs` gives the results.
"""

from bridgejax.cli.stress.command import add_command

__all__ = ["add_command"]
