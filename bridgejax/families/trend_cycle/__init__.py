"""Trend-cycle models."""
