"""Nonlinear models, which serve scenarios only.

They have no likelihood: the parameters and the last state are drawn elsewhere, and the
user's functions are simulated from there. All of it is in `model`.
"""
