"""Structural shocks for a VAR, from a recursive order or from restrictions.

Each draw of the reduced form gets an orthogonal rotation of its shocks. Rotations are
drawn so that the zero restrictions hold, rejected unless the sign and narrative ones
do, and then weighted and resampled.

Read `identify` (`bj.identify`, and the resampling), then `rotations` (one weighted
rotation). That uses `responses` (the restricted impulse responses), `zeros` (Arias et
al. 2018) and `narratives` (Antolin-Diaz and Rubio-Ramirez 2018). `conventions` settles
the signs and units that restrictions leave open, and `past` keeps later draws of a
latent past to the narratives.
"""
