"""The entry points that run the sampler."""
