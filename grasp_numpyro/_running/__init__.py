"""Compiling and running chains: blocks, executors, checkpoints and diagnostics."""
