"""The summary of a fit: importance, smooths and coefficients."""
