"""Checking a fit by held-out rows and replicated data."""
