"""Training heads under Lightning."""
