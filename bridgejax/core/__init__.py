"""Errors, linear algebra, data checks and the map over particles: no statistics here."""
