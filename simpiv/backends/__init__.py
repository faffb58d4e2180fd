"""Batched primitives on the CPU or a CUDA GPU."""
