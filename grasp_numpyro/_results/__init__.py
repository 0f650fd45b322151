"""Results as ArviZ data: building, reading, saving and loading them."""
