"""One batched decoding loop, and the guides that give it values."""
