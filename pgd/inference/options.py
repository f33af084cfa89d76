"""The one place where the flat flags become a method and its own options."""

import copy
import math
from collections.abc import Callable
from typing import Any

from pgd.commands.sampler import Settings
from pgd.diffusion.guidance import Guidance
from pgd.diffusion.guidance.covariance import CovarianceGuidance
from pgd.diffusion.guidance.solver import SolverGuidance
from pgd.diffusion.guidance.weighted import FixedStepGuidance, MeanSquaredGuidance
from pgd.diffusion.proposals import Bridge, GuidedEuler, GuidedHeun, Proposal
from pgd.diffusion.proposals.multistep import Multistep
from pgd.diffusion.resampling import Resampler
from pgd.diffusion.schedule import noise_levels
from pgd.diffusion.weights import Weighting
from pgd.hooks import load_part
from pgd.inference.interpolate import Interpolate
from pgd.inference.method import Method
from pgd.inference.network import Network
from pgd.inference.search.method import Window
from pgd.inference.smc import SMC
from pgd.modal.method import Modal

WHITENING_POWER = 0.25
COMMON = ("draws", "particles", "antithetic", "final_solve")


def common_options(flags: Settings) -> dict[str, Any]:
    """Those of every `Method`."""
    return {"jitter": flags.nugget, **{name: getattr(flags, name) for name in COMMON}}


def flags_of(method: Any) -> dict[str, Any]:
    """The reverse, for a method that the user has made: its own values hold unless a flag says otherwise."""
    if not isinstance(method, Method):
        return {}
    return {"nugget": method.jitter, **{name: getattr(method, name) for name in COMMON}}


def make_method(flags: Settings, direct: Callable[..., Method]) -> Method:
    """`direct` makes the method that draws without steps."""
    common = common_options(flags)
    if flags.method:
        method = copy.copy(load_part(flags.method, Method, "sample"))
        vars(method).update(common)
        return method
    if flags.sampler == "interpolate":
        return Interpolate(**common)
    if not flags.stepping:
        return direct(**common)
    common["resampler"] = Resampler(flags.resampling, flags.ess_threshold)
    levels = noise_levels(flags.steps, flags.sigma_max, flags.sigma_min, flags.spacing)
    if flags.guidance == "modal":
        return Modal(**common, levels=levels)
    common["network"] = Network(flags.network_above if flags.network else math.inf, flags.precision, flags.chunk)
    if flags.searching:
        names = ("steps", "krylov", "windows", "lead", "window_steps", "search_sigma", "temperature", "tempering")
        return Window(**common, **{name: getattr(flags, name) for name in names})
    return SMC(
        **common,
        proposal=_proposal(flags),
        guidance=_guidance(flags),
        weighting=_weighting(flags),
        levels=levels,
        plateaus=flags.plateaus,
    )


def _proposal(flags: Settings) -> Proposal:
    built_in = {
        "ancestral": GuidedEuler(flags.spread),
        "bridge": Bridge(),
        "gem": GuidedEuler(),
        "multistep": Multistep(),
        "heun": GuidedHeun(flags.churn),
    }
    return built_in.get(str(flags.proposal)) or load_part(flags.proposal, Proposal, "step")


def _guidance(flags: Settings) -> Guidance:
    weights = flags.coefficient_weight, flags.solution_weight, flags.residual_weight
    built_in = {
        "covariance": CovarianceGuidance(
            steps_per_factor=1 if flags.unmet("steps_per_factor") else flags.steps_per_factor
        ),
        "jacobian": CovarianceGuidance(through_jacobian=True),
        "solver": SolverGuidance(flags.krylov),
        "mse": MeanSquaredGuidance(*weights),
        "step": FixedStepGuidance(*weights),
        "whitened": FixedStepGuidance(*weights, WHITENING_POWER),
        "none": Guidance(),
    }
    return built_in.get(str(flags.guidance)) or load_part(flags.guidance, Guidance, "log_likelihood", "evaluate")


def _weighting(flags: Settings) -> Weighting | None:
    if flags.weighting == "none":
        return None
    built_in = {"tds": Weighting(corrected=True), "pbs": Weighting(flags.tempering)}
    if type(flags.weighting) is Weighting:
        return flags.weighting
    return built_in.get(str(flags.weighting)) or load_part(flags.weighting, Weighting, "increment", "initial")
