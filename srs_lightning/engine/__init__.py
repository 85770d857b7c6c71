"""Token ids to hidden states, fast: all that knows transformers' internals."""
