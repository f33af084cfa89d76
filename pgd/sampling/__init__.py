"""Guided diffusion sampling by sequential Monte Carlo, in plain torch, on normalised fields."""
