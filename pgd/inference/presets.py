"""The tuned values of the flags, laid over one another in the order that heads `conf/samplers.yaml`."""

from functools import cache
from typing import TYPE_CHECKING, Any

from pgd.commands.sampler import BASELINES, Asked, Draws, Settings
from pgd.errors import require
from pgd.inference.cases import Case
from pgd.pdes import Problem, shipped_equation
from pgd.storage.presets import CONF, problem_preset, read_yaml

if TYPE_CHECKING:
    from pgd.inference.diffusion import Diffusion

Flags = dict[str, Any]
STRUCTURAL = {"guidance", "proposal", "weighting", "particles", "network"}
TUNED_STEPS = 80  # at which `benchmarks.tuned` chose the weights
PAPER_STEPS = 2000
KNOWN_ZEROS_WEIGHT = 0.25  # an obstacle's zeros lie close together, and overshoot at the sensors' weight
_read = cache(read_yaml)
_of_equation = cache(problem_preset)


def weight_scale(steps: int) -> float:
    """`tuned` weights are for `TUNED_STEPS`. With more, the best path is longer, though each shift is shorter."""
    return (steps / TUNED_STEPS) ** 0.5


def _of_problem(problem: Problem) -> Flags:
    return _of_equation(shipped_equation(problem))


def task_preset(task: str) -> Flags:
    return {"sampler": "auto", **_read(CONF / "samplers.yaml")["tasks"][task]}


def preset_for(
    model: "Diffusion | None", problem: Problem, case: Case | None, asked: Asked, gaussian: bool = False
) -> tuple[Flags, str]:
    """What lies under the user's options, and the reason. With `gaussian`, steps are taken only if asked for."""
    shared, options = _read(CONF / "samplers.yaml"), asked.options
    tried, sampler = asked.candidate.flags if asked.candidate else {}, options.get("sampler", "auto")
    network_lost = bool(model and not model.network_kept)
    # A time with no readings belongs to a series, whose other times are read.
    if unread := bool(case and not len(case.used) and not case.indirect and case.time is None):
        tried = {}  # as the trial was on readings
    gaussian = gaussian or (network_lost and not tried)
    preset = task_preset(asked.task) | (shared["gaussian"] if gaussian else {}) | tried
    guidance, reason = options.get("guidance"), "it was asked for"
    if model and not model.fitted:
        preset |= _without_fit(options)
        guidance = preset["guidance"]
    if unread:
        # Only the solver gives the outputs of a network of the inputs alone.
        solved = bool(model and model.denoiser.learner is not model.denoiser)
        preset |= shared["unread"] | {"final_solve": solved}
        guidance = options.get("guidance")
    if preset.get("guidance") == "window" and guidance is None:
        guidance = preset["guidance"] = "covariance" if _asks_for_smc(asked) else "window"
    if sampler in BASELINES:
        return task_preset(asked.task) | shared["baseline"] | {"draws": preset.get("draws", Draws.draws)}, reason
    named: Flags = {}
    if sampler in shared["samplers"]:
        preset |= shared["paper"] | shared["samplers"][sampler]
        if options.get("protocol") == "paper":
            return _of_the_paper(options, problem, asked.task, model), "the paper's protocol was asked for"
        if not (guidance or unread or "proposal" in options):
            named = _of_problem(problem).get("named", {})
            guidance = named.get("guidance")
    else:
        preset |= _implied(asked, guidance, gaussian) | ({"network": False} if network_lost else {})
        preset |= shared["direct"] if options.get("direct", preset.get("direct")) else {}
        if not asked.differ & {*STRUCTURAL, "direct", "method"}:
            reason = "there are no readings" if unread else _reason(preset, gaussian, asked)
    preset |= _of_guidance(guidance or preset.get("guidance"), problem, model) | named
    if guidance == "step":
        preset |= _fixed_steps(preset | options, problem, asked.task, model)
    return preset, reason


