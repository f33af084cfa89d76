"""How particles move from noise level `s` down to `t`, with `d = s^2 - t^2` and the guidance shift `g`."""

from pgd.sampling.proposals.base import Move, Proposal
from pgd.sampling.proposals.bridge import Bridge, WeightedBridge
from pgd.sampling.proposals.euler import GuidedEuler
from pgd.sampling.proposals.heun import GuidedHeun

__all__ = ["Bridge", "GuidedEuler", "GuidedHeun", "Move", "Proposal", "WeightedBridge"]
