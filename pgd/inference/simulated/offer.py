"""Which method a problem's simulator gets, by what is known of the inputs, the simulator and the readings."""

import math
from dataclasses import replace
from typing import Any, cast

from pgd.commands.sampler import OF_ANY, SIMULATED, Asked, Settings
from pgd.errors import require
from pgd.gaussian.spectral import SpectralCovariance
from pgd.inference.candidates import GAUSSIAN, candidates, stored_trials
from pgd.inference.cases import Case
from pgd.inference.method import Method
from pgd.inference.model import Choice
from pgd.inference.options import common_options, make_method, settle
from pgd.inference.presets import task_preset
from pgd.inference.prior import Prior
from pgd.inference.simulated.chains import Chains
from pgd.inference.simulated.linearised import Linearised
from pgd.inference.simulated.particles import Particles
from pgd.inference.simulated.sensing import has_gradient, wanted_by
from pgd.inference.smc import GuidedDiffusion
from pgd.inference.unknown import count_free
from pgd.pdes import Problem

DRAWS = 8
STEPS = 20  # on validation cases, particles gain more than further steps do
PARTICLES = 16  # for each draw, which keeps a case under 3,000 solves
POLISH = 36  # solves for each draw that misses the readings, if that is a small part of the budget
RESERVE = 3  # times the particles, for a second run if the first misses the readings and --solves is not given
CHAIN_SOLVES = 2000  # for each draw; on validation cases, the chains then meet the readings
FURTHER_DRAW = 150  # solves beyond those, for each further draw by default; a chain has then made a few moves
DRAWN_VALUES = 2**22  # of those draws, which bounds the memory
SIGMA_MIN = 0.1  # of the fields' standard deviation; a small network knows little below it
MANY_READINGS = 100  # a third of the regression's draws; at 200, the solver's derivative did better on Darcy
MOST_CHAINED = 300  # readings; the chains' mass has room for about so many stiff directions
QUICK_NODES = 64**2  # on a larger grid, the thousands of solves of chains or particles take minutes
# For a linear solver and Gaussian inputs the bridge is exact. On validation runs of ns, 12 steps gained nothing.
BRIDGED = {"proposal": "bridge", "steps": 9, "sigma_min": 0.03, "krylov": 10, "antithetic": False}
# On validation cases of Darcy flow, this is level with the winner of its stored trial.
SOLVER = {"steps": 10, "sigma_min": 0.3, "spread": 0.0, "krylov": 30, "nugget": 1e-4, "antithetic": True}
WARPED = "This prior has warped fields, which the simulator cannot take. Train it with --problem, or --bounds none."
SIMULATED_CANDIDATES = {"solver": "Gauss-Newton steps", "regression": "the regression"}
OF_STEPS = {"steps", "sigma_max", "sigma_min", "spacing", "particles", "precision"}
"""These leave the choice here, as those `OF_ANY` method do, but rule out the chains. Others ask for the diffusion's."""


def simulator_offer(prior: Prior, problem: Problem, case: Case, asked: Asked) -> Choice | None:
    """None if the simulator says nothing of the readings, or if the user or a trial has chosen otherwise."""
    named = asked.options.get("guidance")
    solvable = problem.has_simulator and case.can_solve(problem)
    if not _applies(prior, problem, case, asked, solvable):
        return None
    # Where trials are stored, the joint network is trusted with the outputs, so a derived field needs no solve.
    simulated = solvable and bool(named or case.needs_simulator or _is_wanted(prior, problem, asked))
    gradient = not simulated or has_gradient(prior, problem, case)
    if named:
        guidance, reason = named, "it was asked for"
    elif asked.candidate and asked.candidate.needs == "simulator":
        guidance, reason = asked.candidate.flags["guidance"], asked.candidate.reason
    else:
        guidance, reason = _best(prior, problem, case, asked, simulated, gradient)
    require(
        gradient or guidance == "regression",
        f"--guidance {guidance} needs a gradient, and the simulator has none. Leave it out.",
    )
    if guidance == "direct":
        exact = replace(candidates()[GAUSSIAN], reason=reason)
        return prior.diffusion.offer(prior, problem, case, replace(asked, candidate=exact))
    preset = task_preset(asked.task) | _preset(prior, problem, case, guidance, asked.options)
    settings = settle(preset, problem, asked, prior.diffusion if guidance == "solver" else None)
    # With sharp readings, each candidate wins on some problems. Gaussian inputs with a gradient leave no doubt.
    doubtful = _is_sharp(case) and (guidance == "regression" or not prior.diffusion.gaussian_inputs)
    free = simulated and asked.leaves_the_choice and not (case.needs_simulator or settings.solves)
    holder = SIMULATED_CANDIDATES[guidance] if doubtful and free else ""
    return Choice(_method(prior, settings, simulated), settings, reason, holder=holder)


