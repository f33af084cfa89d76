"""The paper's method in plain torch: the EDM denoiser, and the SMC loop with its proposals, guidance and weights."""

from pgd.diffusion.guidance import Denoise, Guidance, GuidedModel, Target
from pgd.diffusion.resampling import Resampler
from pgd.diffusion.schedule import noise_levels
from pgd.diffusion.smc import SMC, Populations
from pgd.diffusion.weights import Tempered, Weighting

__all__ = ["Denoise", "Guidance", "GuidedModel", "Populations", "Resampler", "SMC", "Target", "Tempered"]
__all__ += ["Weighting", "noise_levels"]
