"""Structural shocks for a VAR, from a recursive order or from restrictions.

Each draw of the reduced form gets an orthogonal rotation of its shocks. Rotations are
drawn so that the zero restrictions hold, rejected unless the sign and narrative ones
do, and then weighted and resampled.

Read `identify` (`bj.identify`, the resampling, and the signs and units that are left
open), then `rotations` (one weighted rotation). That uses `responses` (with the zeros
of Arias et al. 2018) and `narratives` (Antolin-Diaz and Rubio-Ramirez 2018). `past`
keeps later draws of a latent past to the narratives.
"""
