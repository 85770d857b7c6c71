"""Policies, reward models, the Q network and the branching cache: all that knows transformers."""
