"""From checked data to the problem that the sampler solves, and the record of its units."""
