"""The tuned values of the flags, laid over one another in the order that heads `conf/samplers.yaml`."""

from functools import cache
from typing import Any

import numpy as np

from pgd.commands.sampler import BASELINES, Draws, Settings
from pgd.errors import require
from pgd.inference.file import Prior
from pgd.modal.method import modal_preset
from pgd.observation import Readings
from pgd.pdes import Problem
from pgd.storage.presets import CONF, problem_preset, read_yaml

Flags = dict[str, Any]
STRUCTURAL = {"guidance", "proposal", "weighting", "particles", "network"}
REACH_CELLS = 8
TUNED_STEPS, PAPER_STEPS = 80, 2000
KNOWN_ZEROS_WEIGHT = 0.25
"""An unobserved side holds only an obstacle's zeros, which lie close together and overshoot at the sensors' weight."""

_read, _of_problem = cache(read_yaml), cache(problem_preset)


def weight_scale(steps: int) -> float:
    """`tuned` weights are for `TUNED_STEPS`. With more, the best path is longer, though each shift is shorter."""
    return (steps / TUNED_STEPS) ** 0.5


def preset_for(
    problem: Problem, task: str, prior: Prior | None, readings: Readings | None, options: Flags, asked: set[str]
) -> tuple[Flags, str]:
    """What lies under the user's `options`, and the reason. Only those that are `asked` change the kind of sampler."""
    shared, sampler = _read(CONF / "samplers.yaml"), options.get("sampler", "auto")
    if found := modal_preset(prior, readings, options, asked):
        return {"sampler": "auto", **shared["auto"][task], **found[0]}, found[1]
    archive = shared["archive"] if prior and prior.archive and not prior.network_kept else {}
    tuned = _of_problem(problem.name).get("auto", {}).get(task, {})
    preset = {"sampler": "auto", **shared["auto"][task], **archive, **tuned}
    rules, guidance, reason = preset.pop("when", []), options.get("guidance"), "it was asked for"
    if prior and not prior.fitted:
        preset |= _without_fit(options)
        guidance, rules = preset["guidance"], []
    if preset.get("guidance") == "window" and guidance is None:
        guidance = preset["guidance"] = "covariance" if _asks_for_smc(options, asked) else "window"

    if sampler in BASELINES:
        draws = preset.get("draws", Draws.draws)
        return {"sampler": sampler, **shared["auto"][task], **shared["baseline"], "draws": draws}, reason
    if sampler in shared["samplers"]:
        preset |= shared["paper"] | shared["samplers"][sampler]
    else:
        rule: Flags = next((rule for rule in rules if readings is not None and _applies(rule, readings, problem)), {})
        preset |= {} if asked & STRUCTURAL else rule.get("use", {})
        preset |= _implied(options, asked, guidance, bool(archive))
        preset |= shared["direct"] if options.get("direct", preset.get("direct")) else {}
        if not asked & {*STRUCTURAL, "direct", "method"}:
            reason = _reason(preset, problem, bool(archive), rule)

    preset |= _of_guidance(guidance, problem, prior)
    if guidance == "step":
        preset |= _fixed_steps(preset | options, problem, task, prior)
    return preset, reason


def _without_fit(options: Flags) -> Flags:
    """For a converted network that came with no Gaussian fit."""
    guidance = options.get("guidance", "step")
    require(
        options.get("sampler") != "gaussian" and guidance in ("mse", "step", "none") and not options.get("direct"),
        "This prior has no Gaussian fit, so only --guidance step or mse runs on it. Convert it again, with --data.",
    )
    return {"guidance": guidance, "direct": False, "network": True, "proposal": "gem"}


def _asks_for_smc(options: Flags, asked: set[str]) -> bool:
    """The search over time windows has no proposal, so asking for one is asking for the SMC loop."""
    named, weighting = options.get("sampler", "auto") != "auto", options.get("weighting", "pbs")
    return named or bool(asked & {"proposal", "spread"}) or weighting not in ("pbs", "none")


