"""Covariances, and a Gaussian conditioned on an observation."""

from pgd.gaussian.conditioning import Conditioned, condition
from pgd.gaussian.covariance import Covariance, Gaussian

__all__ = ["Conditioned", "Covariance", "Gaussian", "condition"]
