"""The sampler: the paper's sweep in JAX, the engine in C++, and the solvers that both use."""
