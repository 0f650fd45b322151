"""From what a user passes to the problem that the sampler solves."""
