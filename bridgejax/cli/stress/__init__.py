"""`bridgejax stress`: a stress test from a history and some scenarios, in files.

`options` declares the command, and `command` runs it. `inputs` reads the files, `cases`
decides what each scenario imposes, `choices` how the BVAR treats each series,
`sentences` puts that in words, and `outputs` writes the results.
"""

from bridgejax.cli.stress.options import add_command

__all__ = ["add_command"]