def _of_guidance(guidance: Any, problem: Problem, prior: Prior | None) -> Flags:
    shared = _read(CONF / "samplers.yaml")
    flags = dict(shared["guidance"].get(str(guidance), {}))
    if guidance == "window":
        of_inputs = not prior or prior.denoiser.learner is not prior.denoiser
        flags |= _of_problem(problem.name).get("window", {}) | {"network": of_inputs}
    if _published(prior):
        flags |= shared["converted"]["any"] | (shared["converted"]["step"] if guidance == "step" else {})
    return flags


def _published(prior: Prior | None) -> Flags:
    """The settings that were published with a converted network."""
    return _read(CONF / "snapshots.yaml").get(prior.training.get("units_of", ""), {}) if prior else {}


def _fixed_steps(flags: Flags, problem: Problem, task: str, prior: Prior | None) -> Flags:
    """The churn and the weights of `--guidance step`, which follow the number of steps."""
    steps, found = flags["steps"], {}
    if flags.get("proposal") == "heun" and "churn" not in flags:
        # The same churn at every step would add noise faster than shifts of fixed length take it back.
        found["churn"] = min(1, TUNED_STEPS / steps) * Settings.churn
    if prior and (published := _published(prior)):
        sizes = published["step"] | {"residual_weight": published.get("residual", 0) * prior.residual_scale}
        return found | {key: size * weight_scale(steps) / weight_scale(PAPER_STEPS) for key, size in sizes.items()}
    if weight := _of_problem(problem.name).get("tuned", {}).get(task, {}).get(flags["sampler"].partition("-")[0]):
        for key, unobserved in (("coefficient_weight", "inverse"), ("solution_weight", "forward")):
            found[key] = weight_scale(steps) * (KNOWN_ZEROS_WEIGHT if task == unobserved else weight)
    return found


def _implied(options: Flags, asked: set[str], guidance: Any, archive: bool) -> Flags:
    """What the user's options need in order to act."""
    implied: Flags = {}
    # Asking for a kind of step is asking for steps. So is any option of theirs, except of an archive, where steps
    # would give up the better covariance.
    if any(key in STRUCTURAL or not archive for key in asked - {"chunk", "precision"} if not hasattr(Draws, key)):
        implied["direct"] = False
    if options.get("particles", 1) > 1:
        implied["weighting"] = "pbs"
    if "weighting" in asked and options["weighting"] not in ("none", "pbs", "tds"):
        implied["particles"] = 4
    if "spread" in asked or guidance not in (None, "covariance", "solver") or options.get("weighting") == "tds":
        implied["proposal"] = "ancestral"
    return implied


def _reason(preset: Flags, problem: Problem, archive: bool, rule: Flags) -> str:
    if preset.get("direct"):
        return (
            "the network did not beat the archive's covariance on held-out cases"
            if archive
            else "the inputs are Gaussian"
        )
    if preset.get("guidance") == "window":
        return "the flow is chaotic, so steps of the diffusion cannot follow it back"
    if preset.get("particles", 1) > 1:
        return "few, noisy readings leave several fields likely, and weights choose among them"
    tuned = f"the steps are those tuned for {problem.name}" if _of_problem(problem.name) else "the prior has a network"
    return tuned + " and for readings laid out like these" * bool(rule)


def _applies(rule: Flags, readings: Readings, problem: Problem) -> bool:
    """`readings` bounds their number in the field with most, `reach` the share of the domain's cells that hold one, and
    `noisy` says whether they have noise.
    """
    grid = problem.grid
    cells = ((readings.points - grid.origin) / grid.size * REACH_CELLS).astype(int).clip(0, REACH_CELLS - 1)
    found = {"readings": np.bincount(readings.field).max(), "reach": len(np.unique(cells, axis=0)) / REACH_CELLS**2}
    within = all(rule[key][0] <= value <= rule[key][1] for key, value in found.items() if key in rule)
    return within and rule.get("noisy") in (None, bool(readings.sigma.any()))
