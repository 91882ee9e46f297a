"""Many paths that meet a scenario, with or without learning about the parameters.

A sampler combines a posterior's parameter draws with the single paths of a bridge. With
*feedback* the scenario counts as evidence, and parameters that make it likelier gain
weight. Without feedback they keep their posterior law.

Every sampler is a function `sample` that returns a `Sampled`, and `scenarios.plan`
chooses among them. Read in this order:

- `draws` and `answer`: what a sampler starts from, and what it returns.
- `independent`: one exact path for each parameter draw.
- `tempered`: the default everywhere else, on the SMC engine. Its kernels are in `moves`
  and `parameter_moves`.
- `resampled`: one stage of that, for a conjugate VAR that has little to learn.
- `rejection`: the slow check on all the others.
- `gibbs` and `duan_zhu`: those of Waggoner and Zha (1999) and Duan and Zhu (2020).
"""
