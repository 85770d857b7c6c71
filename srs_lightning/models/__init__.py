"""Finding and loading a model, its chat format, and the policy."""