def _is_wanted(prior: Prior, problem: Problem, asked: Asked) -> bool:
    """Whether the simulator is to guide, where the diffusion's own methods could take the case too."""
    if asked.candidate and "guidance" not in asked.differ:
        return asked.candidate.needs == "simulator"
    return not stored_trials(prior.diffusion, problem)


def _is_sharp(case: Case) -> bool:
    """Whether the readings may be too many or too exact for particles."""
    return len(case.noise_levels) > MANY_READINGS or not case.noise_levels.all()


def _applies(prior: Prior, problem: Problem, case: Case, asked: Asked, solvable: bool) -> bool:
    named = asked.options.get("guidance")
    reads_outputs = problem.has_solver and case.reads_outputs(problem)
    needed = case.indirect or case.needs_simulator
    if named in SIMULATED:
        require(solvable, f"--guidance {named} needs a problem with `solve` or `measure`, and all its --parameters.")
        require(reads_outputs or needed, f"--guidance {named} needs readings of what the simulator gives.")
    else:
        others = {"sampler", "method", "proposal", "direct"} if named or needed else asked.differ - OF_ANY - OF_STEPS
        others -= {"proposal"} if named and asked.options.get("proposal") in ("bridge", "ancestral") else set()
        free = prior.fitted and named in (None, "solver") and not asked.differ & others
        if not (free and (needed or (reads_outputs and solvable and _is_wanted(prior, problem, asked)))):
            return False
    wanted = ", ".join(problem.parameter_shapes)
    require(solvable or not problem.has_measure, f"The measurements need --parameters: {wanted}.")
    warped = any(map(prior.transform.changes, range(len(prior.fields))))
    require(not (warped and (named or needed)), WARPED)
    return not warped


def _best(prior: Prior, problem: Problem, case: Case, asked: Asked, simulated: bool, gradient: bool) -> tuple[str, str]:
    """The guidance, and the reason."""
    if not simulated:
        return "solver", "the readings are of derived fields"
    if not wanted_by(case, problem).any:
        return "solver", "no reading needs the simulator, which only runs the draws on"
    if not gradient:
        return "regression", "the simulator has no gradient"
    noise = case.noise_levels
    budget, gaussian = asked.options.get("solves") or math.inf, prior.diffusion.gaussian_inputs
    if gaussian and isinstance(prior.fit.covariance, SpectralCovariance) and asked.differ <= OF_ANY:
        if problem.linear and not (case.indirect or case.needs_simulator):
            return "direct", "the inputs are Gaussian"
        quick = len(noise) <= MOST_CHAINED and prior.grid.nodes <= QUICK_NODES
        quick = quick and not any(unknown.rebuilds for unknown in case.unknown)  # which solve row by row
        least = Chains.least_solves(asked.options.get("draws", DRAWS), count_free(case.unknown))
        if noise.all() and (quick or budget < math.inf) and budget >= least:
            return "hamiltonian", "the inputs are Gaussian and the simulator has a gradient, so the moves are exact"
        if budget == math.inf:
            return "solver", "the inputs are Gaussian and the simulator has a gradient; --solves buys exact moves"
    if prior.grid.nodes > QUICK_NODES and budget == math.inf:
        return "solver", "the simulator has a gradient, and particles would take many minutes on so large a grid"
    if _is_sharp(case) and budget == math.inf:
        return "solver", "the simulator has a gradient, and the readings are too many or too exact for particles"
    return "regression", "weights can choose among the fields that the readings leave"


