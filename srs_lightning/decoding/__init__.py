"""One batched decoding loop, and the guides that choose its tokens and responses."""
