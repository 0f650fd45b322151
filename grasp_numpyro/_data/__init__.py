"""Checking and converting what a user passes as data, once."""
