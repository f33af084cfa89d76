"""Bounded fields, such as rain, as images of Gaussian ones."""
