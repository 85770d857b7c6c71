"""Kernels for a CPU, compiled on first use. Where they cannot be, torch's own operations serve."""
