"""The trend-cycle BVAR of Andrle and Bruha (2017).

Each series is a trend, plus a cycle, plus optional noise. The trends are composed from
`bridgejax.trends`, and the cycles are a stationary VAR. Every variable is linear in the
last state and the shocks, so that the parts are assembled by adding rows of loadings.

Read `model` (the family and `trend_cycle`), then `equations` (the states, the shocks
and the system) and `andrle_bruha` (the paper's US model).
"""
