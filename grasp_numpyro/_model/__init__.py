"""Groups, priors and families, and the NumPyro statements made from them."""