def _preset(prior: Prior, problem: Problem, case: Case, guidance: str, options: dict[str, Any]) -> dict[str, Any]:
    preset = {"guidance": guidance, "antithetic": False, "final_solve": problem.has_solver, "draws": DRAWS}
    if guidance == "hamiltonian":
        spare = options.get("solves", 0) - DRAWS * CHAIN_SOLVES
        return preset | {"draws": max(DRAWS, min(spare // FURTHER_DRAW, DRAWN_VALUES // prior.fit.mean.numel()))}
    learned = prior.network_kept or any(model.denoise() for model in prior.models)
    preset |= {"network": learned and not prior.diffusion.gaussian_inputs, "sigma_max": _highest_level(prior)}
    if guidance == "solver":
        preset |= {"weighting": "pbs"} if options.get("particles", 1) > 1 else {}
        if (case.needs_simulator or prior.diffusion.gaussian_inputs) and not prior.fit.two_valued:
            return preset | BRIDGED
        return preset | SOLVER | {"final_solve": problem.has_solver and not stored_trials(prior.diffusion, problem)}
    each = (
        options["solves"] // options.get("draws", DRAWS) if options.get("solves") else PARTICLES * (STEPS + 1) + POLISH
    )
    each -= (kept := int(case.needs_simulator)) + (POLISH if each > 8 * POLISH else 0)
    steps = options.get("steps", min(STEPS, max(each // options.get("particles", 1) - 1, 2)))
    particles = options.get("particles", max(each // (steps + 1), 1))
    needed = options.get("draws", DRAWS) * (particles * (steps + 1) + kept)
    require(needed <= (options.get("solves") or needed), f"These draws, particles and steps need --solves {needed}.")
    weighting = "tds" if particles > 1 else "none"
    return preset | {
        "steps": steps,
        "particles": particles,
        "weighting": weighting,
        "sigma_min": SIGMA_MIN,
        "chunk": 64,
    }


def _highest_level(prior: Prior) -> float:
    """Twice the standard deviation of the strongest mode, which the noise must drown."""
    covariance = prior.fit.covariance
    variance = covariance.dense_variance if isinstance(covariance, SpectralCovariance) else covariance.variance
    return float(f"{max(2 * variance.max().sqrt().item(), 2.0):.2g}")


def _method(prior: Prior, settings: Settings, simulated: bool) -> Method:
    options: dict[str, Any] = common_options(settings) | {"workers": settings.workers}
    if settings.guidance == "hamiltonian":
        require(
            prior.diffusion.gaussian_inputs and isinstance(prior.fit.covariance, SpectralCovariance),
            "--guidance hamiltonian needs inputs on a regular grid that training found to be Gaussian.",
        )
        return Chains(**options, solves=settings.solves or CHAIN_SOLVES * settings.draws, shared=bool(settings.solves))
    steps = cast(GuidedDiffusion, make_method(replace(settings, guidance="covariance")))
    parts = {name: getattr(steps, name) for name in ("levels", "weighting", "resampler", "network")}
    if settings.guidance == "solver":
        parts["proposal"] = steps.proposal
        return Linearised(**options, **parts, iterations=settings.krylov, simulated=simulated)
    spare = settings.solves // settings.draws - settings.particles * (settings.steps + 1) - 1
    options["polish"] = POLISH if spare >= POLISH or not settings.solves else 0
    return Particles(
        **options,
        **parts,
        spread=settings.spread,
        reserve=0 if settings.solves else RESERVE,
    )
