"""The run of SMC that `estimate` and `update` share: draw a cloud, check, start again.

A round makes one cloud. The first starts from an old posterior, or from a proposal that
is learnt around the modes and their ridges. If that proposal is close, the cloud is
resampled from its weighted draws. Otherwise the cloud is tempered, a mixture is fitted
to the clouds of all rounds, and weighted draws from it check the latest. If a check
fails, the next round starts from its draws. If the modes leave much of the mass
unexplained, one round starts from the prior. From then on the mixtures are fitted in
warped coordinates, in which each parameter is close to normal. A run without a search
for modes is one round, with no check.

A posterior keeps its modes and a close proposal, its `survey`. A small update carries
those over in place of a search.

If the likelihood is random or has jumps, `scouts` take the place of the search. Before
and after each round, `noise` gives a random one the state particles that it needs.

Read `record` (what a run has learnt), `policy` (which step that calls for), `run` (the
steps) and `update` (those from an old posterior). They use `proposals` (the mixtures),
`paths` (the densities to temper through), `moves` (around a close proposal) and
`checking` (the importance weights).
"""
