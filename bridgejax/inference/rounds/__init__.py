"""Temper, check, and go where the check points, until the cloud is the posterior.

A round tempers one cloud. The first starts from the modes, or from an old posterior.
A mixture is then fitted to the clouds of all rounds, and weighted draws from it check
the latest. If the check fails, the next round starts from those draws. If the modes
leave much of the mass unexplained, one round starts from the prior. From then on the
mixtures are fitted in warped coordinates, in which each parameter is close to normal.

Read `proposals` (the mixtures), `checking` (the importance weights), `record` (what a
run has learnt), `run` (the loop) and `summary` (the evidence and the diagnostics).
"""
