"""Linearised rational-expectations models."""
