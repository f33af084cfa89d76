"""Linear algebra that the prior, the samplers and the solvers share."""

from pgd.numerics.batches import gathered
from pgd.numerics.krylov import TensorMap, conjugate_gradients
from pgd.numerics.linear import Linearisation, LinearMap, by_autograd
from pgd.numerics.precision import fast_bfloat16, full_precision, on_host, plain_torch, with_float64
from pgd.numerics.randomness import CaseNoise, generator

__all__ = ["CaseNoise", "LinearMap", "Linearisation", "TensorMap", "by_autograd", "conjugate_gradients"]
__all__ += ["fast_bfloat16", "full_precision", "gathered", "generator", "on_host", "plain_torch", "with_float64"]
