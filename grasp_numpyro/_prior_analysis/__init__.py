"""The prior by itself, the paper's proposal as a tool, and its simulations."""
