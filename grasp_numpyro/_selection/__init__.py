"""Sparse models, found by projecting the posterior."""
