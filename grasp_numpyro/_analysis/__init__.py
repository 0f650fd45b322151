"""Summaries, plots and sparse models of a result."""
