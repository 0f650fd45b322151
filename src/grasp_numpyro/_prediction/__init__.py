"""Predictions from a result."""
