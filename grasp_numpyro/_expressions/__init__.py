"""One expression of a formula, evaluated on the columns of a frame."""
