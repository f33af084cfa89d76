"""How the readings steer the particles."""

from pgd.diffusion.guidance.base import Denoise, Evaluation, Guidance, GuidedModel, Physics, Target

__all__ = ["Denoise", "Evaluation", "Guidance", "GuidedModel", "Physics", "Target"]
