"""Prompts, and reading them from files and hub data sets."""
