"""A run's folder, the schema of its files, and 95% intervals. Nothing here imports torch."""
