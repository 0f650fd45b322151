"""The Gibbs kernel: reading a model, deciding its updates, and running them."""
