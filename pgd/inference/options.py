"""The one place where the flat flags are settled, and become a method with its own options."""

import copy
import math
from typing import TYPE_CHECKING, Any

from pgd.commands.sampler import BASELINES, OPTIONS, Asked, Settings
from pgd.diffusion import Guidance, Resampler, Weighting, noise_levels
from pgd.diffusion.guidance.covariance import CovarianceGuidance
from pgd.diffusion.guidance.residual import ResidualGuidance
from pgd.diffusion.guidance.solver import SolverGuidance
from pgd.diffusion.guidance.weighted import FixedStepGuidance, MeanSquaredGuidance
from pgd.diffusion.proposals import Bridge, GuidedEuler, GuidedHeun, Proposal
from pgd.diffusion.proposals.multistep import Multistep
from pgd.errors import require, warn
from pgd.hooks import load_part
from pgd.inference.direct import Direct
from pgd.inference.interpolate import Interpolate
from pgd.inference.method import Method
from pgd.inference.network import Network
from pgd.inference.search.method import Window
from pgd.inference.smc import GuidedDiffusion
from pgd.pdes import Problem

if TYPE_CHECKING:
    from pgd.inference.diffusion import Diffusion

WHITENING_POWER = 0.25  # halfway from no whitening to all of it
COMMON = ("draws", "particles", "antithetic", "final_solve")


def settle(preset: dict[str, Any], problem: Problem, asked: Asked, model: "Diffusion | None" = None) -> Settings:
    """The user's options over the `preset`. Refuses those that cannot work, and warns of those without effect."""
    options = asked.options
    unoffered = options.get("guidance") == "modal" != preset.get("guidance")
    require(not unoffered, "This prior has no modal diffusion. Train one with --model.modes 32.")
    chosen = preset | flags_of(options.get("method")) | options
    if chosen["sampler"] in BASELINES:
        chosen |= {"particles": 1, "guidance": "none", **({"draws": 1} if chosen["sampler"] == "interpolate" else {})}
    if not problem.has_solver:
        remedy = "needs a problem with a solver. Name one with --problem."
        require(not options.get("final_solve"), f"--final_solve {remedy}")
        require(
            options.get("guidance") != "solver" or preset.get("guidance") == "solver", f"--guidance solver {remedy}"
        )
        chosen["final_solve"] = False
    settings = Settings(**chosen)
    if settings.searching:
        _check_search(settings, problem, model)
    if settings.stepping and settings.network and model and model.denoiser.has_network and not model.network_kept:
        warn("This prior's network did not beat its Gaussian model on held-out cases, so auto would do without it.")
    for name in sorted(asked.differ):
        repeats_preset = options[name] == preset.get(name, OPTIONS[name].default)  # as a stored config does
        if not repeats_preset and (needed := settings.unmet(name)):
            warn(f"--{name} has no effect here. It needs {needed}.")
    return settings


def _check_search(settings: Settings, problem: Problem, model: "Diffusion | None") -> None:
    require(problem.has_windows, "--guidance window needs a flow that can be run back, as ns and kolmogorov can.")
    require(
        not (settings.network and model and model.denoiser.learner is model.denoiser),
        "--guidance window needs a network of the inputs alone. Train with --model.denoises inputs, or pass "
        "--network false.",
    )
    if settings.temperature < 1 < settings.draws:
        warn("Below --temperature 1 the draws are too alike, so their scatter is no error bar.")


def common_options(flags: Settings) -> dict[str, Any]:
    """Those of every `Method`."""
    return {"jitter": flags.nugget, **{name: getattr(flags, name) for name in COMMON}}


def flags_of(method: Any) -> dict[str, Any]:
    """The reverse, for a method that the user has made: its own values hold unless a flag says otherwise."""
    if not isinstance(method, Method):
        return {}
    return {"nugget": method.jitter, **{name: getattr(method, name) for name in COMMON}}


def levels_of(flags: Settings) -> list[float]:
    return noise_levels(flags.steps, flags.sigma_max, flags.sigma_min, flags.spacing)


def resampler_of(flags: Settings) -> Resampler:
    return Resampler(flags.resampling, flags.ess_threshold)


def make_method(flags: Settings) -> Method:
    common = common_options(flags)
    if flags.method:
        method = copy.copy(load_part(flags.method, Method, "sample"))
        vars(method).update(common)
        return method
    if flags.sampler == "interpolate":
        return Interpolate(**common)
    if not flags.stepping:
        return Direct(**common)
    common["resampler"] = resampler_of(flags)
    common["network"] = Network(flags.network_above if flags.network else math.inf, flags.precision, flags.chunk)
    if flags.searching:
        names = ("steps", "krylov", "windows", "lead", "window_steps", "search_sigma", "temperature", "tempering")
        return Window(**common, **{name: getattr(flags, name) for name in names})
    return GuidedDiffusion(
        **common,
        proposal=_proposal(flags),
        guidance=_guidance(flags),
        weighting=_weighting(flags),
        levels=levels_of(flags),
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
        "residual": ResidualGuidance(flags.krylov),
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
