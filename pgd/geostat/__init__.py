"""Priors of measured archives: their covariance in space and time, and kriging under it."""
