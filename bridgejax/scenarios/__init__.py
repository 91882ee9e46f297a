"""Conditions on the future, and the samplers that meet them."""
