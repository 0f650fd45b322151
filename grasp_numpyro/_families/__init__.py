"""The response families: a file for each, and `table.py`, which lists them."""
