"""Sampling responses, keeping them on disk, and serving them as shaped Monte Carlo data."""
