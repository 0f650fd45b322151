"""Predictions for the training rows and for new ones."""
