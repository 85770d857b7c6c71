"""Fitting Steer's matrix in closed form."""
