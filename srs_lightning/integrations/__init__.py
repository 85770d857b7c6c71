"""Shaped rewards inside transformers and TRL."""
