"""Numerics and small tools that know nothing of the model."""
