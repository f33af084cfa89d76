"""How the readings steer the particles."""

from pgd.sampling.guidance.base import Denoise, Evaluation, Guidance, GuidedModel, Physics, Target

__all__ = ["Denoise", "Evaluation", "Guidance", "GuidedModel", "Physics", "Target"]
