"""How the presets, the prior, the readings and the user's options make a sampler's settings."""

from typing import Any

import numpy as np

from pgd.commands.sampler import BASELINES, OPTIONS, SETTING_NAMES, Draws, Settings, check_option
from pgd.data.cases import Readings
from pgd.errors import require, warn
from pgd.pdes import Grid, Problem
from pgd.prior.file import Prior
from pgd.storage.presets import CONF, problem_preset, read_yaml

__all__ = ["BASELINES", "SETTING_NAMES", "Settings", "choose_settings", "weight_scale"]
STRUCTURAL = ("guidance", "proposal", "weighting", "particles", "network")
REACH_CELLS = 8
TUNED_STEPS = 80
KNOWN_ZEROS_WEIGHT = 0.25
"""An unobserved side holds only an obstacle's zeros, which lie close together and overshoot at the sensors' weight."""


def weight_scale(steps: int) -> float:
    """`tuned` weights are for `TUNED_STEPS`. With more, the best path is longer, though each shift is shorter."""
    return (steps / TUNED_STEPS) ** 0.5


def choose_settings(
    problem: Problem, task: str, prior: Prior | None = None, readings: Readings | None = None, **options: Any
) -> Settings:
    """The presets under the options that are not None, in the order that heads `conf/samplers.yaml`.

    `readings` are those of a typical case. An option that has no effect gets a warning.
    """
    options = {key: value for key, value in options.items() if value is not None}
    for key, value in options.items():
        check_option(key, value)
    preset = _preset(problem, task, prior, readings, options)
    chosen = preset | options
    if chosen["sampler"] in BASELINES:
        chosen |= {"particles": 1, "guidance": "none", **({"draws": 1} if chosen["sampler"] == "interpolate" else {})}
    if not problem.has_solver:
        require(not options.get("final_solve"), "--final_solve needs a problem with a solver. Name one with --problem.")
        require(
            options.get("guidance") != "solver",
            "--guidance solver needs a problem with a solver. Name one with --problem.",
        )
        chosen["final_solve"] = False
    settings = Settings(**chosen)
    if settings.searching:
        require(problem.has_windows, "--guidance window needs a flow that can be run back, as ns and kolmogorov can.")
        require(
            not (settings.network and prior and prior.denoiser.learner is prior.denoiser),
            "--guidance window needs a network of the inputs alone. Train with --model.denoises inputs, or pass "
            "--network false.",
        )
        if settings.temperature < 1 < settings.draws:
            warn("Below --temperature 1 the draws are too alike, so their spread is no error bar.")
    # A stored config names every option, and one that repeats its preset is no mistake either.
    stored = len(options) > len(OPTIONS) / 2
    for key, value in options.items():
        if not stored and value != preset.get(key, OPTIONS[key].default) and (needed := settings.unmet(key)):
            warn(f"--{key} has no effect here. It needs {needed}.")
    return settings


def _preset(
    problem: Problem, task: str, prior: Prior | None, readings: Readings | None, options: dict[str, Any]
) -> dict[str, Any]:
    shared, own = read_yaml(CONF / "samplers.yaml"), problem_preset(problem.name)
    sampler, guidance = options.get("sampler", "auto"), options.get("guidance")
    archive = shared["archive"] if prior and prior.archive and not prior.network_kept else {}
    preset = {"sampler": "auto", **shared["auto"][task], **archive, **own.get("auto", {}).get(task, {})}
    rules = preset.pop("when", [])
    if preset.get("guidance") == "window" and guidance is None:
        # The search has no proposal, so asking for one is asking for the SMC loop.
        smc = sampler != "auto" or "proposal" in options or "spread" in options or options.get("weighting") == "tds"
        guidance = preset["guidance"] = "covariance" if smc else "window"
    converted = read_yaml(CONF / "snapshots.yaml").get(prior.training.get("units_of", "")) if prior else None
    if prior and not prior.fitted:
        require(
            sampler != "gaussian" and guidance in (None, "mse", "step", "none") and not options.get("direct"),
            "This prior has no Gaussian fit, so only --guidance step or mse runs on it. Convert it again, with --data.",
        )
        guidance = guidance or "step"
        preset, rules = preset | {"guidance": guidance, "direct": False, "network": True, "proposal": "gem"}, []
    if sampler in BASELINES:
        return {
            "sampler": sampler,
            **shared["auto"][task],
            **shared["baseline"],
            "draws": preset.get("draws", Draws.draws),
        }
    if sampler in shared["samplers"]:
        preset |= {**shared["paper"], **shared["samplers"][sampler]}
    else:
        # Asking for a kind of step is asking for steps. So is any option of theirs, except of an archive, where
        # steps would give up the better covariance.
        stepwise = [key for key in options if not hasattr(Draws, key) and key not in ("chunk", "precision")]
        if any(key in STRUCTURAL or not archive for key in stepwise):
            preset["direct"] = False
        if readings is not None and not set(STRUCTURAL) & set(options):
            preset |= next((rule["use"] for rule in rules if _applies(rule, readings, problem.grid)), {})
        if options.get("particles", 1) > 1:
            preset["weighting"] = "pbs"
        if "spread" in options or guidance not in (None, "covariance", "solver") or options.get("weighting") == "tds":
            preset["proposal"] = "ancestral"
        preset |= shared["direct"] if options.get("direct", preset.get("direct")) else {}
    preset |= shared["guidance"].get(guidance, {})
    if guidance == "window":
        preset |= own.get("window", {}) | {"network": not prior or prior.denoiser.learner is not prior.denoiser}
    if guidance == "step" and (preset | options).get("proposal") == "heun":
        # The same churn at every step would add noise faster than shifts of fixed length take it back.
        share = min(1, TUNED_STEPS / options.get("steps", preset["steps"]))
        preset.setdefault("churn", share * Settings.churn)
    if converted and prior:
        preset |= shared["converted"]["any"] | (shared["converted"]["step"] if guidance == "step" else {})
        scale = weight_scale(options.get("steps", preset.get("steps", 2000))) / weight_scale(2000)
        sizes = converted["step"] | {"residual_weight": converted.get("residual", 0) * prior.residual_scale}
        preset |= {key: scale * weight for key, weight in sizes.items() if guidance == "step"}
    elif guidance == "step" and (weight := own.get("tuned", {}).get(task, {}).get(sampler.partition("-")[0])):
        scale = weight_scale(options.get("steps", preset["steps"]))
        for key, unobserved in (("coefficient_weight", "inverse"), ("solution_weight", "forward")):
            preset[key] = scale * (KNOWN_ZEROS_WEIGHT if task == unobserved else weight)
    return preset


def _applies(rule: dict[str, Any], readings: Readings, grid: Grid) -> bool:
    """`readings` bounds their number in the field with most, `reach` the share of the domain's cells that hold one, and
    `noisy` says whether they have noise.
    """
    cells = ((readings.points - grid.origin) / grid.size * REACH_CELLS).astype(int).clip(0, REACH_CELLS - 1)
    found = {"readings": np.bincount(readings.field).max(), "reach": len(np.unique(cells, axis=0)) / REACH_CELLS**2}
    within = all(rule[key][0] <= value <= rule[key][1] for key, value in found.items() if key in rule)
    return within and rule.get("noisy") in (None, bool(readings.sigma.any()))