def _of_the_paper(options: Flags, problem: Problem, task: str, model: "Diffusion | None") -> Flags:
    """Nothing that was tuned for `auto`. The paper's weights are step lengths, so the likelihood has pgd's."""
    shared, sampler = _read(CONF / "samplers.yaml"), options["sampler"]
    guidance = options.get("guidance", shared["protocol"]["guidance"])
    preset = shared["paper"] | shared["samplers"][sampler] | _of_guidance(guidance, problem, model) | shared["protocol"]
    if guidance == "step":
        return preset | _fixed_steps(preset | options, problem, task, model)
    return preset | _spread_churn(preset | options)


def _spread_churn(flags: Flags) -> Flags:
    """The same churn at every one of many steps would add noise faster than the guidance takes it back."""
    if flags.get("proposal") != "heun" or "churn" in flags:
        return {}
    return {"churn": min(1, TUNED_STEPS / flags["steps"]) * Settings.churn}


def _without_fit(options: Flags) -> Flags:
    """For a converted network that came with no Gaussian fit."""
    guidance = options.get("guidance", "step")
    require(
        options.get("sampler") != "gaussian" and guidance in ("mse", "step", "none") and not options.get("direct"),
        "This prior has no Gaussian fit, so only --guidance step or mse runs on it. Convert it again, with --data.",
    )
    return {"guidance": guidance, "direct": False, "network": True, "proposal": "gem"}


def _asks_for_smc(asked: Asked) -> bool:
    """The search over time windows has no proposal, so asking for one is asking for the SMC loop."""
    named, weighting = asked.options.get("sampler", "auto") != "auto", asked.options.get("weighting", "pbs")
    return named or bool(asked.differ & {"proposal", "spread"}) or weighting not in ("pbs", "none")


def _of_guidance(guidance: Any, problem: Problem, model: "Diffusion | None") -> Flags:
    shared = _read(CONF / "samplers.yaml")
    flags = dict(shared["guidance"].get(str(guidance), {}))
    if guidance == "window":
        of_inputs = not model or (model.network_kept and model.denoiser.learner is not model.denoiser)
        flags |= _of_problem(problem).get("window", {}) | {"network": of_inputs}
    if model and model.published:
        flags |= shared["converted"]["any"] | (shared["converted"]["step"] if guidance == "step" else {})
    return flags


def _fixed_steps(flags: Flags, problem: Problem, task: str, model: "Diffusion | None") -> Flags:
    """The churn and the weights of `--guidance step`, which follow the number of steps."""
    steps, scaled = flags["steps"], _spread_churn(flags)
    if model and model.published:
        published = _read(CONF / "snapshots.yaml")[model.published]
        sizes = published["step"] | {"residual_weight": published.get("residual", 0) * model.residual_scale}
        return scaled | {key: size * weight_scale(steps) / weight_scale(PAPER_STEPS) for key, size in sizes.items()}
    if weight := _of_problem(problem).get("tuned", {}).get(task, {}).get(flags["sampler"].partition("-")[0]):
        for key, unobserved in (("coefficient_weight", "inverse"), ("solution_weight", "forward")):
            scaled[key] = weight_scale(steps) * (KNOWN_ZEROS_WEIGHT if task == unobserved else weight)
    return scaled


def _implied(asked: Asked, guidance: Any, gaussian: bool) -> Flags:
    """What the user's options need in order to act."""
    options, implied = asked.options, Flags()
    # Asking for a kind of step is asking for steps. So is any option of theirs, unless the Gaussian is better.
    of_steps = {name for name in asked.differ - {"chunk", "precision"} if not hasattr(Draws, name)}
    if of_steps & STRUCTURAL or (of_steps and not gaussian):
        implied["direct"] = False
    if options.get("particles", 1) > 1:
        implied["weighting"] = "pbs"
    if "weighting" in asked.differ and options["weighting"] not in ("none", "pbs", "tds"):
        implied["particles"] = 4
    if "spread" in asked.differ or guidance not in (None, "covariance", "solver") or options.get("weighting") == "tds":
        implied["proposal"] = "ancestral"
    return implied


def _reason(preset: Flags, gaussian: bool, asked: Asked) -> str:
    if preset.get("direct") and gaussian:
        return "no network beat the covariance on held-out cases"
    return asked.candidate.reason if asked.candidate else "the prior has a network"
