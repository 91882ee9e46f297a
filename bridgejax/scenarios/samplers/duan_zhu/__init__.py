"""The sampler of Duan and Zhu (2020), which serves to replicate their results.

Read `sampler`, then `generator` (the first paths), `support_boosting` (their moves) and
`fitted_move` (one more).
"""
