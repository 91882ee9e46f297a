"""The local maxima of a posterior density, found from many starts at once.

Read `surface` (the density and its derivatives), then `optimiser` (L-BFGS on all
starts), `search` (merging the end points), `ridges` (mass away from a mode) and
`highest` (`bj.mode`).
"""
