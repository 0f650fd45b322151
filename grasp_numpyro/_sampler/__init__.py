"""The sampler's updates: pure functions of a key and arrays."""
