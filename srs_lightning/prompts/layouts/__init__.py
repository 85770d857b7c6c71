"""Data set layouts: from a row's columns to a prompt, a preference pair or responses."""
