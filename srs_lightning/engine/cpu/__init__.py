"""CPU kernels in C, compiled on first use. Without a compiler, the engine falls back to torch's operations."""
