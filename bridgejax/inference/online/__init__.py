"""From an old posterior to a new one, by the generalised tempering of Cai et al.

The old draws are the starting cloud, and the ratio of the new density to the old one
is phased in: equations (14) and (18) of Cai et al. (2020).

Read `bridge` (the densities between the two posteriors), then `tempering` (the run and
its evidence). `inference.updating` decides whether this method applies.
"""
