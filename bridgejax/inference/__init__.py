"""Estimation, updating and what can be read from a posterior."""
