"""How particles move from noise level `s` down to `t`, with `d = s^2 - t^2` and the guidance shift `g`."""

from pgd.diffusion.proposals.base import Move, Proposal
from pgd.diffusion.proposals.bridge import Bridge, WeightedBridge
from pgd.diffusion.proposals.euler import GuidedEuler
from pgd.diffusion.proposals.heun import GuidedHeun

__all__ = ["Bridge", "GuidedEuler", "GuidedHeun", "Move", "Proposal", "WeightedBridge"]
