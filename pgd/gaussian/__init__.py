"""Covariances, and a Gaussian conditioned on an observation."""
